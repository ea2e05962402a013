import csv
import json
import math
import os
import random
import signal
import sys
import threading
import time
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest
from conftest import ROOT, T0, TOKEN, Server, box
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

import wakeline
import wakeline.spark
from wakeline.spark import _job, _shuffle

SHARED = ROOT.parent / "shared/data"
VANS = {"fleet": "vans"}
HUBS = [(10, 50), (179.999, 0), (0, 89.995)]
ZONES = {
    "type": "FeatureCollection",
    "features": [
        box("depot", 9.995, 49.995, 10.005, 50.005, kind="a", **{"two.words": 1.5}),
        box("east", 179.99, -0.01, 180, 0.01, kind="a"),
        box("cap", -180, 89.996, 180, 90, kind="b"),
        box("empty", 30, 30, 31, 31),
    ],
}
# About 700 fixes.
SMALL = 64 * 1024


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    programs = tmp_path_factory.mktemp("bin")
    (programs / "wakeline").symlink_to(ROOT / "dist/cli/main.js")
    os.environ.update(
        SPARK_LOCAL_IP="127.0.0.1",
        PYSPARK_PYTHON=sys.executable,
        PYTHONPATH=str(ROOT / "python/src"),
        PATH=f"{programs}{os.pathsep}{os.environ['PATH']}",
    )
    quick = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
    settings = {
        "spark.sql.shuffle.partitions": 2,
        "spark.ui.enabled": False,
        "spark.ui.showConsoleProgress": False,
        "spark.sql.session.timeZone": "America/Chicago",
        "spark.driver.extraJavaOptions": quick,
        "spark.executor.extraJavaOptions": quick,
    }
    session = SparkSession.builder.master("local-cluster[2,1,1024]").config(map=settings).getOrCreate()
    yield session
    session.stop()


def seeded_fixes():
    """Around a city, ±180° and the pole, with a rush hour, a crowd at one point, and an object that has a fifth."""
    chance, fixes = random.Random(7), []
    for number in range(24):
        (lon, lat), t = HUBS[number % 3], T0 + chance.randrange(600_000)
        for _ in range(320 if number == 0 else 50):
            t += chance.choice([1000, 1000, 20_000, 60_000, 400_000]) // (6 if number == 0 else 1)
            if chance.random() < 0.6:
                lon += chance.gauss(0, 40 if lat > 89 else 0.002)
                lat = min(90, lat + chance.gauss(0, 0.002))
            place = {"lon": round((lon + 180) % 360 - 180, 7), "lat": round(lat, 7)}
            more = {"speed": chance.choice([None, chance.randrange(3000) / 100]), "status": chance.choice("ab")}
            fixes.append({"id": f"v{number}" if number else "😀", "t": t, **place, **more})
    crowd = {"t": T0 + 1_000_000, "lon": 10.0, "lat": 50.0, "speed": None, "status": "c"}
    return fixes + [{"id": f"\uff5e{number}", **crowd} for number in range(40)]


@pytest.fixture(scope="module")
def world(spark, tmp_path_factory):
    """A server, and what its archive holds, with some rows twice."""
    folder = tmp_path_factory.mktemp("world")
    server = Server(folder / "data")
    server.flags += ["--archive", str(folder / "archive")]
    server.start()
    with wakeline.connect(server.url, token=TOKEN) as db:
        db.ingest("vans", pd.DataFrame(seeded_fixes()))
        db.put_features("zones", ZONES)
        server.process.terminate()
        server.process.wait()
        server.start()
        vans = spark.read.parquet(str(folder / "archive"))
        yield db, vans.union(vans.where("id = 'v1'")).coalesce(2).cache()
    server.kill()


def comparable(table):
    def cell(name, value):
        is_sum = isinstance(value, float) and name.startswith(("sum", "mean", "var", "stddev"))
        return repr(float(f"{value:.9g}") if is_sum else value.timestamp() if hasattr(value, "tzinfo") else value)

    names = [name for name in table.column_names if name != "geometry" or "distance" not in table.column_names]
    return [tuple((name, cell(name, row[name])) for name in sorted(names)) for row in table.to_pylist()]


