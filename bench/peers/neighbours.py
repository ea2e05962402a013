"""The 10 nearest of each left point, on unit vectors, with the vectors and the tree built on the clock."""

import numpy as np
from inputs import answer, column, timed


def scipy():
    from scipy.spatial import cKDTree

    sides = [(np.radians(column(f"{hand}Lon")), np.radians(column(f"{hand}Lat"))) for hand in ("left", "right")]

    def join():
        left, right = (np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]) for lon, lat in sides)
        return cKDTree(right).query(left, k=10)[0]

    run = timed(join)
    return {**run, "result": float((2 * 6371008.8 * np.arcsin(run["result"] / 2)).sum())}


answer(globals())
