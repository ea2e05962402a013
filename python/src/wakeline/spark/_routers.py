"""Deals fixes into groups, so that any two items that may pair meet in exactly one."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ._cells import TIME, Cells, Numbers, Rows, points_of
from ._parcels import Hand, Routed, Router
from ._survey import Survey
from ._tasks import LEFT

DAY_MS = 86_400_000


@dataclass
class Blocks:
    """Fixes, or whole objects, by a hash. Objects that are too large to leave to chance are `placed`."""

    shared: int
    keeps_objects: bool
    placed: dict[str, int] = field(default_factory=dict)
    # So many blocks follow the shared ones, each with one heavy object.
    heavy: int = 0

    @staticmethod
    def of_objects(survey: Survey, count: int) -> "Blocks":
        """An object that would take half a block has its own. Other large ones go to the emptiest, largest first."""
        points = max(1, survey.objects.total())
        large = [(id, own) for id, own in survey.objects.most_common() if count > 1 and own > points / count / 16]
        heavy = {id: own for id, own in large if own > points / count / 2}
        shared = max(1, math.ceil(count * (points - sum(heavy.values())) / points))
        placed = {id: shared + at for at, id in enumerate(heavy)}
        loads = [(0, block) for block in range(shared)]
        for id, own in large[len(heavy) :]:
            load, placed[id] = loads[0]
            heapq.heapreplace(loads, (load + own, placed[id]))
        return Blocks(shared, True, placed, len(heavy))

    @property
    def count(self) -> int:
        return self.shared + self.heavy

    def split(self, hand: Hand, rows: Rows) -> Iterator[tuple[int, Rows]]:
        """The blocks that some rows fall in, each with its rows."""
        if self.count == 1:
            yield 0, rows
            return
        numbers: NDArray[np.integer] = (hand.object_hashes if self.keeps_objects else hand.fix_hashes)[rows]
        numbers = numbers % self.shared
        if self.placed:
            places = hand.by_object(lambda id: self.placed.get(id, -1))[rows]
            numbers = np.where(places < 0, numbers, places)
        # NumPy sorts narrow integers by radix.
        yield from _by_key(rows, numbers.astype(np.min_scalar_type(self.count)))


def _by_key(rows: Rows, keys: NDArray[np.integer]) -> Iterator[tuple[int, Rows]]:
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    starts = np.flatnonzero(keys[1:] != keys[:-1]) + 1
    return zip(keys[np.append(0, starts)].tolist(), np.split(rows[order], starts), strict=True)


def _lots(first_group: int, counts: tuple[int, int], side: int, block: int) -> list[int]:
    """A block meets each of the other side."""
    pairs = ((block, other) if side == LEFT else (other, block) for other in range(counts[1 - side]))
    return [2 * (first_group + left * counts[1] + right) + side for left, right in pairs]


def in_blocks(side: int, own: Blocks, counts: tuple[int, int]) -> Router:
    def route(hand: Hand) -> Iterator[Routed]:
        for block, rows in own.split(hand, np.arange(hand.count)):
            lots = _lots(0, counts, side, block)
            if block < own.shared:
                yield Routed(rows, lots)
                continue
            # A heavy object may outgrow the budget, so it comes day by day, and the engine packs the days that it has.
            days = (hand.numbers("t")[rows] // DAY_MS).astype(np.int64)
            yield from (Routed(of_day, lots, day) for day, of_day in _by_key(rows, days))

    return route


@dataclass
class Spread:
    """How far from its own time and place a fix is needed. A text names the column that has each fix's own value."""

    before_ms: float | str = 0
    after_ms: float | str = 0
    metres: float | str = 0
    # Leaves out the cell that the fix is in.
    is_abroad: bool = False


def in_cells(side: int, cells: Cells, spread: Spread, keeps_objects: bool = False) -> Router:
    def route(hand: Hand) -> Iterator[Routed]:
        def value(given: float | str) -> float | Numbers:
            return hand.numbers(given) if isinstance(given, str) else given

        t = hand.numbers("t")
        points = points_of(t, hand.numbers("lonE7"), hand.numbers("latE7")) if cells.cuts_space else t[np.newaxis]
        least, most = points - value(spread.metres), points + value(spread.metres)
        least[TIME], most[TIME] = t - value(spread.before_ms), t + value(spread.after_ms)
        homes = np.full(hand.count, -1)
        for cell, rows in cells.route(points, points) if spread.is_abroad else ():
            homes[rows] = cell.first_group
        for cell, touching in cells.route(least, most):
            wanted = touching[homes[touching] != cell.first_group] if spread.is_abroad else touching
            for block, rows in Blocks(cell.blocks[side], keeps_objects).split(hand, wanted) if len(wanted) else ():
                yield Routed(rows, _lots(cell.first_group, cell.blocks, side, block))

    return route