SUMMARIES = [{"fn": fn, "field": "speed"} for fn in ("count", "sum", "mean", "min", "range", "stddev", "any")]
SELF = {"left": VANS, "right": VANS}
QUERIES = {
    "linear visits": {"type": "visits", **VANS, "layer": "zones", "interpolation": "linear", "from": T0 + 900_000}
    | {"include": ["featureProps"], "orderBy": "-duration", "limit": 30},
    "grouped enters": {"type": "enters", **VANS, "layer": "zones", "groupBy": ["featureProps.kind", "hour"]}
    | {"include": ["distance"], "where": {"status": "a"}},
    "grouped trips": {"type": "trips", **VANS, "maxGap": "5m", "groupBy": ["hour"]},
    "knn in time": {"type": "knn", **SELF, "k": 3, "maxTimeApart": "1m", "excludeSelf": True, "include": ["props"]},
    "knn in space": {"type": "knn", **SELF, "k": 9, "distinct": True},
    "knn of a small right side": {"type": "knn", "left": VANS, "right": VANS | {"ids": ["v1", "v2"]}, "k": 2},
    "knn with features": {
        "type": "knn",
        "left": {"layer": "zones"},
        "right": VANS | {"as": "stays", "minDuration": "1m"},
    }
    | {"k": 2, "both": True},
    "closest approach": {"type": "closestApproach", **SELF, "k": 3, "from": T0 + 500_000},
    "top": {"type": "closestApproach", **SELF, "k": 2, "maxGap": "2m", "top": {"h": 45, "by": "avg"}},
    "join in space": {"type": "join", **SELF, "space": {"near": 40}, "excludeSelf": True, "keepUnmatched": True},
    "summaries": {"type": "join", "left": {"layer": "zones"}, "right": VANS, "space": "contains"}
    | {"summarize": [{"fn": "count"}, *SUMMARIES], "keepUnmatched": True},
    "fixes near features": {"type": "join", "left": VANS, "right": {"layer": "zones"}, "space": {"near": 150}},
    "trips against fixes": {"type": "join", "left": VANS | {"as": "trips", "maxGap": "1m"}, "right": VANS}
    | {"time": "contains", "space": {"near": 30}, "on": [{"left": "status", "right": "status"}], "keepUnmatched": True},
}
SIZES = {"trips against fixes": 4 * SMALL, "knn of a small right side": SMALL}


@pytest.mark.parametrize("name", QUERIES)
def test_gives_the_rows_of_one_server(world, name, monkeypatch):
    (db, vans), query, groups = world, QUERIES[name], []
    by_group = _job.by_group
    monkeypatch.setattr(_job, "by_group", lambda lots, count: groups.append(count) or by_group(lots, count))
    size = SIZES.get(name, SMALL if query.get("left") == query.get("right") == VANS else SMALL // 2)
    rows = wakeline.spark.query(query, {"vans": vans}, {"zones": ZONES}, partition_bytes=size)
    found, wanted = comparable(rows.toArrow()), comparable(db.query(query))
    assert min(groups) > 2
    assert len(wanted) > 1
    assert (Counter(found) - Counter(wanted), Counter(wanted) - Counter(found)) == ({}, {})
    assert found == wanted or "orderBy" not in query


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ({"type": "positions", **VANS}, "does not run on Spark"),
        ({"type": "trips", **VANS, "count": True}, "count the DataFrame"),
        ({"type": "trips", "fleet": "ships"}, "give its DataFrame"),
        ({"type": "visits", **VANS, "layer": "parks"}, "give its GeoJSON"),
        ({"type": "join", **SELF, "on": [{"left": "status", "right": "colour"}]}, "colour"),
        ({"type": "trips", "fleet": "texts"}, "cast it to a timestamp"),
    ],
)
def test_refuses_before_a_job_starts(spark, world, query, words):
    fleets = {"vans": world[1], "texts": world[1].withColumn("t", F.col("t").cast("string"))}
    spark.sparkContext.setJobGroup(words, "")
    with pytest.raises(wakeline.WakelineError, match=words):
        wakeline.spark.query(query, fleets)
    assert spark.sparkContext.statusTracker().getJobIdsForGroup(words) == []


def test_says_once_that_executors_lack_the_command(spark, world, monkeypatch):
    monkeypatch.setitem(spark.sparkContext.environment, "WAKELINE_COMMAND", "absent")
    with pytest.raises(wakeline.WakelineError, match="PATH of Spark's executors"):
        wakeline.spark.query({"type": "trips", **VANS}, {"vans": world[1]})


