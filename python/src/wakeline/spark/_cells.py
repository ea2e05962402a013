"""Cuts time and space into cells, from a sample.

A place is a point of a ball the size of the Earth, so ±180° and the poles are nothing special. Two places within some
distance over the surface are within it along each of the three axes too, which is all that is known here of geometry.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.float64]
Rows = NDArray[np.intp]

EARTH_RADIUS_M = 6_371_008.8
# Covers the rounding of coordinates and of distances.
SLACK_M = 0.1
TIME = 0
# A cut pays if the cell is this many times as long as the reach, since what is within that goes to both halves.
LEAST_REACHES = 3
# Nor does it pay if a half keeps more than this, as one does when a crowd is within the reach of the cut.
MOST_KEPT = 0.9


def points_of(t: Numbers, lon_e7: Numbers, lat_e7: Numbers) -> Numbers:
    """A row for time, and one for each axis of space."""
    lon, lat = np.radians(lon_e7 / 1e7), np.radians(lat_e7 / 1e7)
    ring = EARTH_RADIUS_M * np.cos(lat)
    return np.stack([t, ring * np.cos(lon), ring * np.sin(lon), EARTH_RADIUS_M * np.sin(lat)])


@dataclass
class Sample:
    points: Numbers
    # How many bytes each point stands for.
    weight: float

    @property
    def size(self) -> float:
        return float(self.points.shape[1] * self.weight)

    def where(self, wanted: NDArray[np.bool_]) -> "Sample":
        return Sample(self.points[:, wanted], self.weight)


@dataclass
class Cell:
    """If it is too large, each side is dealt into blocks, and each pair of blocks is a group."""

    first_group: int
    blocks: tuple[int, int]


@dataclass
class Cut:
    axis: int
    at: float
    low: "Cut | Cell"
    high: "Cut | Cell"


def blocks_for(left: float, right: float, budget: float) -> tuple[int, int]:
    """A side that is small stays whole."""
    right_room = max(budget / 2, budget - left)
    left_room = max(budget / 2, budget - right)
    return max(1, math.ceil(left / left_room)), max(1, math.ceil(right / right_room))


class Cells:
    def __init__(self, left: Sample, right: Sample, reach: list[float], wanted: float, budget: float):
        """`reach` says for each axis how far the right side is widened. Cells are cut down to the `wanted` size."""
        self.leaves: list[Cell] = []
        self.groups = 0
        self.cuts_space = False
        self._reach, self._wanted, self._budget = reach, wanted, budget
        self._root = self._build(left, right)

    def _build(self, left: Sample, right: Sample) -> Cut | Cell:
        chosen = self._choose(left, right) if left.size + right.size > self._wanted else None
        if chosen is None:
            cell = Cell(self.groups, blocks_for(left.size, right.size, self._budget))
            self.leaves.append(cell)
            self.groups += cell.blocks[0] * cell.blocks[1]
            return cell
        axis, at = chosen
        self.cuts_space |= axis != TIME
        low, high = (self._build(*half) for half in self._halves(left, right, axis, at))
        return Cut(axis, at, low, high)

    def _halves(self, left: Sample, right: Sample, axis: int, at: float) -> list[tuple[Sample, Sample]]:
        own, other, reach = left.points[axis], right.points[axis], self._reach[axis]
        return [
            (left.where(own < at), right.where(other - reach < at)),
            (left.where(own >= at), right.where(other + reach >= at)),
        ]

    def _choose(self, left: Sample, right: Sample) -> tuple[int, float] | None:
        """Time is preferred, since the rows of one id and time then stay together."""
        points = np.concatenate([left.points, right.points], axis=1)
        if left.size == 0:
            return None
        least, most = np.quantile(points, [0.05, 0.95], axis=1)
        reaches = (most - least) / np.maximum(self._reach, SLACK_M)
        for axis in sorted(range(4), key=lambda axis: (axis != TIME, -reaches[axis])):
            values, reach = points[axis], self._reach[axis]
            middle = np.median(values)
            middle = middle if middle > values.min() else middle + 1
            # Where the middle is in a crowd, cuts beside it at least part the crowd from the rest.
            for at in (middle, middle - 2 * reach, middle + 2 * reach) if reaches[axis] >= LEAST_REACHES else ():
                larger = max(own.size + other.size for own, other in self._halves(left, right, axis, math.ceil(at)))
                if larger <= MOST_KEPT * (left.size + right.size):
                    return axis, math.ceil(at)
        return None

    def route(self, least: Numbers, most: Numbers) -> Iterator[tuple[Cell, Rows]]:
        """The cells that some boxes touch, each with the numbers of its boxes."""
        open_: list[tuple[Cut | Cell, Rows]] = [(self._root, np.arange(least.shape[1]))]
        while open_:
            node, rows = open_.pop()
            if len(rows) == 0:
                continue
            if isinstance(node, Cell):
                yield node, rows
            else:
                open_.append((node.low, rows[least[node.axis, rows] < node.at]))
                open_.append((node.high, rows[most[node.axis, rows] >= node.at]))
