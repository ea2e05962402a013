"""Fixes as the bodies of writes, any of which can be sent again without being stored twice."""

import re
from collections.abc import Iterator, Mapping
from datetime import datetime, timezone
from typing import Any

import pyarrow as pa

from ._json import dumps
from ._tables import is_table, to_arrow, to_ipc

ROWS_PER_WRITE = 50_000
BYTES_PER_WRITE = 32 << 20
# Those that the server knows.
TIME_NAMES = frozenset(
    """t timestamp datetime basedatetime fixtime gpstime recordedat recordedattime eventtime timestamputc datetimeutc
    timeutc utc isotime time ts tst epoch unixtime timestampms devicetime positiontime createdat date""".split()  # noqa: SIM905
)
# The server would count the rows of each write from 1, so they are numbered here, in a column of this name.
ROW_NUMBER = "row number"


def with_row_numbers(columns: str) -> str:
    return re.sub(r"(?<=[:=])\s*@row\b", ROW_NUMBER, columns)


def bodies(fixes: Any, columns: str) -> Iterator[tuple[int, bytes]]:
    """Each with the index of its first fix."""
    is_numbered = with_row_numbers(columns) != columns
    if is_table(fixes):
        table = to_arrow(fixes)
        if is_numbered:
            table = table.drop_columns([ROW_NUMBER]) if ROW_NUMBER in table.column_names else table
            table = table.append_column(ROW_NUMBER, pa.array(range(1, table.num_rows + 1)))
        rows = max(1, min(ROWS_PER_WRITE, BYTES_PER_WRITE * table.num_rows // max(1, table.nbytes)))
        for start in range(0, table.num_rows, rows):
            yield start, to_ipc(table.slice(start, rows))
        return
    records = [fixes] if isinstance(fixes, Mapping) else list(fixes)
    if is_numbered:
        records = [{**fix, ROW_NUMBER: number} for number, fix in enumerate(records, 1)]
    if not any(_is_time(re.split("[:=]", pair)[0]) for pair in columns.split(",")):
        now = datetime.now(timezone.utc).isoformat()
        records = [_stamped(fix, now) for fix in records]
    for start in range(0, len(records), ROWS_PER_WRITE):
        yield start, dumps(records[start : start + ROWS_PER_WRITE]).encode()


def _is_time(name: object) -> bool:
    """The server overlooks a unit in brackets, and knows a path by its last part too."""
    bare = re.sub(r"[(\[][^()\[\]]*[)\]]\s*$", "", str(name).lower())
    return any(re.sub(r"[\W_]", "", part) in TIME_NAMES for part in (bare, bare.rsplit(".", 1)[-1]))


def _has_time(value: Any, depth: int = 0) -> bool:
    if isinstance(value, list):
        return any(_has_time(member, depth) for member in value)
    return isinstance(value, Mapping) and any(
        _is_time(key) or (key != "props" and depth < 3 and _has_time(member, depth + 1))
        for key, member in value.items()
    )


def _stamped(fix: Any, now: str) -> Any:
    if not isinstance(fix, Mapping) or "t" in fix or _has_time(fix):
        return fix
    if fix.get("type") == "Feature":
        return {**fix, "properties": {**(fix.get("properties") or {}), "t": now}}
    return {**fix, "t": now}
