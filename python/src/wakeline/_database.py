import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import httpx
import pyarrow as pa

from . import _streams
from ._errors import WakelineError, WakelineWarning
from ._json import Json, dumps, merged
from ._link import Link, Token, path_of
from ._tables import in_wgs84
from ._writes import bodies, with_row_numbers

ERRORS_KEPT = 100

Id = str | int
Definition = Mapping[str, Any] | None


def connect(
    url: str | Sequence[str] = "http://127.0.0.1:7420",
    token: Token = None,
    patience: float = 30,
    timeout: float | None = None,
) -> "Database":
    """A server, a primary and its replicas, or a cluster's nodes. A call waits `patience` seconds for one to answer.

    With a `timeout`, a server that takes a request and then says nothing for so many seconds counts as down.
    """
    return Database(Link([url] if isinstance(url, str) else url, token, patience, timeout))


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, WakelineWarning, stacklevel=3)


class Database:
    """The methods of the TypeScript SDK. A definition is a dict with the API's keys, or keywords in snake case."""

    def __init__(self, link: Link):
        self._link = link

    def close(self) -> None:
        self._link.close()

    def __enter__(self) -> "Database":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def ingest(self, fleet: str, fixes: Any, **options: Any) -> Json:
        """Writes a DataFrame, an Arrow table, a fix or a list of them. The options are those of a file's import."""
        path, parameters = path_of("fleets", fleet, "fixes"), merged(None, options)
        total: Json = {"accepted": 0, "duplicates": 0, "late": 0, "rejected": 0, "errors": []}
        columns, refusal = parameters.get("columns") or "", None
        if isinstance(columns, Mapping):
            columns = ",".join(f"{field}:{name}" for field, name in columns.items())
        parameters["columns"] = with_row_numbers(columns) or None
        for start, body in bodies(fixes, columns):
            try:
                part = self._call("POST", path, parameters, body, is_repeatable=True)
            except WakelineError as error:
                if "rejected" not in error.details:
                    raise
                # One part with nothing usable must not stop the others.
                refusal = refusal or error
                first = {"index": 0, "code": error.details["reason"], "message": error.message}
                part = {"rejected": error.details["rejected"], "errors": [first]}
            for key in ("accepted", "duplicates", "late", "rejected"):
                total[key] += part.get(key, 0)
            total["errors"] += [{**error, "index": start + error.get("index", 0)} for error in part["errors"]]
            total |= {key: part[key] for key in ("columns", "warnings") if key in part}
        if refusal and total["accepted"] + total["duplicates"] == 0:
            raise refusal
        _warn(total.get("warnings", ()))
        return {**total, "errors": total["errors"][:ERRORS_KEPT]}

    def query(self, query: Definition = None, **keys: Any) -> pa.Table:
        """The rows as a table, which `.to_pandas()` and `wakeline.to_geopandas` take further."""
        with self._query(merged(query, keys), "arrow") as response:
            table = pa.ipc.open_stream(response.read()).read_all()
            _warn(json.loads(response.headers.get("wakeline-warnings", "[]")))
            return table

    def stream(self, query: Definition = None, **keys: Any) -> Iterator[Json]:
        """The rows one at a time, fetched only as fast as they are read."""
        with self._query(merged(query, keys), "ndjson") as response:
            _warn(json.loads(response.headers.get("wakeline-warnings", "[]")))
            yield from map(json.loads, _lines(response))

    def subscribe(self, watch: str, after: str | None = None) -> _streams.Subscription:
        """Events from now on, or after a cursor, or from "start". It is in place once this returns."""
        return _streams.Subscription(self._link, watch, after)

    def follow(self, query: Definition = None, every: Any = 250, **keys: Any) -> Iterator[Json]:
        """Updates of `reset`, `set` and `gone`, which keep up with what `positions` would give."""
        return _streams.follow(self._link, merged(query, keys), every)

    def put_fleet(self, fleet: str, settings: Definition = None, **keys: Any) -> Json:
        return self._send("PUT", path_of("fleets", fleet), merged(settings, keys))

    def set_props(self, fleet: str, id: Id, props: Mapping[str, Any]) -> None:
        self._send("PATCH", path_of("fleets", fleet, "objects", id), {"props": props})

    def put_features(self, layer: str, features: Any, **options: Any) -> Json:
        """Writes GeoJSON, a list of features, or a GeoDataFrame, whose index gives the ids."""
        if hasattr(features, "iloc"):
            features = json.loads(in_wgs84(features).to_json(default=str))
        body = dumps(features).encode()
        result = self._call("POST", path_of("layers", layer, "features"), merged(None, options), body)
        _warn(result.get("warnings", ()))
        return result

    def get_features(self, layer: str, **options: Any) -> Json:
        # A URL cannot hold an empty list, and without one it would ask for all.
        if options.get("features") in ([], ()):
            return {"type": "FeatureCollection", "features": []}
        return self._call("GET", path_of("layers", layer, "features"), merged(None, options))

    def delete_feature(self, layer: str, id: Id, **options: Any) -> None:
        self._call("DELETE", path_of("layers", layer, "features", id), merged(None, options))

    def put_watch(self, name: str, watch: Definition = None, **keys: Any) -> Json:
        return self._send("PUT", path_of("watches", name), merged(watch, keys))

    def update_watch(self, name: str, patch: Definition = None, **keys: Any) -> None:
        self._send("PATCH", path_of("watches", name), merged(patch, keys))

    def get_events(self, watch: str, after: str | None = None, limit: int | None = None) -> Json:
        return self._call("GET", path_of("watches", watch, "events"), {"after": after, "limit": limit})

    def put_sink(self, name: str, sink: Definition = None, **keys: Any) -> Json:
        return self._send("PUT", path_of("sinks", name), merged(sink, keys))

    def list_fleets(self) -> list[Json]:
        return self._list("fleets")

    def list_layers(self) -> list[Json]:
        return self._list("layers")

    def list_watches(self) -> list[Json]:
        return self._list("watches")

    def list_sinks(self) -> list[Json]:
        return self._list("sinks")

    def delete_fleet(self, fleet: str) -> None:
        self._call("DELETE", path_of("fleets", fleet))

    def delete_layer(self, layer: str) -> None:
        self._call("DELETE", path_of("layers", layer))

    def delete_watch(self, name: str) -> None:
        self._call("DELETE", path_of("watches", name))

    def delete_sink(self, name: str) -> None:
        self._call("DELETE", path_of("sinks", name))

    def promote(self) -> Json:
        """Makes a replica the primary."""
        if self._link.count > 2:
            raise WakelineError("bad_request", "this could promote any replica; connect to the chosen one alone")
        return self._call("POST", path_of("promote"))

    def delete_object(self, fleet: str, id: Id) -> None:
        self._call("DELETE", path_of("fleets", fleet, "objects", id))

    def delete_fixes(self, fleet: str, id: Id, window: Definition = None, **keys: Any) -> None:
        """The window has `from_`, `to` or both."""
        self._call("DELETE", path_of("fleets", fleet, "objects", id, "fixes"), merged(window, keys))

    def _query(self, query: Json, form: str) -> Any:
        return self._link.request("POST", "/v1/query", {"format": form}, dumps(query).encode(), is_repeatable=True)

    def _list(self, kind: str) -> list[Json]:
        return list(self._call("GET", path_of(kind))["rows"])

    def _send(self, method: str, path: str, body: Json) -> Json:
        return self._call(method, path, None, dumps(body).encode())

    def _call(
        self,
        method: str,
        path: str,
        parameters: Definition = None,
        body: bytes | None = None,
        is_repeatable: bool = False,
    ) -> Json:
        with self._link.request(method, path, parameters or {}, body, is_repeatable or method == "GET") as response:
            answer: Json = json.loads(response.read())
            return answer


def _lines(response: httpx.Response) -> Iterator[bytes]:
    """Only a line feed ends a row, whereas httpx also splits at the separators that a text may hold."""
    pending = b""
    for chunk in response.iter_bytes():
        *lines, pending = (pending + chunk).split(b"\n")
        yield from lines
