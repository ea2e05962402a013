"""A user's DataFrame as fixes: `id`, `t` in epoch milliseconds, `lonE7`, `latE7`, and what else is read."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from .._errors import WakelineError
from .._json import Json

FIX_BYTES = 64
PROP_BYTES = 32
# A greater value, or a negative one, is stored as unknown.
MOST_MOTION = {"speed": 2e7, "heading": 360}
SIDES = ("left", "right")


def named(name: str) -> Column:
    """A dot in a name is no path."""
    return F.col("`" + name.replace("`", "``") + "`")


def integers(values: list[int]) -> Column:
    """A constant array. As a list, each value would take a call to the JVM."""
    return F.split(F.lit(",".join(map(str, values))), ",").cast("array<int>")


def flattened(frame: DataFrame) -> DataFrame:
    """The members of a struct called `props` are props."""
    kind = frame.schema["props"].dataType if "props" in frame.columns else None
    if not isinstance(kind, T.StructType):
        return frame
    return frame.withColumns({f"props.{name}": F.col("props")[name] for name in kind.names}).drop("props")


def examples_of(frame: DataFrame) -> Json:
    """A value of each column's type. Columns of other types than a prop can have are left out."""

    def example(kind: T.DataType) -> Any:
        if isinstance(kind, T.BooleanType):
            return True
        if isinstance(kind, T.NumericType):
            return 1 if isinstance(kind, T.IntegralType) else 0.5
        return "text" if isinstance(kind, T.StringType | T.TimestampType | T.TimestampNTZType | T.DateType) else None

    found = {field.name: example(field.dataType) for field in frame.schema}
    return {name: value for name, value in found.items() if value is not None}


def check_time(frame: DataFrame, name: str) -> None:
    kind = frame.schema[name].dataType
    if not isinstance(kind, T.TimestampType | T.TimestampNTZType | T.NumericType):
        raise WakelineError("bad_request", f'the column "{name}" is of {kind.simpleString()}; cast it to a timestamp')


def _epoch_ms(frame: DataFrame, name: str) -> Column:
    """An epoch's unit is told from its size, as the server tells it. A timestamp without a zone is in UTC."""
    column, kind = named(name), frame.schema[name].dataType
    if isinstance(kind, T.TimestampType):
        return F.unix_millis(column)
    if isinstance(kind, T.TimestampNTZType):
        # Spark's functions of timestamps would go through the session's zone, which skips an hour in spring.
        return F.floor((column - F.expr("timestamp_ntz '1970-01-01'")).cast("decimal(20,6)") * 1000).cast("long")
    value = column.cast("double")
    size = F.abs(value)
    scaled = F.when(size < 1e11, value * 1000 + 0.5).when(size < 1e14, value + 0.5).when(size < 1e17, value / 1000)
    return F.floor(scaled.when(size < 1e20, F.floor(value / 1000 + 0.5) / 1000))


def _id(frame: DataFrame, name: str) -> Column:
    text = named(name).cast("string")
    if not isinstance(frame.schema[name].dataType, T.FractionalType):
        return text
    whole = named(name).try_cast("long")
    return F.when(whole == named(name), whole.cast("string")).when(~F.isnan(named(name)), text)


def _prop(frame: DataFrame, name: str) -> Column:
    kind = frame.schema[name].dataType
    return named(name).cast(
        "double" if isinstance(kind, T.NumericType) else "boolean" if isinstance(kind, T.BooleanType) else "string"
    )


def _in_e7(degrees: Column) -> Column:
    """Rounded as the server does it."""
    return F.floor(degrees * 1e7 + 0.5).try_cast("int")


def _within(frame: DataFrame, name: str, start: int | None, end: int | None) -> DataFrame:
    """Only a test of the column itself lets Spark skip files and row groups."""
    kind = frame.schema[name].dataType
    if not isinstance(kind, T.TimestampType):
        return frame
    frame = frame if start is None else frame.where(named(name) >= F.timestamp_millis(F.lit(start)))
    return frame if end is None else frame.where(named(name) < F.timestamp_millis(F.lit(end)))