def test_a_group_has_the_version_of_its_fence_that_its_first_visit_found(world):
    versions = [box("all", -180, -90, 180, 90, validFrom=T0 + 1000 * second, n=second) for second in range(600)]
    layer = {"type": "FeatureCollection", "features": versions}
    query = {"type": "visits", **VANS, "layer": "dated", "groupBy": ["feature"], "include": ["featureProps"]}
    rows = wakeline.spark.query(query, {"vans": world[1]}, {"dated": layer}, partition_bytes=SMALL // 2)
    world[0].put_features("dated", layer)
    assert comparable(rows.toArrow()) == comparable(world[0].query(query))


def test_a_side_without_fixes(world):
    query = QUERIES["summaries"]
    rows = wakeline.spark.query(query, {"vans": world[1].where("false")}, {"zones": ZONES}).collect()
    assert [row["count"] for row in rows] == [0, 0, 0, 0]


def test_an_object_beyond_the_budget_comes_day_by_day(spark, world):
    """It is in the depot for three hours of every five, over twelve days, and its rows are in no order."""
    hours = F.col("id") / 20
    lon = F.when(hours % 5 < 3, 10.0).otherwise(10.1) + F.col("id") % 7 / 1e5
    who = F.when(F.col("id") % 10 == 0, F.concat(F.lit("v"), F.col("id") % 30)).otherwise("heavy")
    fixes = spark.range(0, 5760, 1, 3).select(
        who.alias("id"), (T0 + F.col("id") * 180_000).alias("t"), lon.alias("lon"), F.lit(50.0).alias("lat")
    )
    world[0].ingest("long", fixes.toArrow())
    query = {"type": "visits", "fleet": "long", "layer": "zones", "include": ["distance"]}
    shuffled = fixes.union(fixes.where("t % 7 = 0")).repartition(3, "t").sortWithinPartitions(F.hash("t"))
    rows = wakeline.spark.query(query, {"long": shuffled}, {"zones": json.dumps(ZONES)}, partition_bytes=SMALL)
    wanted = comparable(world[0].query(query))
    assert len(wanted) > 100
    assert sorted(comparable(rows.toArrow())) == sorted(wanted)


def test_rows_that_are_no_fixes_are_left_out(spark):
    good = [("a", T0, 1.0, 1.0), ("a", T0 + 1000, 1.0, 1.001)]
    bad = [(None, T0, 1.0, 1.0), ("", T0, 1.0, 1.0), ("a", None, 2.0, 2.0), ("a", 9 * 10**16, math.nan, 2.0)]
    bad += [("a", T0 + 1, 0.0, 0.0), ("a", T0 + 2, 1e30, 1.0), ("a", T0 + 3, 1.0, None), ("a", -9 * 10**13, 2.0, 2.0)]
    fixes = spark.createDataFrame(good + bad, "id string, t long, lon double, lat double")
    [trip] = wakeline.spark.query({"type": "trips", **VANS}, {"vans": fixes}).collect()
    assert (trip["id"], trip["fixes"], round(trip["distance"])) == ("a", 2, 111)


def test_any_is_the_first_value_that_a_server_would_keep(spark):
    """Each group begins with values that are stored as unknown, so its first item is not the one that counts."""
    place = F.col("id")
    known = place >= 700
    fixes = spark.range(0, 1500, 1, 2).select(
        F.lit("a").alias("id"),
        (T0 + place * 1000).alias("t"),
        F.lit(10.0).alias("lon"),
        F.lit(50.0).alias("lat"),
        F.when(known, place / 100).otherwise(-1.0).alias("speed"),
        F.when(known, place * 2.0).otherwise(math.nan).alias("load"),
    )
    query = QUERIES["summaries"] | {"summarize": [{"fn": "any", "field": name} for name in ("speed", "load")]}
    rows = wakeline.spark.query(query, {"vans": fixes}, {"zones": ZONES}, partition_bytes=SMALL // 2)
    [depot] = rows.where("leftId = 'depot'").collect()
    assert (float(depot["any_speed"]), float(depot["any_load"])) == (7, 1400)


def test_a_timestamp_without_a_zone_is_in_utc(spark):
    """Even in the hour that the session's zone skips, and before 1970."""
    texts = ["1969-12-31 23:59:59.9995", "2026-03-08 02:30:00"]
    fixes = spark.createDataFrame(
        [(text, text, 1.0, 1.0) for text in texts], "id string, t string, lon double, lat double"
    )
    query = {"type": "stays", **VANS, "minDuration": 0, "orderBy": "id"}
    rows = wakeline.spark.query(query, {"vans": fixes.withColumn("t", F.col("t").cast("timestamp_ntz"))})
    assert [ms for (ms,) in rows.select(F.unix_millis("start")).collect()] == [-1, 1_772_937_000_000]


def test_a_layer_that_is_no_json_is_refused(world):
    with pytest.raises(wakeline.WakelineError, match="the layer zones"):
        wakeline.spark.query(QUERIES["summaries"], {"vans": world[1]}, {"zones": "zones.geojson"})


def test_each_group_has_a_key_that_spark_hashes_to_it(spark):
    keys = F.explode(F.lit(_shuffle.keys_by_partition(100))).alias("key")
    places = spark.range(0, 1, 1, 1).select(keys).select(F.pmod(F.hash("key"), F.lit(100)))
    assert [place for (place,) in places.collect()] == list(range(100))


def executors():
    def is_executor(folder):
        try:
            return b"CoarseGrainedExecutorBackend" in (folder / "cmdline").read_bytes() and descends(folder)
        except OSError:
            return False

    def descends(folder):
        parent = int((folder / "stat").read_text().rsplit(")", 1)[1].split()[1])
        return parent == os.getpid() or (parent > 1 and descends(Path(f"/proc/{parent}")))

    return [int(folder.name) for folder in Path("/proc").glob("[0-9]*") if is_executor(folder)]


def expected(name):
    with open(SHARED / f"expected/{name}.csv") as file:
        return list(csv.DictReader(file))


@pytest.mark.skipif(not SHARED.exists() and not os.environ.get("CI"), reason="needs the real data")
class TestRealData:
    def test_neighbours_of_ships(self, spark):
        ships = spark.read.csv(str(SHARED / "tracks/new-york-ships.csv"), header=True)
        time_name = next(name for name in ships.columns if "time" in name.lower())
        ships = ships.withColumn(time_name, F.col(time_name).cast("timestamp_ntz"))
        query = {"type": "knn", "left": VANS, "right": VANS, "k": 3, "maxTimeApart": "2m", "excludeSelf": True}
        rows = wakeline.spark.query(query, {"vans": ships}, partition_bytes=16 * SMALL).toArrow().to_pylist()
        found = {(row["leftId"], round(row["leftStart"].timestamp() * 1000), row["rank"]): row for row in rows}
        wanted = {(row["leftId"], int(row["leftStart"]), int(row["rank"])): row for row in expected("knn-ships")}
        assert found.keys() == wanted.keys()
        for key, row in wanted.items():
            assert math.isclose(found[key]["distance"], float(row["distance"]), rel_tol=1e-4, abs_tol=0.1)

    @pytest.mark.skipif(sys.platform != "linux", reason="finds the executors in /proc")
    def test_visits_of_buses_while_an_executor_is_killed(self, spark):
        buses = spark.read.csv(str(SHARED / "tracks/austin-buses-2017-03-21.csv"), header=True)
        buses = buses.withColumn("timestamp", F.unix_timestamp(F.col("timestamp").cast("timestamp")))
        tracts = json.loads((SHARED / "fences/austin-tracts.geojson").read_text())
        for feature in tracts["features"]:
            feature["id"] = feature["properties"]["GEOID"]
        query = {"type": "visits", **VANS, "layer": "tracts"}
        rows = wakeline.spark.query(query, {"vans": buses}, {"tracts": tracts}, partition_bytes=4 * SMALL)
        tracker, victim, killed = spark.sparkContext.statusTracker(), executors()[0], threading.Event()

        def kill_in_mid_job():
            while not killed.is_set():
                stages = [tracker.getStageInfo(stage) for stage in tracker.getActiveStageIds()]
                if any(stage and 1 < stage.numCompletedTasks < stage.numTasks - 2 for stage in stages):
                    os.kill(victim, signal.SIGKILL)
                    killed.set()
                time.sleep(0.01)

        threading.Thread(target=kill_in_mid_job, daemon=True).start()
        found = rows.select("id", "feature", F.unix_millis("start"), F.unix_millis("end")).collect()
        assert killed.is_set()
        wanted = [
            (row["id"], row["feature"], int(row["start"]), int(row["end"])) for row in expected("visits-buses-tracts")
        ]
        assert sorted(map(tuple, found)) == sorted(wanted)
