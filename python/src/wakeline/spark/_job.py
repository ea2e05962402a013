"""One query on its way through Spark."""

import math
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import pyarrow as pa
from pyspark import Broadcast
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from .._json import Json, dumps
from ._engine import Engine, find_command, missing_command
from ._fixes import SIDES, Fixes, examples_of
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


class Context:
    """What the parts of a query share."""

    def __init__(self, spark: SparkSession, fleets: Mapping[str, DataFrame], layers: Mapping[str, Any], budget: int):
        self.spark, self.fleets, self.budget = spark, fleets, budget
        self.token = uuid.uuid4().hex
        self._setup = dumps({"layers": dict(layers), "nowMs": round(time.time() * 1000)}).encode()

    @cached_property
    def setup(self) -> "Broadcast[bytes]":
        return self.spark.sparkContext.broadcast(self._setup)

    def describe(self, query: Json) -> "Job":
        """Raises for a query that cannot run. It starts no job."""
        if find_command() is None:
            raise missing_command("the driver")
        examples = {name: examples_of(frame) for name, frame in self.fleets.items()}
        with closing(Engine(self._setup)) as engine:
            found = engine.describe({"query": query, "fleets": examples})
        reach = {key: math.inf if value is None else value for key, value in found.get("reach", {}).items()}
        return Job(self, found["query"], found["columns"], found["fleets"], found["windows"], reach, found["warnings"])

    def check_executors(self) -> None:
        """Fails once, where each task would fail several times with a long trace."""

        def look(_: Iterable[Any]) -> Iterator[bool]:
            yield find_command() is not None

        cores = self.spark.sparkContext.defaultParallelism
        if not all(self.spark.sparkContext.parallelize(range(cores), cores).mapPartitions(look).collect()):
            raise missing_command("Spark's executors")

    def wanted_bytes(self, total: float) -> float:
        """Less than the budget, if that gives each core a partition."""
        return min(self.budget, max(LEAST_PARTITION_BYTES, 1.01 * total / self.spark.sparkContext.defaultParallelism))


@dataclass
class Job:
    context: Context
    query: Json
    columns: dict[str, str]
    fleets: Json
    windows: dict[str, list[int | None]]
    reach: dict[str, float]
    warnings: list[str]

    def source(self, side: int) -> Json:
        source: Json = self.query.get(SIDES[side], self.query)
        return source

    def asking(self, columns: dict[str, str] | None = None, **keys: Any) -> "Job":
        """The same job with other keys in its query. None takes one out."""
        query = {key: value for key, value in (self.query | keys).items() if value is not None}
        return replace(self, query=query, columns=columns or self.columns)

    def fixes(self, side: int) -> Fixes:
        """Without those that the query cannot depend on."""
        source = self.source(side)
        fixes = Fixes.of(self.context.fleets[source["fleet"]], self.fleets[source["fleet"]], side)
        if "ids" in source:
            fixes = fixes.where(F.col("id").isin(source["ids"]))
        start, end = self.windows[SIDES[side]]
        moves = self.query["type"] == "closestApproach" or source.get("interpolation") == "linear"
        if start is not None and not moves and "interpolation" not in source:
            fixes = fixes.where(F.col("t") >= start)
        return fixes if end is None or moves else fixes.where(F.col("t") < end)

    def run(self, sides: dict[int, tuple[Fixes, DataFrame]], groups: int) -> DataFrame:
        """Runs the query on each group."""
        query, columns, context = self.query, self.columns, self.context
        schema = pa.schema([(name, ARROW_TYPES[kind]) for name, kind in columns.items()])

        names = {side: fixes.names for side, (fixes, _) in sides.items()}
        task = Task(context.token, context.setup, {"query": query, "columns": columns}, names, schema)
        if not sides:
            return context.spark.range(1).toDF("lot").mapInArrow(task, from_arrow_schema(schema))
        lots = reduce(lambda a, b: a.unionByName(b, allowMissingColumns=True), (dealt for _, dealt in sides.values()))
        # Of the rows of one id and time, the engine keeps the first, which is then the same in every group.
        ordered = _by_group(lots, groups).sortWithinPartitions("lot", "id", "t", *lots.drop("lot", "id", "t").columns)
        return ordered.mapInArrow(task, from_arrow_schema(schema))


def _by_group(lots: DataFrame, groups: int) -> DataFrame:
    """Before Spark 4.1, groups can only be hashed, and a task then has a few in turn."""
    group = F.shiftright("lot", 1).cast("int")
    return (
        lots.repartitionById(groups, group) if hasattr(lots, "repartitionById") else lots.repartition(2 * groups, group)
    )
