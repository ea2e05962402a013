"""The `wakeline` command as a child process, on the driver and on each executor."""

import hashlib
import json
import os
import queue
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import IO, Any, cast

import pyarrow as pa

from .._errors import WakelineError, error_of
from .._json import Json, dumps

HEAD = struct.Struct("<cI")


def find_command() -> str | None:
    return shutil.which(os.environ.get("WAKELINE_COMMAND", "wakeline"))


def missing_command(where: str) -> WakelineError:
    remedy = "install Node and Wakeline there, or set WAKELINE_COMMAND to its path"
    return WakelineError("unavailable", f"the command wakeline is not on the PATH of {where}; {remedy}")


@dataclass
class Layers:
    # The GeoJSON of each, by name.
    texts: dict[str, str]
    digest: bytes

    @staticmethod
    def of(layers: Mapping[str, Any]) -> "Layers":
        texts = {name: layer if isinstance(layer, str) else dumps(layer) for name, layer in layers.items()}
        return Layers(texts, hashlib.sha256(dumps(texts).encode()).digest())


class Engine:
    """It ends with its input, and so with this process."""

    def __init__(self, command: str):
        self.command = command
        # Of the layers that it has.
        self.digest: bytes | None = None
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        self._process = subprocess.Popen(
            [command, "task"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._errors
        )
        self._input = cast(IO[bytes], self._process.stdin)
        self._output = cast(IO[bytes], self._process.stdout)

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def send(self, kind: bytes, body: Any) -> None:
        data = dumps(body).encode() if isinstance(body, dict) else body
        try:
            self._input.write(HEAD.pack(kind, len(data)))
            self._input.write(data)
            self._input.flush()
        except BrokenPipeError:
            self._receive()
            raise

    def describe(self, question: Json) -> Json:
        self.send(b"D", question)
        description: Json = json.loads(self._receive()[1])
        return description

    def answer(self, order: Json) -> Iterator[pa.RecordBatch]:
        self.send(b"Q", order)
        while (frame := self._receive())[0] == b"A":
            yield from pa.ipc.open_stream(frame[1])

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        for pipe in (self._input, self._output, self._errors):
            with suppress(BrokenPipeError):
                pipe.close()

    def _receive(self) -> tuple[bytes, bytes]:
        head = self._output.read(HEAD.size)
        kind, length = HEAD.unpack(head) if len(head) == HEAD.size else (b"", 1)
        body = self._output.read(length)
        if len(body) < length:
            code = self._process.wait()
            self._errors.seek(0)
            said = self._errors.read()[-2000:].decode(errors="replace")
            raise WakelineError("unavailable", f"wakeline ended with the code {code}: {said}")
        if kind == b"E":
            raise error_of(json.loads(body))
        return kind, body


# Spark keeps its Python workers, so the next task finds the engine's code compiled, and perhaps its layers indexed.
_idle: queue.SimpleQueue[Engine] = queue.SimpleQueue()


@contextmanager
def lent_engine(digest: bytes, layers: Callable[[], Layers], machine: str) -> Iterator[Engine]:
    """One that has these layers. It is kept for later, unless the block ends by an exception."""
    command, engine = find_command(), None
    if command is None:
        raise missing_command(machine)
    with suppress(queue.Empty):
        engine = _idle.get_nowait()
    if engine and not (engine.is_alive and engine.command == command):
        engine.close()
        engine = None
    engine = engine or Engine(command)
    try:
        if engine.digest != digest:
            engine.send(b"S", layers().texts)
            engine.digest = digest
        yield engine
    except BaseException:
        engine.close()
        raise
    _idle.put(engine)
