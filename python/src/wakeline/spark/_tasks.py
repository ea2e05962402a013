"""What runs on an executor: the groups of a Spark partition go through the engine, one after another."""

import socket
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import pyarrow as pa
from pyspark import Broadcast

from .._json import Json
from ._engine import Engine, Layers, lent_engine

LEFT, RIGHT = 0, 1


class Parcel(NamedTuple):
    lot: int
    day: int
    # Without any, it only calls its group into being.
    fixes: pa.Buffer | None


@dataclass
class Task:
    digest: bytes
    layers: "Broadcast[Layers]"
    order: Json
    schema: pa.Schema
    # So many bytes of parcels are packed together, where a lot comes day by day.
    packed_bytes: int

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        parcels = (
            Parcel(lot.as_py(), day.as_py(), fixes.as_buffer())
            for batch in batches
            for lot, day, fixes in zip(*batch.columns, strict=True)
        )
        for _, group in groupby(parcels, lambda parcel: parcel.lot >> 1):
            with lent_engine(self.digest, lambda: self.layers.value, f"the executor {socket.gethostname()}") as engine:
                for lot, of_lot in groupby(group, lambda parcel: parcel.lot):
                    self._send(engine, lot & 1, of_lot)
                for batch in engine.answer(self.order):
                    yield batch.cast(self.schema)

    def _send(self, engine: Engine, side: int, parcels: Iterable[Parcel]) -> None:
        unpacked = 0
        for _, of_day in groupby(parcels, lambda parcel: parcel.day):
            if unpacked >= self.packed_bytes:
                engine.send(b"L" if side == LEFT else b"R", b"")
                unpacked = 0
            for fixes in (parcel.fixes for parcel in of_day if parcel.fixes is not None):
                engine.send(b"l" if side == LEFT else b"r", fixes)
                unpacked += len(fixes)
