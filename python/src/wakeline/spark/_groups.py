"""Deals fixes into groups, so that any two items that may pair meet in exactly one.

Each function gives the fixes with a `lot`, which is twice the group plus the side.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from ._cells import TIME, Cells, Sample, points_of
from ._fixes import Fixes
from ._tasks import LEFT

SAMPLED_FIXES = 100_000
# So many points of a sample stand for a partition, at least.
POINTS_PER_PARTITION = 100
MOST_SAMPLED_FIXES = 4_000_000


@dataclass
class Survey:
    sample: Sample
    # The estimated bytes of each object in the sample.
    objects: dict[str, float]

    @staticmethod
    def of(fixes: Fixes, budget: int) -> "Survey":
        count = fixes.frame.count()
        wanted = min(MOST_SAMPLED_FIXES, max(SAMPLED_FIXES, POINTS_PER_PARTITION * count * fixes.bytes_each / budget))
        rows = fixes.frame.select("id", "t", "lon", "lat").sample(min(1.0, wanted / max(count, 1)), 1).toArrow()
        weight = count * fixes.bytes_each / max(rows.num_rows, 1)
        points = points_of(*(rows.column(name).to_numpy().astype(float) for name in ("t", "lon", "lat")))
        return Survey(Sample(points, weight), {id: n * weight for id, n in Counter(rows["id"].to_pylist()).items()})


@dataclass
class Blocks:
    count: int
    number: Column

    @staticmethod
    def of_fixes(count: int) -> "Blocks":
        return Blocks(count, F.pmod(F.xxhash64("id", "t"), F.lit(count)))

    @staticmethod
    def of_objects(survey: Survey, count: int) -> "Blocks":
        """An object that would take much of a block has one of its own."""
        size = survey.sample.size / count
        heavy = {id: bytes_ for id, bytes_ in survey.objects.items() if count > 1 and bytes_ > size / 2}
        shared = max(1, math.ceil((survey.sample.size - sum(heavy.values())) / max(size, 1) - 1e-9))
        number = F.pmod(F.xxhash64("id"), F.lit(shared))
        if heavy:
            own = F.create_map(*(F.lit(value) for at, id in enumerate(heavy) for value in (id, shared + at)))
            number = F.coalesce(F.try_element_at(own, F.col("id")), number)
        return Blocks(shared + len(heavy), number)


def in_blocks(fixes: Fixes, side: int, own: Blocks, others: int) -> DataFrame:
    """Each block meets each of the other side."""
    other = F.explode(F.sequence(F.lit(0), F.lit(others - 1))) if others > 1 else F.lit(0)
    group = own.number * others + F.col("other") if side == LEFT else F.col("other") * own.count + own.number
    return fixes.frame.withColumn("other", other).withColumn("lot", (2 * group + side).cast("long")).drop("other")


@dataclass
class Spread:
    """How far from its own time and place a fix is needed."""

    earliest: Column
    latest: Column
    metres: Column
    # Leaves out the cell that the fix is in.
    is_abroad: bool = False


def in_cells(fixes: Fixes, side: int, cells: Cells, spread: Spread, dealt_by: list[str]) -> DataFrame:
    names = list(fixes.names)
    is_abroad = spread.is_abroad

    def route(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            t, lon, lat, earliest, latest, metres, hashes = (
                batch.column(name).to_numpy() for name in ("t", "lon", "lat", "earliest", "latest", "metres", "hash")
            )
            points = points_of(t.astype(float), lon, lat)
            least, most = points - metres, points + metres
            least[TIME], most[TIME] = earliest, latest
            homes = np.full(len(t), -1)
            for cell, rows in cells.route(points, points) if is_abroad else ():
                homes[rows] = cell.first_group
            taken, lots = [], []
            for cell, touching in cells.route(least, most):
                rows = touching[homes[touching] != cell.first_group]
                own, rights = hashes[rows] % cell.blocks[side], cell.blocks[1]
                for other in range(cell.blocks[1 - side]):
                    taken.append(rows)
                    group = cell.first_group + (own * rights + other if side == LEFT else other * rights + own)
                    lots.append(2 * group + side)
            if taken:
                yield batch.select(names).take(np.concatenate(taken)).append_column("lot", np.concatenate(lots))

    prepared = fixes.frame.select(
        *names,
        spread.earliest.cast("double").alias("earliest"),
        spread.latest.cast("double").alias("latest"),
        spread.metres.cast("double").alias("metres"),
        F.xxhash64(*dealt_by).alias("hash"),
    )
    fields = [T.StructField(name, prepared.schema[name].dataType) for name in names]
    return prepared.mapInArrow(route, T.StructType([*fields, T.StructField("lot", T.LongType())]))
