from typing import Any


class WakelineError(Exception):
    """An error from the server, or from the way to it. `code` is one of those in the manual."""

    def __init__(self, code: str, message: str, retryable: bool = False, details: dict[str, Any] | None = None):
        super().__init__(code, message, retryable, details)
        self.code = code
        self.message = message
        self.retryable = retryable
        self.details = details or {}

    def __str__(self) -> str:
        return self.message


class WakelineWarning(UserWarning):
    """What an answer may lack or have wrong."""


def error_of(body: dict[str, Any]) -> WakelineError:
    return WakelineError(body["code"], body["message"], body.get("retryable", False), body.get("details"))


def unavailable(message: str) -> WakelineError:
    return WakelineError("unavailable", message, retryable=True)
