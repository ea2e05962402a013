"""One query on its way through Spark."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import pyarrow as pa
from pyspark import Broadcast
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from .._json import Json
from ._engine import Layers, find_command, lent_engine, missing_command
from ._fixes import SIDES, Fixes, examples_of
from ._parcels import Deal
from ._shuffle import by_group
from ._tasks import Task

ARROW_TYPES = {
    "text": pa.string(),
    "geometry": pa.binary(),
    "number": pa.float64(),
    "integer": pa.int64(),
    "boolean": pa.bool_(),
    "time": pa.timestamp("us", "UTC"),
}
# Below this, a task costs more than it saves.
LEAST_PARTITION_BYTES = 8 * 2**20

# The applications, with their environments, whose executors are known to have the command.
_checked: set[tuple[Any, ...]] = set()


class Context:
    """What the parts of a query share."""

    def __init__(self, spark: SparkSession, fleets: Mapping[str, DataFrame], layers: Mapping[str, Any], budget: int):
        self.spark, self.fleets, self.budget = spark, fleets, budget
        self.now_ms = round(time.time() * 1000)
        self.layers = Layers.of(layers)

    @cached_property
    def shipped_layers(self) -> "Broadcast[Layers]":
        return self.spark.sparkContext.broadcast(self.layers)

    def describe(self, query: Json) -> "Job":
        """Raises for a query that cannot run. It starts no job."""
        examples = {name: examples_of(frame) for name, frame in self.fleets.items()}
        with lent_engine(self.layers.digest, lambda: self.layers, "the driver") as engine:
            found = engine.describe({"query": query, "fleets": examples, "nowMs": self.now_ms})
        reach = {key: math.inf if value is None else value for key, value in found.get("reach", {}).items()}
        query, columns, fleets, windows = (found[key] for key in ("query", "columns", "fleets", "windows"))
        return Job(self, query, columns, fleets, windows, reach, found.get("sieve"), found["warnings"])

    def check_executors(self) -> None:
        """Fails once, where each task would fail several times with a long trace."""

        def look(_: Iterable[Any]) -> Iterator[bool]:
            yield find_command() is not None

        context = self.spark.sparkContext
        setting, cores = (context.applicationId, *context.environment.items()), context.defaultParallelism
        if setting not in _checked and not all(context.parallelize(range(cores), cores).mapPartitions(look).collect()):
            raise missing_command("Spark's executors")
        _checked.add(setting)


@dataclass
class Job:
    context: Context
    query: Json
    columns: dict[str, str]
    fleets: Json
    windows: dict[str, list[int | None]]
    reach: dict[str, float]
    sieve: Json | None
    warnings: list[str]

    def source(self, side: int) -> Json:
        source: Json = self.query.get(SIDES[side], self.query)
        return source

    @property
    def budget(self) -> int:
        """For the fixes of one task. Between two fleets, the join's index takes as much again."""
        is_indexed = "left" in self.query and all("fleet" in self.query[side] for side in SIDES)
        return self.context.budget // 2 if is_indexed else self.context.budget

    def wanted_bytes(self, total: float) -> float:
        """Less than the budget, if that gives each core as many partitions as the others."""
        cores = self.context.spark.sparkContext.defaultParallelism
        rounds = max(1, math.ceil(1.01 * total / (cores * self.budget)))
        return min(self.budget, max(LEAST_PARTITION_BYTES, 1.01 * total / (cores * rounds)))

    def partitions_for(self, total: float) -> int:
        return max(1, math.ceil(total / self.wanted_bytes(total)))

    def asking(self, columns: dict[str, str] | None = None, **keys: Any) -> "Job":
        """The same job with other keys in its query. None takes one out."""
        query = {key: value for key, value in (self.query | keys).items() if value is not None}
        return replace(self, query=query, columns=columns or self.columns)

    def fixes(self, side: int) -> Fixes:
        """Without those that the query cannot depend on."""
        source = self.source(side)
        start, end = self.windows[SIDES[side]]
        moves = self.query["type"] == "closestApproach" or source.get("interpolation") == "linear"
        start = None if moves or "interpolation" in source else start
        fixes = Fixes.of(
            self.context.fleets[source["fleet"]], self.fleets[source["fleet"]], start, None if moves else end
        )
        fixes = fixes.sifted(**self.sieve) if self.sieve else fixes
        return fixes.where(F.col("id").isin(source["ids"])) if "ids" in source else fixes

    def run(self, deals: list[Deal], groups: int) -> DataFrame:
        """Runs the query on each group that has parcels, and on the first, where features have rows without any fix."""
        query, columns, context = self.query, self.columns, self.context
        schema = pa.schema([(name, ARROW_TYPES[kind]) for name, kind in columns.items()])
        order = {"query": query, "columns": columns, "nowMs": context.now_ms}
        task = Task(context.layers.digest, context.shipped_layers, order, schema, context.budget // 32)
        parcels = [deal.parcels(groups, context.budget) for deal in deals]
        if "fleet" not in self.source(0):
            parcels.append(
                context.spark.range(0, 1, 1, 1).selectExpr("id as lot", "id as day", "binary(null) as fixes")
            )
        lots = by_group(reduce(lambda a, b: a.unionByName(b), parcels), groups)
        return lots.mapInArrow(task, from_arrow_schema(schema))
