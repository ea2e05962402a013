"""What the peers' scripts have in common. Each is run as: script.py FUNCTION DIRECTORY."""

import json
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


def polygons():
    import shapely

    return shapely.from_geojson([json.dumps(feature["geometry"]) for feature in given("features")])


def duckdb_with_spatial():
    import duckdb
    from duckdb_extensions import import_extension

    import_extension("spatial")
    db = duckdb.connect()
    db.sql("LOAD spatial; SET threads = 1")
    return db


def duckdb_polygons(db):
    import pyarrow
    import shapely

    shapes = polygons()
    db.register("given", pyarrow.table({"id": np.arange(len(shapes)), "wkb": shapely.to_wkb(shapes)}))
    db.sql("CREATE TABLE fences AS SELECT id, ST_GeomFromWKB(wkb) geom FROM given")


def answer(functions):
    print(json.dumps(functions[sys.argv[1]]()))
