"""Makes one answer of the rows of several groups."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from .._json import Json
from ._fixes import Fixes, named

LEFT_ITEM = ["leftId", "leftStart", "leftEnd"]
SUMS = ("visits", "trips", "stays", "objects", "duration")


def as_text(name: str) -> Column:
    """The server orders ids by their UTF-16 units."""
    return F.encode(named(name), "UTF-16BE")


def _millimetres(name: str) -> Column:
    return F.round(named(name) * 1000).cast("long")


def _first(rows: DataFrame, keys: list[str], *order: Column) -> DataFrame:
    place = F.row_number().over(Window.partitionBy(*keys).orderBy(*order))
    return rows.withColumn("place", place).where("place = 1").drop("place")


def summed(rows: DataFrame, group_by: list[str]) -> DataFrame:
    """An object is in one group, so even distinct objects add up. A fence is as its first visit found it."""
    keys = [name for name in rows.columns if name in group_by or name == "period"]

    def total(name: str) -> Column:
        if name == "distance":
            return F.sum(_millimetres(name)) / 1000
        return F.sum(name) if name in SUMS else F.min_by(named(name), "beganMs")

    totals = [total(name).alias(name) for name in rows.columns if name not in (*keys, "beganMs")]
    return rows.groupBy(*map(named, keys)).agg(*totals)


def nearest(rows: DataFrame, k: int, is_distinct: bool) -> DataFrame:
    if is_distinct:
        rows = _first(rows, [*LEFT_ITEM, "rightId"], F.col("distance"), F.col("rightStart"))
    order = Window.partitionBy(*LEFT_ITEM).orderBy("distance", as_text("rightId"), "rightStart")
    return rows.withColumn("rank", F.row_number().over(order).cast("long")).where(F.col("rank") <= k)


def matched_or_once(rows: DataFrame) -> DataFrame:
    """Each group says of a left item that it has no pair there."""
    of_item = Window.partitionBy(*LEFT_ITEM).orderBy(F.col("rightId").isNull())
    return (
        rows.withColumn("place", F.row_number().over(of_item)).where("rightId is not null or place = 1").drop("place")
    )


def closest(rows: DataFrame, k: int) -> DataFrame:
    pairs = _first(rows, ["leftId", "rightId"], F.col("microns"), F.col("t")).drop("microns")
    order = Window.partitionBy("leftId").orderBy("distance", as_text("rightId"))
    return pairs.withColumn("rank", F.row_number().over(order).cast("long")).where(F.col("rank") <= k)


def top(rows: DataFrame, k: int, h: int, by: str) -> DataFrame:
    score = {"min": F.min, "max": F.max}.get(by, F.sum)(_millimetres("distance"))
    objects = rows.groupBy("leftId").agg(score.alias("mm"), F.collect_list(F.struct(*rows.columns)).alias("rows"))
    best = objects.where(F.size("rows") == k).orderBy("mm", as_text("leftId")).limit(h)
    return best.select(F.inline("rows"), (F.col("mm") / (1000 * k if by == "avg" else 1000)).alias("score"))


class Summaries:
    """Asks each group for the parts from which some summaries can be put together."""

    def __init__(self, summaries: list[Json], columns: dict[str, str]):
        self._wanted = {self._name(one["fn"], one.get("field")): one for one in summaries}
        self._carried = {name: kind for name, kind in columns.items() if name not in self._wanted}
        needs = {"stddev": "var mean count", "var": "var mean count", "mean": "sum count", "range": "min max"}
        parts = [(fn, one.get("field")) for one in summaries for fn in needs.get(one["fn"], str(one["fn"])).split()]
        self._arbitrary = [str(field) for fn, field in parts if fn == "any"]
        self._parts = list(dict.fromkeys([*parts, *(("any", f"@first {field}") for field in self._arbitrary)]))

    @staticmethod
    def _name(fn: str, field: str | None) -> str:
        return fn if field is None else f"{fn}_{field}"

    @property
    def asked(self) -> list[Json]:
        return [{"fn": fn} if field is None else {"fn": fn, "field": field} for fn, field in self._parts]

    @property
    def columns(self) -> dict[str, str]:
        kinds = {"any": "text", "count": "integer"}
        return self._carried | {self._name(fn, field): kinds.get(fn, "number") for fn, field in self._parts}

    def prepared(self, right: Fixes) -> Fixes:
        """`any` is the value of the first item that has one, so each such fix gets a prop that says where it stands."""
        place = F.concat("id", F.lit("\0"), F.lpad((F.col("t") + 10**14).cast("string"), 16, "0"))
        for at, field in enumerate(self._arbitrary):
            right = right.with_prop(f"first_{at}", f"@first {field}", F.when(right.has(field), place))
        return right

    def merged(self, rows: DataFrame) -> DataFrame:
        of_item = Window.partitionBy(*LEFT_ITEM)
        for fn, field in self._parts:
            if fn == "var":
                count, mean = self._numbers(field, "mean"), named(f"mean_{field}")
                whole = F.try_divide(F.sum(count * mean).over(of_item), F.sum(count).over(of_item))
                squares = F.coalesce(named(f"var_{field}"), F.lit(0)) * (count - 1) + count * (mean - whole) ** 2
                rows = rows.withColumn(f"squares_{field}", squares)
        carried = [F.first(named(name)).alias(name) for name in self._carried if name not in LEFT_ITEM]
        totals = [self._total(one["fn"], one.get("field")).alias(name) for name, one in self._wanted.items()]
        return rows.groupBy(*LEFT_ITEM).agg(*totals, *carried)

    @staticmethod
    def _numbers(field: str | None, beside: str) -> Column:
        return F.when(named(f"{beside}_{field}").isNotNull(), named(f"count_{field}"))

    def _total(self, fn: str, field: str | None) -> Column:
        def part(name: str) -> Column:
            return named(self._name(name, field))

        if fn in ("var", "stddev"):
            variance = F.try_divide(F.sum(part("squares")), F.sum(self._numbers(field, "mean")) - 1)
            return variance if fn == "var" else F.sqrt(variance)
        if fn == "mean":
            return F.try_divide(F.sum(part("sum")), F.sum(self._numbers(field, "sum")))
        if fn == "range":
            return F.max(part("max")) - F.min(part("min"))
        if fn == "any":
            first = F.when(part("any").isNotNull(), as_text(f"any_@first {field}"))
            return F.coalesce(F.min_by(part("any"), first), F.min(part("any")))
        return {"min": F.min, "max": F.max}.get(fn, F.sum)(part(fn))


def ordered(rows: DataFrame, query: Json) -> DataFrame:
    """`orderBy` and `limit`. Ties keep the order that a server gives its rows in."""

    def key(name: str) -> Column:
        if name == "duration" and name not in rows.columns:
            return F.unix_millis("end") - F.unix_millis("start")
        if name not in rows.columns:
            return F.lit(None).cast("int")
        return as_text(name) if dict(rows.dtypes)[name] == "string" else named(name)

    given = query.get("orderBy", [])
    fields = [given] if isinstance(given, str) else given
    order = [key(name[1:]).desc_nulls_last() if name[0] == "-" else key(name).asc_nulls_last() for name in fields]
    if "direction" in rows.columns:
        order += [
            F.col("direction"),
            *(F.when(F.col("direction") == "right", key(n)) for n in ("rightId", "rightStart", "rank")),
        ]
    props = [name for name in query.get("groupBy", []) if name.startswith("featureProps.")]
    order += [key(name) for name in ("score", "id", "leftId", "leftStart", "start", "feature") if name in rows.columns]
    order += [key(name).asc_nulls_last() for name in props]
    order += [key(name) for name in ("period", "rank", "rightId", "rightStart") if name in rows.columns]
    rows = rows.orderBy(*order)
    return rows.limit(query["limit"]) if "limit" in query else rows
