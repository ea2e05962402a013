"""The count and the mean speed of the points in each polygon."""

from inputs import answer, column, duckdb_polygons, duckdb_with_spatial, timed


def duckdb():
    import pyarrow

    db = duckdb_with_spatial()
    duckdb_polygons(db)
    db.register("tracks", pyarrow.table({name: column(name) for name in ("lon", "lat", "speed")}))
    db.sql("CREATE TABLE points AS SELECT speed, ST_Point(lon, lat) geom FROM tracks")
    join = "SELECT count(*) n, avg(speed) mean FROM {} points JOIN fences ON ST_Contains(fences.geom, points.geom) GROUP BY id"
    db.sql(join.format("(FROM points LIMIT 100000)")).fetchall()
    return timed(lambda: [float(total) for total in db.sql(f"SELECT sum(n), sum(mean) FROM ({join.format('')})").fetchone()])


answer(globals())
