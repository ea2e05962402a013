"""How each type of query is spread over groups."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from . import _merges as merges
from ._cells import LEAST_REACHES, SLACK_M, TIME, Cells, blocks_for
from ._fixes import Fixes
from ._job import Job
from ._parcels import Deal, Router
from ._routers import Blocks, Spread, in_blocks, in_cells
from ._survey import Survey
from ._tasks import LEFT, RIGHT

Made = TypeVar("Made")


def by_object(job: Job) -> DataFrame:
    """Visits, trips and stays."""
    fixes = job.fixes(LEFT)
    survey = Survey.of(fixes, job.budget, with_points=False)
    blocks = Blocks.of_objects(survey, job.partitions_for(survey.sample.size))
    deals, group_by = [Deal(fixes, [in_blocks(LEFT, blocks, (blocks.count, 1))])], job.query.get("groupBy")
    if not group_by or "id" in group_by:
        return job.run(deals, blocks.count)
    return merges.summed(job.asking(job.columns | {"beganMs": "number"}).run(deals, blocks.count), group_by)


def _sides(job: Job) -> dict[int, Fixes]:
    """Those that are fleets. Two that are alike are one object, and are then read once."""
    if "fleet" in job.source(LEFT) and job.source(LEFT) == job.source(RIGHT):
        return dict.fromkeys((LEFT, RIGHT), job.fixes(LEFT))
    return {side: job.fixes(side) for side in (LEFT, RIGHT) if "fleet" in job.source(side)}


def _each_once(sides: dict[int, Fixes], make: Callable[[Fixes], Made]) -> dict[int, Made]:
    if _are_one(sides):
        return dict.fromkeys(sides, make(sides[LEFT]))
    return {side: make(fixes) for side, fixes in sides.items()}


def _are_one(sides: dict[int, Fixes]) -> bool:
    return len(sides) == 2 and sides[LEFT] is sides[RIGHT]


def _deals(sides: dict[int, Fixes], routers: dict[int, Router]) -> list[Deal]:
    if _are_one(sides):
        return [Deal(sides[LEFT], list(routers.values()))]
    return [Deal(fixes, [routers[side]]) for side, fixes in sides.items()]


def _surveys(job: Job, sides: dict[int, Fixes], with_points: bool = True) -> dict[int, Survey]:
    return _each_once(sides, lambda fixes: Survey.of(fixes, job.budget, with_points))


def _cells(job: Job, surveys: dict[int, Survey], apart_ms: float, metres: float) -> Cells:
    left, right = surveys[LEFT].sample, surveys[RIGHT].sample
    wanted = job.wanted_bytes(left.size + right.size)
    return Cells(left, right, [apart_ms, metres, metres, metres], wanted, job.budget)


class Pairs:
    """`knn` and `join`. Where a left item meets the right side in several groups, their rows are merged."""

    def __init__(self, job: Job):
        self.job = job
        self.sides = _sides(job)
        self.has_cells = len(self.sides) == 2 and all(job.source(side)["as"] == "fixes" for side in self.sides)
        self.surveys = _surveys(job, self.sides, with_points=self.has_cells)
        self.summaries = merges.Summaries(job.query["summarize"], job.columns) if "summarize" in job.query else None

    def rows(self) -> DataFrame:
        job, reach = self.job, self.job.reach
        if not self.sides:
            return job.run([], 1)
        if not self.has_cells:
            return self._in_blocks()
        left, right = (self.surveys[side].sample for side in (LEFT, RIGHT))
        times = np.concatenate([left.points[TIME], right.points[TIME]])
        if job.query["type"] == "knn" and (len(times) == 0 or np.ptp(times) < LEAST_REACHES * reach["apartMs"]):
            return self._in_blocks() if right.size <= job.budget / 2 else self._in_two_rounds()
        metres = reach["metres"] + SLACK_M
        cells = _cells(job, self.surveys, reach["apartMs"], metres)
        is_split = any(cell.blocks[RIGHT] > 1 for cell in cells.leaves)
        job, sides = self._for_groups(is_split, cells.cuts_space)
        spreads = {LEFT: Spread(), RIGHT: Spread(reach["apartMs"], reach["apartMs"], metres)}
        routers = {side: in_cells(side, cells, spread) for side, spread in spreads.items()}
        return self._merged(job.run(_deals(sides, routers), cells.groups), is_split)

    def _in_blocks(self) -> DataFrame:
        """Features are in every group. Between two fleets, the work grows with the product of their blocks."""
        sizes = [self.surveys[side].sample.size if side in self.sides else 0 for side in (LEFT, RIGHT)]
        counts = blocks_for(sizes[LEFT], sizes[RIGHT], self.job.budget)
        if counts[RIGHT] == 1 and LEFT in self.sides:
            counts = max(counts[LEFT], self.job.partitions_for(sizes[LEFT])), 1
        elif counts[LEFT] == 1:
            counts = 1, max(counts[RIGHT], self.job.partitions_for(sizes[RIGHT]))
        blocks = {
            side: Blocks(counts[side], keeps_objects=False)
            if self.job.source(side)["as"] == "fixes"
            else Blocks.of_objects(survey, counts[side])
            for side, survey in self.surveys.items()
        }
        lefts, rights = (blocks[side].count if side in blocks else 1 for side in (LEFT, RIGHT))
        job, sides = self._for_groups(rights > 1, cuts_space=False)
        routers = {side: in_blocks(side, own, (lefts, rights)) for side, own in blocks.items()}
        return self._merged(job.run(_deals(sides, routers), lefts * rights), rights > 1)

    def _in_two_rounds(self) -> DataFrame:
        """The neighbours in a fix's own cell give it a bound, and it then visits the other cells within that."""
        cells, k = _cells(self.job, self.surveys, math.inf, 0), self.job.query["k"]
        job, sides = self._for_groups(True, cells.cuts_space)
        at_home = {side: in_cells(side, cells, Spread()) for side in sides}
        first = job.run(_deals(sides, at_home), cells.groups)
        if len(cells.leaves) == 1:
            return self._merged(first, cells.leaves[0].blocks[RIGHT] > 1)
        kth = first.where(F.col("rank") == k).groupBy(
            F.col("leftId").alias("id"), F.unix_millis("leftStart").alias("t")
        )
        left = sides[LEFT].frame.join(kth.agg(F.min("distance").alias("bound")), ["id", "t"], "left")
        bound = F.coalesce("bound", F.lit(float(job.reach["metres"]))) + SLACK_M
        bounded = Fixes(left.withColumn("bound", bound), sides[LEFT].names)
        abroad = in_cells(LEFT, cells, Spread(metres="bound", is_abroad=True))
        second = job.run(_deals(sides | {LEFT: bounded}, at_home | {LEFT: abroad}), cells.groups)
        return self._merged(first.unionByName(second), True)

    def _for_groups(self, is_split: bool, cuts_space: bool) -> tuple[Job, dict[int, Fixes]]:
        # Two rows of one id and time may be in different places.
        sides = _each_once(self.sides, Fixes.distinct) if cuts_space else self.sides
        if not (is_split and self.summaries):
            return self.job, sides
        job = self.job.asking(self.summaries.columns, summarize=self.summaries.asked)
        return job, sides | {RIGHT: self.summaries.prepared(sides[RIGHT])}

    def _merged(self, rows: DataFrame, is_split: bool) -> DataFrame:
        query = self.job.query
        if not is_split:
            return rows
        if query["type"] == "knn":
            return merges.nearest(rows, query["k"], query.get("distinct", False))
        if self.summaries:
            return self.summaries.merged(rows)
        return merges.matched_or_once(rows) if query.get("keepUnmatched") else rows


