"""The count and the mean speed of the points in each polygon, each weighted by the polygon's number and added up."""

from inputs import answer, column, on_duckdb, on_geos, on_sedona

columns = {name: column(name) for name in ("lon", "lat", "speed")}
SQL = """SELECT sum(n * (id + 1)) counts, sum(mean * (id + 1)) means FROM (
  SELECT id, count(*) n, avg(speed) mean FROM points JOIN fences ON ST_Contains(fences.geom, points.geom) GROUP BY id) sums"""


def geos():
    def sums(_run, hits):
        rows = [(len(inside) * weight, columns["speed"][inside].mean() * weight) for weight, inside in enumerate(hits, 1) if len(inside)]
        return [float(sum(values)) for values in zip(*rows)]

    return on_geos(columns["lon"], columns["lat"], "contains_xy", sums)


def duckdb():
    return on_duckdb(columns, lambda _run: SQL)


def sedona():
    return on_sedona(columns, lambda _run: SQL)


answer(globals())
