"""All enters of a window. Points and indexes are built before the clock starts, and a small run warms each peer."""

import os

import numpy as np
from inputs import answer, column, duckdb_polygons, duckdb_with_spatial, given, polygons, timed

lon, lat, job = column("lon"), column("lat"), given("job")
steps, first, end = job["steps"], job["first"], job["end"]
rows = np.arange(len(lon))


def enters_sql(last):
    """A fix enters when it is inside and the fix before it is not."""
    return f"""
        SELECT count(*) FROM (
          SELECT step, lag(step) OVER (PARTITION BY object, fences.id ORDER BY step) AS earlier
          FROM fixes JOIN fences ON ST_Intersects(fences.geom, fixes.geom) WHERE step >= {first - 1} AND step < {last}
        ) hits WHERE step >= {first} AND (earlier IS NULL OR earlier < step - 1)"""


def geos():
    """Each prepared polygon is tested against the fixes in its box, which a tree of the fixes finds."""
    import shapely

    shapes = polygons()
    shapely.prepare(shapes)
    tree = shapely.STRtree(shapely.points(lon, lat))

    def enters(fences):
        total = 0
        for shape in fences:
            near = tree.query(shape)
            inside = np.sort(near[shapely.intersects_xy(shape, lon[near], lat[near])])
            step = inside % steps
            total += int(((np.diff(inside, prepend=-2) != 1) & (step >= first) & (step < end)).sum())
        return total

    enters(shapes[:50])
    return timed(lambda: enters(shapes))


def duckdb():
    import pyarrow

    db = duckdb_with_spatial()
    duckdb_polygons(db)
    db.register("tracks", pyarrow.table({"object": rows // steps, "step": rows % steps, "lon": lon, "lat": lat}))
    db.sql("CREATE TABLE fixes AS SELECT object, step, ST_Point(lon, lat) geom FROM tracks")
    db.sql(enters_sql(first + 10)).fetchone()
    return timed(lambda: db.sql(enters_sql(end)).fetchone()[0])


def sedona():
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    import pyarrow
    import sedonadb
    import shapely

    db = sedonadb.connect()
    db.sql("SET datafusion.execution.target_partitions = 1").execute()
    shapes = polygons()
    db.create_data_frame(pyarrow.table({"id": np.arange(len(shapes)), "wkb": shapely.to_wkb(shapes)})).to_view("given")
    db.create_data_frame(pyarrow.table({"object": rows // steps, "step": rows % steps, "lon": lon, "lat": lat})).to_view("tracks")
    db.sql("SELECT id, ST_GeomFromWKB(wkb) geom FROM given").to_memtable().to_view("fences")
    db.sql("SELECT object, step, ST_Point(lon, lat) geom FROM tracks").to_memtable().to_view("fixes")
    enters = lambda last: db.sql(enters_sql(last)).to_arrow_table()[0][0].as_py()
    enters(first + 10)
    return timed(lambda: enters(end))


def meos():
    """Linear visits of the first objects: each trajectory restricted to the polygons that its line meets."""
    import shapely
    from pymeos import TGeomPointSeq, pymeos_initialize
    from pymeos_cffi import geo_to_gserialized, temporal_num_sequences, tpoint_at_geom

    pymeos_initialize("UTC")
    shapes = polygons()
    geometries = [geo_to_gserialized(shape, False) for shape in shapes]
    tree = shapely.STRtree(shapes)
    clock = np.datetime_as_string(np.datetime64("2025-01-06T00:00:00") + np.arange(steps) * 10)
    tracks = []
    for start in range(0, job["sample"] * steps, steps):
        xs, ys = lon[start : start + steps], lat[start : start + steps]
        text = ", ".join(f"POINT({x} {y})@{t}" for x, y, t in zip(xs, ys, clock))
        tracks.append((TGeomPointSeq(string=f"[{text}]"), shapely.linestrings(xs, ys)))

    def visits():
        parts = (tpoint_at_geom(track._inner, geometries[i], 0) for track, line in tracks for i in tree.query(line, "intersects"))
        return sum(temporal_num_sequences(part) for part in parts if part is not None)

    return timed(visits)


answer(globals())
