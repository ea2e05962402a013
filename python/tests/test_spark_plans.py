"""The plans alone, which need no running Spark."""

import math
from collections import Counter

import numpy as np
import pytest

from wakeline.spark._cells import Cells, Sample, points_of
from wakeline.spark._routers import Blocks
from wakeline.spark._survey import Survey

MINUTE = 60_000


def crowded(chance, count, share):
    """A day around a city, with a share of it in ten minutes and within a few hundred metres."""
    is_crowd = chance.random(count) < share
    t = np.where(is_crowd, 600 + 10 * chance.random(count), 1440 * chance.random(count)) * MINUTE
    lon, lat = (mid + np.where(is_crowd, 2e4, 2e6) * chance.standard_normal(count) for mid in (1e8, 5e8))
    return Sample(points_of(t, lon, lat), 1)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("apart_ms", "metres"), [(10 * MINUTE, math.inf), (math.inf, 2000), (MINUTE, 100)])
def test_a_rush_hour_or_an_airport_is_held_to_the_budget(seed, apart_ms, metres):
    chance, budget = np.random.default_rng(seed), 200
    left, right = (crowded(chance, 2000, share) for share in chance.choice([0, 0.5, 0.8, 1], 2))
    reach = np.array([apart_ms, metres, metres, metres])
    cells = Cells(left, right, list(reach), budget, budget)
    loads = Counter()
    for side, (points, wider) in enumerate([(left.points, 0), (right.points, reach[:, np.newaxis])]):
        for cell, rows in cells.route(points - wider, points + wider):
            loads[cell.first_group] += len(rows) / cell.blocks[side]
    assert budget / 2 < max(loads.values()) <= budget


def test_what_is_far_from_a_crowd_does_not_meet_it():
    chance = np.random.default_rng(1)
    cells = Cells(crowded(chance, 2000, 0), crowded(chance, 6000, 1), [10 * MINUTE, *[math.inf] * 3], 200, 200)
    # Every block of one side against every block of the other would be 1,200.
    assert cells.groups < 250


def test_large_objects_are_spread_evenly_and_a_heavy_one_is_alone():
    objects = Counter({f"v{number}": 170 for number in range(1000)} | {"heavy": 19_000})
    blocks = Blocks.of_objects(Survey(Sample(np.empty((0, objects.total())), 1), objects), objects.total() // 400)
    sharing = Counter(blocks.placed[id] for id in objects)
    assert sharing[blocks.placed["heavy"]] == 1
    assert max(sharing.values()) == 3
