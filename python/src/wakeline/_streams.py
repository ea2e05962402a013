import json
import threading
import time
from collections.abc import Iterator
from typing import Any

from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.sync.client import ClientConnection, connect

from ._errors import WakelineError, error_of, unavailable
from ._json import Json, dumps
from ._link import Link, pause_s

# How many frames of events the server may send ahead of the reader.
CREDIT = 8


class _Flow:
    """One request with many answers, on a socket of its own, which is made again for as long as it takes."""

    def __init__(self, link: Link, request: Json):
        self.request = request
        self._link = link
        # A socket that ends says nothing of where the link's other requests should go.
        self._at = link.at
        self._closed = threading.Event()
        self._socket: ClientConnection | None = None
        self._owed = 0

    def begin(self) -> Json:
        """Gives the request's result, from the first server that answers within the link's patience."""
        deadline, failures = time.monotonic() + self._link.patience_s, 0
        while True:
            try:
                return self._open()
            except WakelineError as error:
                self._hang_up()
                if not error.retryable or time.monotonic() >= deadline:
                    raise
            self._at += 1
            time.sleep(pause_s(failures))
            failures += 1

    def _open(self) -> Json:
        url = "ws" + self._link.url_at(self._at)[4:] + "/v1/ws"
        try:
            opening = connect(url, additional_headers=self._link.headers(), max_size=None, ping_interval=5)
            self._socket = opening.__enter__()
            self._socket.send(dumps({"id": 1, **self.request}))
            self._owed = 0
            result: Json = self._receive()["result"]
            return result
        except InvalidStatus as refusal:
            body = bytes(refusal.response.body or b"")
            is_ours = body.startswith(b'{"error":{')
            raise (error_of(json.loads(body)["error"]) if is_ours else unavailable(str(refusal))) from None
        except (OSError, WebSocketException) as cause:
            raise unavailable(f"cannot reach {url}: {cause}; is the server running?") from cause

    def next(self) -> Json | None:
        """Nothing once it is closed."""
        failures = 0
        while not self._closed.is_set():
            try:
                if self._socket is None:
                    self._open()
                frame = self._receive()
                self._owed = 1
                return frame
            except (OSError, WebSocketException, WakelineError) as error:
                self._hang_up()
                if isinstance(error, WakelineError) and not error.retryable and not self._closed.is_set():
                    raise
                self._at += 1
                self._closed.wait(pause_s(failures))
                failures += 1
        return None

    def close(self) -> None:
        self._closed.set()
        self._hang_up()

    def _receive(self) -> Json:
        socket = self._socket
        if socket is None:
            raise unavailable("the socket is closed")
        # Credit is given only when the reader comes back, so that a slow one gets fresh updates and never a queue.
        if self._owed:
            socket.send(dumps({"op": "credit", "target": 1, "credit": self._owed}))
            self._owed = 0
        frame: Json = json.loads(socket.recv())
        if "error" in frame:
            raise error_of(frame["error"])
        return frame

    def _hang_up(self) -> None:
        socket, self._socket = self._socket, None
        if socket is not None:
            socket.close()


class Subscription:
    """A watch's events, in order and without gaps, across lost connections. Another thread may close it."""

    def __init__(self, link: Link, watch: str, after: str | None):
        request = {"op": "subscribe", "watch": watch, "credit": CREDIT, **({"after": after} if after else {})}
        self._flow = _Flow(link, request)
        self._waiting: Iterator[Json] = iter(())
        #: Past the last event that was handed out. Pass it as `after` to go on from there.
        self.cursor: str = self._flow.begin()["cursor"]
        self._flow.request["after"] = self.cursor

    def __iter__(self) -> "Subscription":
        return self

    def __next__(self) -> Json:
        while (event := next(self._waiting, None)) is None:
            frame = self._flow.next()
            if frame is None:
                raise StopIteration
            self._waiting = iter(frame.get("events", ()))
            self.cursor = self._flow.request["after"] = frame.get("cursor", self.cursor)
        self.cursor = self._flow.request["after"] = event["cursor"]
        return event

    def close(self) -> None:
        self._flow.close()

    def __enter__(self) -> "Subscription":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def follow(link: Link, query: Json, every: Any) -> Iterator[Json]:
    flow = _Flow(link, {"op": "follow", "query": query, "every": every, "credit": 1})
    is_reset, fixes, gone = False, dict[str, Json](), set[str]()
    try:
        flow.begin()
        while frame := flow.next():
            page = frame["update"]
            if page["reset"]:
                is_reset, fixes, gone = True, {}, set()
            # A large update comes in pages, and an object may be in several.
            for name in page["gone"]:
                fixes.pop(name, None)
                gone.add(name)
            for fix in page["set"]:
                fixes[fix["id"]] = fix
                gone.discard(fix["id"])
            if not page.get("more"):
                yield {"reset": is_reset, "set": list(fixes.values()), "gone": [] if is_reset else sorted(gone)}
                is_reset, fixes, gone = False, {}, set()
    finally:
        flow.close()
