import math
import random
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from typing import Any
from urllib.parse import quote

import httpx

from ._errors import WakelineError, error_of, unavailable

Token = str | Callable[[], str] | None

FIRST_RETRY_S = 0.05
LAST_RETRY_S = 3.0
TERM_HEADER = "wakeline-term"


def pause_s(failures: int) -> float:
    """Jitter keeps the clients of a restarted server from all coming back at once."""
    return min(LAST_RETRY_S, FIRST_RETRY_S * 2.0 ** min(failures, 16)) * random.uniform(0.5, 1)


def path_of(*parts: object) -> str:
    # Dots are escaped too, or the id ".." would be a step up.
    return "/v1/" + "/".join(quote(str(part), safe="").replace(".", "%2E") for part in parts)


def _http_url(url: str) -> str:
    address = url if "://" in url else f"http://{url}"
    address = "http" + address[2:] if address.startswith("ws") else address
    return address.rstrip("/").removesuffix("/v1/ws")


def _parameter(value: Any) -> Any:
    return value.isoformat() if isinstance(value, date) else value


class Link:
    """Some servers that hold the same data. A request that may be repeated goes on to the next if one fails."""

    def __init__(self, urls: Sequence[str], token: Token, patience_s: float, timeout_s: float | None):
        if not urls:
            raise WakelineError("bad_request", "the list of servers is empty; give at least one address")
        self._urls = [_http_url(url) for url in urls]
        self.count = len(urls)
        self._token = token
        self.patience_s = patience_s
        # How many servers requests have moved on from the first.
        self.at = 0
        self._term: str | None = None
        self._http = httpx.Client(timeout=httpx.Timeout(timeout_s, connect=10))

    def url_at(self, at: int) -> str:
        return self._urls[at % len(self._urls)]

    def headers(self) -> dict[str, str]:
        token = self._token() if callable(self._token) else self._token
        return {
            **({"authorization": f"Bearer {token}"} if token else {}),
            **({TERM_HEADER: self._term} if self._term else {}),
        }

    def close(self) -> None:
        self._http.close()

    @contextmanager
    def request(
        self, method: str, path: str, parameters: Mapping[str, Any], body: bytes | None, is_repeatable: bool
    ) -> Iterator[httpx.Response]:
        """A response whose body has yet to be read."""
        given = {key: _parameter(value) for key, value in parameters.items() if value is not None}
        response = self._send(method, path, given, body, is_repeatable)
        try:
            yield response
        except httpx.TransportError as error:
            raise unavailable(f"the transfer broke off, so the answer is not whole: {error}") from error
        finally:
            response.close()

    def _send(
        self, method: str, path: str, parameters: Mapping[str, Any], body: bytes | None, is_repeatable: bool
    ) -> httpx.Response:
        deadline, failures = math.inf, 0
        while True:
            url = self.url_at(self.at)
            request = self._http.build_request(
                method, url + path, params=parameters, content=body, headers=self.headers()
            )
            try:
                response = self._http.send(request, stream=True)
                if response.status_code == 200:
                    self._term = response.headers.get(TERM_HEADER, self._term)
                    return response
                error = _refusal(response)
                is_safe = is_repeatable or error.code != "unavailable"
            except httpx.TransportError as cause:
                error = unavailable(f"cannot reach {url}: {cause}; is the server running?")
                is_safe = is_repeatable or isinstance(cause, httpx.ConnectError)
            deadline = min(deadline, time.monotonic() + self.patience_s)
            is_elsewhere = error.code == "read_only" and len(self._urls) > 1
            if not ((error.retryable and is_safe) or is_elsewhere) or time.monotonic() >= deadline:
                raise error
            if error.code in ("unavailable", "read_only"):
                self.at += 1
            time.sleep(pause_s(failures))
            failures += 1


def _refusal(response: httpx.Response) -> WakelineError:
    body = response.read()
    response.close()
    if body.startswith(b'{"error":{'):
        return error_of(response.json()["error"])
    return unavailable(f"{response.url.host} answered with status {response.status_code}")
