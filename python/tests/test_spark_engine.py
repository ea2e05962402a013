"""The engine's process, which needs no running Spark."""

import multiprocessing
import os
import select
import signal
import sys

import numpy as np
import pyarrow as pa
import pytest
from conftest import ROOT, T0

from wakeline.spark._engine import Engine
from wakeline.spark._parcels import Hand

FIXES = 200_000


def begin_an_endless_join(pids):
    engine, rows = Engine(str(ROOT / "dist/cli/main.js")), np.arange(FIXES)
    place = rows.astype(np.int32)
    fixes = pa.record_batch({"id": ["a"] * FIXES, "t": T0 + rows, "lonE7": place, "latE7": place})
    parcel = Hand([fixes]).parcel(rows, {name: name for name in fixes.column_names})
    for side in (b"l", b"r"):
        engine.send(side, parcel)
    # Every pair is tested and none passes, so the engine writes nothing that could find its pipe broken.
    sides = {"left": {"fleet": "vans"}, "right": {"fleet": "vans"}}
    query = {"type": "join", **sides, "on": [{"left": "lon", "right": "t", "op": "gt"}]}
    engine.send(b"Q", {"query": query, "columns": {"leftId": "text"}, "nowMs": T0})
    pids.send(engine._process.pid)
    signal.pause()


@pytest.mark.skipif(sys.platform != "linux", reason="waits for a process that is not its child")
def test_an_engine_ends_in_mid_query_once_its_python_is_killed():
    ours, theirs = multiprocessing.Pipe()
    python = multiprocessing.Process(target=begin_an_endless_join, args=(theirs,), daemon=True)
    python.start()
    assert ours.poll(60)
    engine = os.pidfd_open(ours.recv())

    def ends_within(seconds):
        return bool(select.select([engine], [], [], seconds)[0])

    assert not ends_within(2)
    python.kill()
    if not ends_within(15):
        signal.pidfd_send_signal(engine, signal.SIGKILL)
        pytest.fail("the engine went on")
