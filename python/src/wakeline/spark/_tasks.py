"""What runs on an executor: the groups of a Spark partition go through the engine, one after another."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import Broadcast

from .._json import Json
from .._tables import to_ipc
from ._engine import Engine

LEFT, RIGHT = 0, 1
ROWS_PER_WRITE = 1 << 16

# Spark keeps its Python workers, so the next task of a query finds the layers indexed.
_idle: dict[str, Engine] = {}


@dataclass
class Task:
    token: str
    setup: "Broadcast[bytes]"
    order: Json
    # For each side: its columns in the shuffled rows, and their names for the engine.
    names: dict[int, dict[str, str]]
    schema: pa.Schema

    def __call__(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        engine, current = None, None
        try:
            for group, side, rows in _runs(batches):
                engine = engine or self._take_engine()
                if group != current:
                    yield from self._answer(engine) if current is not None else ()
                    engine.send(b"Q", self.order)
                    current = group
                if side in self.names:
                    engine.send(b"l" if side == LEFT else b"r", _encoded(rows, self.names[side]))
            if engine:
                yield from self._answer(engine)
                _idle[self.token], engine = engine, None
        finally:
            if engine:
                engine.close()

    def _take_engine(self) -> Engine:
        engine = _idle.pop(self.token, None)
        while _idle:
            _idle.popitem()[1].close()
        return engine if engine and engine.is_alive else Engine(self.setup.value)

    def _answer(self, engine: Engine) -> Iterator[pa.RecordBatch]:
        for batch in engine.answer():
            columns = [column.cast(field.type) for column, field in zip(batch.columns, self.schema, strict=True)]
            yield pa.RecordBatch.from_arrays(columns, schema=self.schema)


def _runs(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, int, pa.Table]]:
    """Rows come sorted by `lot`, which is twice the group plus the side."""
    held: list[pa.RecordBatch] = []
    lot, count = 0, 0
    for batch in batches:
        lots = batch.column("lot").to_numpy()
        starts = np.flatnonzero(np.diff(lots, prepend=-1)).tolist()
        for start, end in zip(starts, [*starts[1:], len(lots)], strict=False):
            if held and (lots[start] != lot or count >= ROWS_PER_WRITE):
                yield lot >> 1, lot & 1, pa.Table.from_batches(held)
                held, count = [], 0
            held.append(batch.slice(start, end - start))
            lot, count = int(lots[start]), count + end - start
    if held:
        yield lot >> 1, lot & 1, pa.Table.from_batches(held)


def _encoded(rows: pa.Table, names: dict[str, str]) -> bytes:
    def convert(name: str) -> Any:
        column = rows.column(name).combine_chunks()
        if name == "id":
            return column.dictionary_encode()
        is_field = not names[name].startswith("props.")
        return pc.fill_null(column.cast(pa.float64()), float("nan")) if is_field else column

    return to_ipc(pa.table({names[name]: convert(name) for name in names}))
