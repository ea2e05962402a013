"""The 10 nearest of each left point, on unit vectors, with the vectors and the trees built on the clock."""

import numpy as np
from inputs import answer, cold_and_warm, column

K, APART_MS, STRETCH_MS = 10, 1_800_000, 600_000
sides = [(np.radians(column(f"{hand}Lon")), np.radians(column(f"{hand}Lat"))) for hand in ("left", "right")]


def vectors():
    return [np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]) for lon, lat in sides]


def tree_of(points):
    from scipy.spatial import cKDTree

    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def with_digest(join):
    """The distances, each weighted by its rank and by its left point's place."""
    run = cold_and_warm(lambda: tree_of(np.zeros((1, 3))), lambda _run: join())
    metres = 2 * 6371008.8 * np.arcsin(run["result"] / 2)
    return {**run, "result": float((metres * np.arange(1, K + 1)).sum(axis=1) @ (np.arange(len(metres)) % 7 + 1))}


def in_space():
    """Left points are asked about in the order of a tree of their own, which keeps the right one in the cache."""

    def join():
        left, right = vectors()
        order, chords = tree_of(left).indices, np.empty((len(left), K))
        chords[order] = tree_of(right).query(left[order], k=K)[0]
        return chords

    return with_digest(join)


def in_time():
    """A tree for each ten minutes of left points, over all that they reach. It is asked for more until ten are in time."""
    left_ms, right_ms = column("leftMs"), column("rightMs")

    def join():
        left, right = vectors()
        left_order, right_order = np.argsort(left_ms), np.argsort(right_ms)
        lefts_ms, rights_ms, right = left_ms[left_order], right_ms[right_order], right[right_order]
        chords = np.empty((len(left), K))
        for start in np.arange(lefts_ms[0], lefts_ms[-1] + 1, STRETCH_MS):
            asking = left_order[slice(*np.searchsorted(lefts_ms, [start, start + STRETCH_MS]))]
            reach = slice(*np.searchsorted(rights_ms, [start - APART_MS, start + STRETCH_MS + APART_MS + 1]))
            tree, times, wanted = tree_of(right[reach]), rights_ms[reach], 16
            asking = asking[tree_of(left[asking]).indices] if len(asking) else asking
            while len(asking):
                apart, found = tree.query(left[asking], k=min(wanted, tree.n))
                is_timely = np.abs(times[found] - left_ms[asking, None]) <= APART_MS
                ranks = np.cumsum(is_timely, axis=1)
                is_done = ranks[:, -1] >= K
                chords[asking[is_done]] = apart[is_timely & (ranks <= K) & is_done[:, None]].reshape(-1, K)
                asking, wanted = asking[~is_done], 2 * wanted
        return chords

    return with_digest(join)


answer(globals())
