"""Workers, checkpoints and memory in long searches."""

import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import ccrn_jax as ccrn
from ccrn_jax.runtime import checkpoint, local_workers
from ccrn_jax.search.grid.numbering import Numbering
from measure import afresh, table, timed

SMALL, LARGE, LOAD = ccrn.Network(3, 3), ccrn.Network(1, 7), 0.14


def run() -> None:
    _workers()
    _checkpoints()
    rows = ([_policies(net), *afresh(_seconds, net)] for net in (SMALL, LARGE))
    table(["policies", "s", "peak MB"], rows)


def _policies(net: ccrn.Network) -> int:
    return Numbering.of(net, "full", 2).count


def _seconds(net: ccrn.Network, **options: Any) -> float:
    best, seconds = timed(ccrn.optimize, net, LOAD, ccrn.Grid(2, **options))
    assert 1e-10 < best.gap < 1e-3, "with no gap left, a bound would spare the later solves"
    return seconds


def _workers() -> None:
    """Each worker is pinned to one core. Starting and compiling are timed apart."""
    with local_workers.client(1, cores=1) as one, local_workers.client(2, cores=2) as two:
        clients = {"one": one, "two": two}
        first = {name: _seconds(LARGE, scheduler=client) for name, client in clients.items()}
        runs = [
            [_seconds(LARGE, scheduler=client) for client in clients.values()] for _ in range(2)
        ]
    later = np.min(runs, axis=0)
    rows = zip(clients, first.values(), later, later[0] / later, strict=True)
    table(
        [
            f"one-core workers, {_policies(LARGE):,} policies",
            "first call, s",
            "later call, s",
            "speed-up",
        ],
        rows,
    )


def _checkpoints() -> None:
    """Two runs differ by more than this in noise, so the time spent saving is measured itself."""
    saving, write = [], checkpoint.Checkpoint._write

    def timed_write(*arguments: Any) -> None:
        began = time.perf_counter()
        write(*arguments)
        saving.append(time.perf_counter() - began)

    _seconds(LARGE)
    without = _seconds(LARGE)
    with (
        tempfile.TemporaryDirectory(dir=".") as folder,
        mock.patch.object(checkpoint.Checkpoint, "_write", timed_write),
    ):
        total = _seconds(LARGE, checkpoint=Path(folder, "search.json"))
    header = ["without a checkpoint, s", "with one, s", "saves", "% of the time spent saving"]
    table(header, [[without, total, len(saving), 100 * sum(saving) / total]])
