"""Wakeline and Apache Sedona on one Spark, from the same Parquet to a digest of the rows."""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

folder = Path(sys.argv[2])
job = json.loads((folder / "job.json").read_text())
(folder / "wakeline").symlink_to(job["command"])
os.environ.update(
    SPARK_LOCAL_IP="127.0.0.1",
    PYSPARK_PYTHON=sys.executable,
    PYTHONPATH=job["package"],
    PATH=f"{folder}{os.pathsep}{os.environ['PATH']}",
)
sys.path.insert(0, job["package"])

import wakeline.spark  # noqa: E402

ENTERS = """
    with numbered as (
        select id, t, ST_Point(lon, lat) as place, row_number() over (partition by id order by t) as step from vans
    ), inside as (
        select /*+ broadcast(fences) */ id, t, step, feature from numbered join fences on ST_Covers(shape, place)
    )
    select id, feature, t as start from (
        select *, lag(step) over (partition by id, feature order by step) as before from inside
    ) where step > 1 and (before is null or before < step - 1)"""
COUNTS = """
    select /*+ broadcast(fences) */ feature as leftId, count(*) as count
    from vans join fences on ST_Contains(shape, ST_Point(lon, lat)) group by feature"""
NEAREST = """
    select a.id as leftId, ST_DistanceSphere(a.place, b.place) as distance
    from (select /*+ repartition(4) */ id, ST_Point(lon, lat) as place from asking) a
    join (select /*+ repartition(4) */ ST_Point(lon, lat) as place from found) b on ST_KNN(a.place, b.place, 10, true)"""


def write_tracks(name, first, steps, copies=1):
    """A file for each twentieth of the time, sorted by id and time, as in an archive. Each copy is a day later."""
    lon, lat = (np.fromfile(folder / f"{axis}.f64").reshape(job["objects"], -1) for axis in ("lon", "lat"))
    (folder / name).mkdir()
    for copy in range(copies):
        for part in np.array_split(np.arange(first, first + steps), min(steps, 20)):
            ids = pa.DictionaryArray.from_arrays(np.repeat(np.arange(len(lon)), len(part)), job["ids"])
            t = np.tile(job["startMs"] + copy * 86_400_000 + part * job["stepMs"], len(lon))
            places = {"lon": lon[:, part].ravel().round(7), "lat": lat[:, part].ravel().round(7)}
            table = pa.table({"id": ids.cast(pa.string()), "t": pa.array(t, pa.timestamp("ms", "UTC")), **places})
            pq.write_table(table, folder / name / f"{copy}-{part[0]}.parquet")
    return str(folder / name)


def timed(rows, *sums):
    began = time.perf_counter()
    digest = rows().agg(F.count("*"), *(F.sum(one) for one in sums)).first()
    return {"ms": 1000 * (time.perf_counter() - began), "digest": [float(value) for value in digest]}


def main():
    settings = {
        "spark.driver.extraClassPath": job["jars"],
        "spark.executor.extraClassPath": job["jars"],
        "spark.sql.extensions": "org.apache.sedona.sql.SedonaSqlExtensions",
        "spark.serializer": "org.apache.spark.serializer.KryoSerializer",
        "spark.kryo.registrator": "org.apache.sedona.core.serde.SedonaKryoRegistrator",
        "spark.sql.shuffle.partitions": 8,
        "spark.ui.enabled": False,
    }
    spark = SparkSession.builder.master("local-cluster[2,1,1024]").config(map=settings).getOrCreate()
    sizes = {"vans": (0, job["steps"]), "asking": (0, 1), "found": (500, 1), "few": (0, 100), "many": (0, 100, 10)}
    fleets = {name: spark.read.parquet(write_tracks(name, *size)) for name, size in sizes.items()}
    for name, frame in fleets.items():
        frame.createTempView(name)
    shapes = [(str(one["id"]), json.dumps(one["geometry"])) for one in job["layer"]["features"]]
    fences = spark.createDataFrame(shapes, "feature string, json string")
    fences.selectExpr("feature", "ST_GeomFromGeoJSON(json) as shape").createTempView("fences")

    def ours(**query):
        return lambda: wakeline.spark.query(query, fleets, {"small": job["layer"]})

    def both(own, sql, *sums):
        """The second of two runs, since the first also warms the JVMs."""
        sides = {"wakeline": own, "sedona": lambda: spark.sql(sql)}
        return [{side: timed(rows, *sums) for side, rows in sides.items()} for _ in range(2)][1]

    def in_time(fleet):
        side = {"fleet": fleet}
        return timed(ours(type="knn", left=side, right=side, k=1, maxTimeApart="10s", excludeSelf=True), "distance")

    contained = {"left": {"layer": "small"}, "right": {"fleet": "vans"}, "space": "contains"}
    return {
        "enters": both(ours(type="enters", fleet="vans", layer="small"), ENTERS, F.hash("id", "feature", "start")),
        "counts": both(ours(type="join", **contained, summarize=[{"fn": "count"}]), COUNTS, F.hash("leftId", "count")),
        "knn": both(ours(type="knn", left={"fleet": "asking"}, right={"fleet": "found"}, k=10), NEAREST, "distance"),
        "few": in_time("few"),
        "many": in_time("many"),
    }


print(json.dumps(main()))