@dataclass(frozen=True)
class Fixes:
    # With the rows that are no fixes, since finding those takes every column, and a sample may need only one.
    rough: DataFrame
    # The name of each column for the engine.
    names: dict[str, str]

    @staticmethod
    def of(frame: DataFrame, fleet: Json, start: int | None, end: int | None) -> "Fixes":
        """From `start` on and before `end`. A row is no fix if a server would reject its id, time or place."""
        fields = fleet["fields"]
        motion = [field for field in MOST_MOTION if field in fields]
        props = {f"prop_{at}": prop for at, prop in enumerate(fleet["props"])}
        id, t = _id(frame, fields["id"]), _epoch_ms(frame, fields["t"])
        lon, lat = (named(fields[field]).try_cast("double") for field in ("lon", "lat"))
        is_placed = (F.abs(lon) <= 180) & (F.abs(lat) <= 90) & ((lon != 0) | (lat != 0))
        rough = _within(frame, fields["t"], start, end).select(
            id.alias("id"),
            t.alias("t"),
            _in_e7(lon).alias("lonE7"),
            _in_e7(lat).alias("latE7"),
            *(named(fields[field]).try_cast("double").alias(field) for field in motion),
            *(_prop(frame, fleet["props"][prop]).alias(column) for column, prop in props.items()),
            ((id != "") & t.between(*fleet["times"]) & is_placed).alias("is_fix"),
        )
        rough = rough if start is None else rough.where(F.col("t") >= start)
        rough = rough if end is None else rough.where(F.col("t") < end)
        names = {name: name for name in ("id", "t", "lonE7", "latE7", *motion)}
        return Fixes(rough, names | {column: f"props.{prop}" for column, prop in props.items()})

    @cached_property
    def frame(self) -> DataFrame:
        return self.rough.where("is_fix").drop("is_fix") if "is_fix" in self.rough.columns else self.rough

    @property
    def bytes_each(self) -> int:
        return FIX_BYTES + PROP_BYTES * (len(self.names) - 4)

    def where(self, condition: Column) -> "Fixes":
        return Fixes(self.rough.where(condition), self.names)

    def sifted(self, shift: int, stride: int, words: list[int]) -> "Fixes":
        """Only those that pass the engine's sieve."""
        column, row = (F.shiftright(name, shift).cast("long") for name in ("lonE7", "latE7"))
        bit = F.pmod(column * stride + row, F.lit(32 * len(words))).cast("int")
        return self.where(F.getbit(integers(words)[F.shiftright(bit, 5)], bit.bitwiseAND(31)) == 1)

    def with_prop(self, column: str, prop: str, value: Column) -> "Fixes":
        return Fixes(self.frame.withColumn(column, value), self.names | {column: f"props.{prop}"})

    def has(self, field: str) -> Column:
        """Whether the engine will find a value in a fix. Of a field without a column, that cannot be told here."""
        if field in MOST_MOTION and field in self.names:
            return F.col(field).between(0, MOST_MOTION[field])
        wanted = (field, f"props.{field}") if "props." in field else (f"props.{field}",)
        column = next((column for column, name in self.names.items() if name in wanted), None)
        if column is None:
            return F.lit(True)
        is_number = isinstance(self.rough.schema[column].dataType, T.DoubleType)
        return F.abs(column) < math.inf if is_number else F.col(column).isNotNull()

    def distinct(self) -> "Fixes":
        """Keeps the same one of the rows of an id and a time whenever it is computed, as a retry needs."""
        rest = [name for name in self.frame.columns if name not in ("id", "t")]
        kept = self.frame.groupBy("id", "t").agg(F.min(F.struct(*rest)).alias("rest"))
        return Fixes(kept.select("id", "t", "rest.*"), self.names)
