"""The number and the digest of all enters. Run r leaves out r + 1 fixes at the start of each track, and r at its end."""

import numpy as np
from inputs import answer, column, given, on_duckdb, on_geos, on_sedona

lon, lat, steps = column("lon"), column("lat"), given("job")["steps"]
rows = np.arange(len(lon))
columns = {"fix": rows, "step": rows % steps, "lon": lon, "lat": lat}


def enters_sql(run):
    """A fix enters when it is inside and the fix before it is not."""
    return f"""
        SELECT count(*) n, sum((fix + 1) * (id + 1) % 1000003) digest FROM (
          SELECT fix, step, id, lag(fix) OVER (PARTITION BY id ORDER BY fix) AS earlier
          FROM points JOIN fences ON ST_Intersects(fences.geom, points.geom) WHERE step >= {run} AND step < {steps - run}
        ) hits WHERE step > {run} AND (earlier IS NULL OR earlier < fix - 1)"""


def geos():
    def enters(run, hits):
        count, digest = 0, 0
        for feature, found in enumerate(hits):
            inside = np.sort(found)
            step = inside % steps
            entering = inside[(np.diff(inside, prepend=-2) != 1) & (step > run) & (step < steps - run)]
            count += len(entering)
            digest += int(((entering + 1) * (feature + 1) % 1000003).sum())
        return [count, digest]

    return on_geos(lon, lat, "intersects_xy", enters)


def duckdb():
    return on_duckdb(columns, enters_sql)


def sedona():
    return on_sedona(columns, enters_sql)


answer(globals())
