"""Fixes cross the shuffle as parcels: Arrow streams of many fixes each, which Spark moves without looking inside.

A parcel's `lot` is twice its group plus its side. Its `day` is 0, unless its lot is cut into days.
"""

import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyspark.sql import DataFrame
from pyspark.sql.pandas.types import from_arrow_schema

from .._tables import to_ipc
from ._cells import Numbers, Rows
from ._fixes import Fixes

SCHEMA = pa.schema({"lot": pa.int64(), "day": pa.int64(), "fixes": pa.binary()})
# A task deals this much of its input at once, which stays in the cache, or more if its parcels would be tiny.
LEAST_HAND_BYTES = 16 * 2**20
HAND_BYTES_PER_GROUP = 32 * 2**10
BATCH_BYTES = 4 * 2**20


class Hand:
    """The rows that are dealt at once."""

    def __init__(self, batches: list[pa.RecordBatch]):
        self._batch = pa.Table.from_batches(batches).combine_chunks().to_batches()[0]
        self._ids = self._batch.column("id").dictionary_encode()
        self.count: int = self._batch.num_rows

    def numbers(self, name: str) -> Numbers:
        """With NaN for null."""
        return np.asarray(self._batch.column(name).to_numpy(zero_copy_only=False), dtype=np.float64)

    def by_object(self, value_of: Callable[[str], int]) -> NDArray[np.int64]:
        """For each row, the value of its id."""
        ids = self._ids.dictionary.to_pylist()
        codes: NDArray[np.int32] = self._ids.indices.to_numpy()
        return np.fromiter(map(value_of, ids), np.int64, len(ids))[codes]

    @cached_property
    def object_hashes(self) -> NDArray[np.uint32]:
        """The same in every process, which Python's own hash is not."""
        return _mixed(self.by_object(lambda id: zlib.crc32(id.encode())))

    @cached_property
    def fix_hashes(self) -> NDArray[np.uint32]:
        return _mixed(self._batch.column("t").to_numpy() + self.object_hashes)

    def parcel(self, rows: Rows, names: dict[str, str]) -> bytes:
        """As narrow as its numbers allow, since Spark copies every byte several times."""
        codes = self._ids.indices.take(rows).dictionary_encode()
        ids = self._ids.dictionary.take(codes.dictionary)
        owners = codes.indices.cast(pa.int16(), safe=False) if len(ids) < 2**15 else codes.indices
        t = self._batch.column("t").to_numpy()[rows]
        base_ms = int(t.min())
        t -= base_ms
        columns = {
            "id": pa.DictionaryArray.from_arrays(owners, ids, safe=False),
            "t": t.astype(np.uint32 if t.max() < 2**32 else np.float64),
        }
        for name, known_as in names.items():
            if name not in columns:
                values = self._batch.column(name).take(rows)
                columns[known_as] = values.fill_null(float("nan")) if name in ("speed", "heading") else values
        return to_ipc(pa.table(columns, metadata={"baseMs": str(base_ms)}))


def _mixed(values: NDArray[np.int64]) -> NDArray[np.uint32]:
    return (values.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)).astype(np.uint32)


class Routed(NamedTuple):
    rows: Rows
    lots: list[int]
    day: int = 0


Router = Callable[[Hand], Iterator[Routed]]
Item = TypeVar("Item")


def _gathered(items: Iterable[Item], size_of: Callable[[Item], int], least: float) -> Iterator[list[Item]]:
    held: list[Item] = []
    size = 0
    for item in items:
        held.append(item)
        size += size_of(item)
        if size >= least:
            yield held
            held, size = [], 0
    if held:
        yield held


@dataclass
class Deal:
    """One reading of some fixes, for one side or for both."""

    fixes: Fixes
    routers: list[Router]

    def parcels(self, groups: int, budget: int) -> DataFrame:
        names, routers = self.fixes.names, self.routers
        hand_bytes = max(LEAST_HAND_BYTES, min(groups * HAND_BYTES_PER_GROUP, budget / 2))

        def each(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, int, bytes]]:
            for hand in map(Hand, _gathered(filter(len, batches), lambda batch: int(batch.nbytes), hand_bytes)):
                for rows, lots, day in (routed for router in routers for routed in router(hand)):
                    parcel = hand.parcel(rows, names)
                    yield from ((lot, day, parcel) for lot in lots)

        def deal(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            for parcels in _gathered(each(batches), lambda parcel: len(parcel[2]), BATCH_BYTES):
                yield pa.record_batch(list(zip(*parcels, strict=True)), schema=SCHEMA)

        return self.fixes.frame.mapInArrow(deal, from_arrow_schema(SCHEMA))
