"""Wakeline and Apache Sedona on one Spark, from the same Parquet to a digest of the rows."""

import json
import os
import sys
import threading
import time
from contextlib import suppress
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
    select /*+ broadcast(b) */ a.id as leftId, ST_DistanceSphere(a.place, b.place) as distance
    from (select /*+ repartition(2) */ id, ST_Point(lon, lat) as place from asking) a
    join (select ST_Point(lon, lat) as place from found) b on ST_KNN(a.place, b.place, 10, true)"""
DAY_MS = 86_400_000
BATCH_BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"


def write_tracks(name, first, steps, copies=1):
    """A file for each twentieth of the time, sorted by id and time, as in an archive. Each copy is a day later."""
    lon, lat = (np.fromfile(folder / f"{axis}.f64").reshape(job["objects"], -1) for axis in ("lon", "lat"))
    (folder / name).mkdir()
    for copy in range(copies):
        for part in np.array_split(np.arange(first, first + steps), min(steps, 20)):
            ids = pa.DictionaryArray.from_arrays(np.repeat(np.arange(len(lon)), len(part)), job["ids"])
            t = np.tile(job["startMs"] + copy * DAY_MS + part * job["stepMs"], len(lon))
            places = {"lon": lon[:, part].ravel().round(7), "lat": lat[:, part].ravel().round(7)}
            table = pa.table({"id": ids.cast(pa.string()), "t": pa.array(t, pa.timestamp("ms", "UTC")), **places})
            pq.write_table(table, folder / name / f"{copy:02}-{part[0]}.parquet")
    return str(folder / name)


def timed(rows, *sums):
    began = time.perf_counter()
    digest = rows().agg(F.count("*"), *(F.sum(one) for one in sums)).first()
    return {"ms": 1000 * (time.perf_counter() - began), "digest": [float(value) for value in digest]}


def medians(sides, *sums):
    """The sides take turns. The first round warms the JVMs, and three more count."""
    rounds = [{side: timed(rows, *sums) for side, rows in sides.items()} for _ in range(4)][1:]
    return {side: sorted((one[side] for one in rounds), key=lambda run: run["ms"])[1] for side in sides}


def start_spark(settings, executor_mib=1024):
    """With what the manual advises."""
    settings |= {
        "spark.sql.execution.arrow.maxRecordsPerBatch": 65_536,
        BATCH_BYTES: 2**31 - 1,
        "spark.executor.memory": f"{executor_mib}m",
        "spark.sql.shuffle.partitions": 8,
        "spark.ui.enabled": False,
    }
    return SparkSession.builder.master(f"local-cluster[2,1,{executor_mib}]").config(map=settings).getOrCreate()


def count_only(batches):
    yield pa.record_batch({"fixes": [sum(map(len, batches))]})


def against_sedona():
    spark = start_spark(
        {
            "spark.driver.extraClassPath": job["jars"],
            "spark.executor.extraClassPath": job["jars"],
            "spark.sql.extensions": "org.apache.sedona.sql.SedonaSqlExtensions",
            "spark.serializer": "org.apache.spark.serializer.KryoSerializer",
            "spark.kryo.registrator": "org.apache.sedona.core.serde.SedonaKryoRegistrator",
        }
    )
    sizes = {"vans": (0, job["steps"]), "asking": (0, 1), "found": (500, 1)}
    fleets = {name: spark.read.parquet(write_tracks(name, *size)) for name, size in sizes.items()}
    for name, frame in fleets.items():
        frame.createTempView(name)
    layers = {"small": json.dumps(job["layer"])}
    shapes = [(str(one["id"]), json.dumps(one["geometry"])) for one in job["layer"]["features"]]
    fences = spark.createDataFrame(shapes, "feature string, json string")
    fences.selectExpr("feature", "ST_GeomFromGeoJSON(json) as shape").cache().createTempView("fences")

    def both(query, sql, *sums):
        sides = {"wakeline": lambda: wakeline.spark.query(query, fleets, layers), "sedona": lambda: spark.sql(sql)}
        return medians(sides, *sums)

    contained = {"type": "join", "left": {"layer": "small"}, "right": {"fleet": "vans"}, "space": "contains"}
    nearest = {"type": "knn", "left": {"fleet": "asking"}, "right": {"fleet": "found"}, "k": 10}
    return {
        "enters": both({"type": "enters", "fleet": "vans", "layer": "small"}, ENTERS, F.hash("id", "feature", "start")),
        "counts": both(contained | {"summarize": [{"fn": "count"}]}, COUNTS, F.hash("leftId", "count")),
        "knn": both(nearest, NEAREST, "distance"),
        **medians({"handover": lambda: fleets["vans"].mapInArrow(count_only, "fixes long")}, "fixes"),
    }


def outside_jvm_bytes():
    """The most that one task's engine and Python worker hold now. The worker is the engine's parent."""

    def status(pid):
        return dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())

    sizes = [0]
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError, KeyError):
            if (process / "cmdline").read_bytes().endswith(f"{folder}/wakeline\0task\0".encode()):
                engine = status(process.name)
                if int(engine["PPid"]) != os.getpid():
                    sizes.append(sum(int(one["VmRSS"].split()[0]) for one in (engine, status(int(engine["PPid"])))))
    return 1024 * max(sizes)


def watched(rows, *sums):
    """Also with the peak of memory."""
    peak, is_done = [0], threading.Event()

    def watch():
        while not is_done.wait(0.2):
            peak[0] = max(peak[0], outside_jvm_bytes())

    threading.Thread(target=watch, daemon=True).start()
    run = timed(rows, *sums)
    is_done.set()
    return run | {"peakBytes": peak[0]}


def beyond_memory():
    spark = start_spark({}, 512)
    days, vans = job["days"], write_tracks("vans", 0, job["steps"], job["days"])
    asking = write_tracks("asking", job["steps"] // 2, job["askingSteps"], days)

    def nearest(count):
        first = "{" + ",".join(f"{day:02}" for day in range(count)) + "}-*"
        fleets = {name: spark.read.parquet(f"{path}/{first}") for name, path in (("asking", asking), ("vans", vans))}
        sides = {"left": {"fleet": "asking"}, "right": {"fleet": "vans"}}
        query = {"type": "knn", **sides, "k": 3, "maxTimeApart": "1m", "distinct": True}
        return watched(lambda: wakeline.spark.query(query, fleets), F.round(F.col("distance") * 1000))

    def one_long_track():
        """A fix each second, on a circle through the fences' country."""
        second = F.col("id")
        places = [F.round(mid + 2 * F.sin(second / 9000 + turn), 7) for mid, turn in ((-97.5, 0), (31, 1.57))]
        track = spark.range(job["trackFixes"]).select(F.lit("ship"), job["startMs"] + 1000 * second, *places)
        query = {"type": "visits", "fleet": "ship", "layer": "small", "groupBy": ["id"]}
        fleets = {"ship": track.toDF("id", "t", "lon", "lat")}
        advised = spark.conf.get(BATCH_BYTES)
        spark.conf.set(BATCH_BYTES, 32 * 2**20)
        run = watched(lambda: wakeline.spark.query(query, fleets, {"small": job["layer"]}), "visits")
        spark.conf.set(BATCH_BYTES, advised)
        return run

    # The track comes first, and so also warms the JVMs.
    return {"track": one_long_track(), "runs": [nearest(count) for count in (1, days // 10, days)]}


print(json.dumps(globals()[sys.argv[1]]()))
