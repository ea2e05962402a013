import json
import re
from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any

Json = dict[str, Any]


def plain(value: Any) -> Any:
    """What stands in JSON for a value that JSON has no type for."""
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, timedelta):
        return round(value.total_seconds() * 1000)
    if hasattr(value, "__geo_interface__"):
        return value.__geo_interface__
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, set | frozenset | range):
        return list(value)
    raise TypeError(f"a {type(value).__name__} cannot be sent as JSON")


def dumps(value: Any) -> str:
    return json.dumps(value, default=plain, allow_nan=False, separators=(",", ":"))


def merged(given: Mapping[str, Any] | None, keywords: Mapping[str, Any]) -> Json:
    """A definition with keywords added under the API's names: `max_gap` is `maxGap`, and `from_` is `from`."""
    named = {re.sub(r"_(.?)", lambda letter: letter[1].upper(), key): value for key, value in keywords.items()}
    return {**(given or {}), **named}