def closest_approach(job: Job) -> DataFrame:
    """By time. A fix goes to each span that one of its two steps touches, and a pair's least distance is kept.

    Steps are measured whole, as a server measures them. What a span finds beyond its ends is true as well.
    """
    query, sides = job.query, _sides(job)
    start, end = (math.inf * sign if ms is None else ms for ms, sign in zip(job.windows["left"], (-1, 1), strict=True))
    surveys = _surveys(job, sides)
    for side, survey in dict(surveys).items():
        times = survey.sample.points[TIME]
        surveys[side] = Survey(survey.sample.where((start < times) & (times <= end)), survey.objects)
    # Spans much shorter than a step would each get nearly the same fixes.
    cells = _cells(job, surveys, _usual_step_ms(sides[LEFT], surveys[LEFT]), math.inf)
    track, t = Window.partitionBy("id").orderBy("t"), F.col("t")
    gap = F.lit(float(query.get("maxGap", math.inf)))
    steps = {"before": t - F.lag(t).over(track), "after": F.lead(t).over(track) - t}
    lengths = {name: F.when(step <= gap, step).otherwise(0) for name, step in steps.items()}

    def with_steps(fixes: Fixes) -> Fixes:
        stepped = Fixes(fixes.distinct().frame.withColumns(lengths), fixes.names)
        return stepped.where((t + F.col("after") >= float(start)) & (t - F.col("before") <= float(end)))

    routers = {side: in_cells(side, cells, Spread("before", "after"), keeps_objects=True) for side in sides}
    deals = _deals(_each_once(sides, with_steps), routers)
    columns = {name: kind for name, kind in job.columns.items() if name != "score"} | {"microns": "number"}
    rows = merges.closest(job.asking(columns, top=None).run(deals, cells.groups), query["k"])
    return merges.top(rows, query["k"], **query["top"]) if "top" in query else rows


def _usual_step_ms(fixes: Fixes, survey: Survey) -> float:
    times = survey.sample.points[TIME]
    return 0 if len(times) == 0 else float(np.ptp(times)) * survey.object_count * fixes.bytes_each / survey.sample.size
