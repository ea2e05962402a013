"""What the peers' scripts have in common. Each is run as: script.py FUNCTION DIRECTORY."""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np


def column(name):
    return np.fromfile(Path(sys.argv[2]) / f"{name}.f64")


def given(name):
    return json.loads((Path(sys.argv[2]) / f"{name}.json").read_text())


def timed(work):
    began = time.perf_counter()
    result = work()
    return {"ms": (time.perf_counter() - began) * 1000, "result": result}


WARM_RUNS = 3


def cold_and_warm(index, work):
    """`index` and the first `work` are on the cold clock. `work` is told which run it is."""
    indexing, first = timed(index), timed(lambda: work(0))
    later = sorted(timed(lambda run=run: work(run))["ms"] for run in range(1, WARM_RUNS + 1))
    return {"coldMs": indexing["ms"] + first["ms"], "ms": later[WARM_RUNS // 2], "result": first["result"]}


def polygons():
    import shapely

    return shapely.from_geojson([json.dumps(feature["geometry"]) for feature in given("features")])


def polygon_table():
    import pyarrow
    import shapely

    shapes = polygons()
    return pyarrow.table({"id": np.arange(len(shapes)), "wkb": shapely.to_wkb(shapes)})


def points_by_place(columns):
    """A table in Z-order, as an index by place would hold it. The joins of DuckDB and SedonaDB use no stored index."""
    import pyarrow

    keys = np.zeros(len(columns["lon"]), np.uint64)
    for axis, name in enumerate(("lon", "lat")):
        cells = ((columns[name] - columns[name].min()) / np.ptp(columns[name]) * 65535).astype(np.uint64)
        for bit in range(16):
            keys |= (cells >> np.uint64(bit) & np.uint64(1)) << np.uint64(2 * bit + axis)
    order = np.argsort(keys)
    return pyarrow.table({name: values[order] for name, values in columns.items()})


def on_duckdb(columns, sql_of):
    """Times SQL over the tables `points` and `fences`."""
    import duckdb
    from duckdb_extensions import import_extension

    import_extension("spatial")
    db = duckdb.connect()
    db.sql("LOAD spatial; SET threads = 1")
    db.register("given", polygon_table())
    db.register("tracks", points_by_place(columns))
    db.sql("CREATE TABLE points AS SELECT *, ST_Point(lon, lat) geom FROM tracks")
    return cold_and_warm(
        lambda: db.sql("CREATE TABLE fences AS SELECT id, ST_GeomFromWKB(wkb) geom FROM given"),
        lambda run: [float(value) for value in db.sql(sql_of(run)).fetchone()],
    )


def on_sedona(columns, sql_of):
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import sedonadb

    db = sedonadb.connect()
    db.sql("SET datafusion.execution.target_partitions = 1").execute()
    db.create_data_frame(polygon_table()).to_view("given")
    db.create_data_frame(points_by_place(columns)).to_view("tracks")
    db.sql("SELECT *, ST_Point(lon, lat) geom FROM tracks").to_memtable().to_view("points")
    return cold_and_warm(
        lambda: db.sql("SELECT id, ST_GeomFromWKB(wkb) geom FROM given").to_memtable().to_view("fences"),
        lambda run: [float(values[0].as_py()) for values in db.sql(sql_of(run)).to_arrow_table()],
    )


def on_geos(lon, lat, test_name, work):
    """`work` gets the run, and for each prepared polygon the rows that pass, from a tree of the points."""
    import shapely

    shapes, tree, test = polygons(), shapely.STRtree(shapely.points(lon, lat)), getattr(shapely, test_name)

    def hits():
        for shape in shapes:
            near = tree.query(shape)
            yield near[test(shape, lon[near], lat[near])]

    return cold_and_warm(lambda: shapely.prepare(shapes), lambda run: work(run, hits()))


def answer(functions):
    print(json.dumps(functions[sys.argv[1]]()))
