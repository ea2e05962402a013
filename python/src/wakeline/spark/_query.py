import json
import re
import warnings
from collections.abc import Mapping
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from .._errors import WakelineError, WakelineWarning
from .._json import Json
from ._fixes import SIDES, check_time, flattened, named
from ._job import Context, Job
from ._merges import ordered
from ._plans import Pairs, by_object, closest_approach

DEFAULT_PARTITION_BYTES = 256 * 2**20


def query(
    query: Mapping[str, Any] | str,
    fleets: Mapping[str, DataFrame] | None = None,
    layers: Mapping[str, Any] | None = None,
    *,
    partition_bytes: int = DEFAULT_PARTITION_BYTES,
) -> DataFrame:
    """The rows that a server with these fleets and layers would give, in any order unless the query has `orderBy`.

    It samples the fleets at once, and does the rest when the rows are asked for. `partition_bytes` is about what the
    fixes of one task may take.
    """
    frames = {name: flattened(frame) for name, frame in (fleets or {}).items()}
    if partition_bytes < 1024:
        raise WakelineError("bad_request", f"partition_bytes is {partition_bytes}; give at least 1024")
    spark = next(iter(frames.values())).sparkSession if frames else SparkSession.active()
    asked = json.loads(query) if isinstance(query, str) else dict(query)
    context = Context(spark, frames, _read_layers(asked, layers or {}), partition_bytes)
    whole = context.describe(asked)
    job = whole.asking(orderBy=None, limit=None)
    for name, fleet in job.fleets.items():
        check_time(frames[name], fleet["fields"]["t"])
    for text in job.warnings:
        warnings.warn(text, WakelineWarning, stacklevel=2)
    context.check_executors()
    rows = _rows(job).select(*map(named, job.columns))
    return ordered(rows, whole.query) if "orderBy" in whole.query or "limit" in whole.query else rows


def _read_layers(query: Any, layers: Mapping[str, Any]) -> Json:
    """Those that the query names, which may yet turn out to be malformed."""
    sources = [query, *map(query.get, SIDES)] if isinstance(query, dict) else []
    names = [source.get("layer") for source in sources if isinstance(source, Mapping)]
    return {name: layer for name, layer in layers.items() if name in names}


def _rows(job: Job) -> DataFrame:
    if job.query["type"] == "closestApproach":
        return closest_approach(job)
    if "left" not in job.query:
        return by_object(job)
    return _both_ways(job) if job.query.get("both") else Pairs(job).rows()


def _both_ways(job: Job) -> DataFrame:
    def mirrored(name: str) -> str:
        return re.sub(r"^(left|right)", lambda side: "right" if side[1] == "left" else "left", name)

    forth = job.asking({name: kind for name, kind in job.columns.items() if name != "direction"}, both=None)
    back = job.context.describe(forth.asking(left=job.query["right"], right=job.query["left"]).query)
    turned = Pairs(back).rows().select(*(named(name).alias(mirrored(name)) for name in back.columns))
    return (
        Pairs(forth)
        .rows()
        .withColumn("direction", F.lit("left"))
        .unionByName(turned.withColumn("direction", F.lit("right")))
    )
