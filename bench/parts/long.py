"""Workers, checkpoints and memory in long searches."""

import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import ccrn_jax as ccrn
from ccrn_jax.runtime import checkpoint, cluster
from measure import afresh, agree, table, timed

NET, LOAD = ccrn.Network(3, 3), 0.14  # a load at which every policy needs a solve


def run() -> None:
    _workers()
    _checkpoints()
    rows = ([levels**2, *afresh(_seconds, levels)] for levels in (3163, 10_000))
    table(["policies", "s", "peak MB"], rows)


def _seconds(levels: int, **options: Any) -> float:
    best, seconds = timed(ccrn.optimize, NET, LOAD, ccrn.Grid(levels, "identical", **options))
    agree(best.gap, 0, 1e-9)
    return seconds


def _workers() -> None:
    """Each worker is pinned to one core. Starting and compiling are timed apart."""
    with cluster.local_client(1, cores=1) as one, cluster.local_client(2, cores=2) as two:
        clients = {"one": one, "two": two}
        first = {name: _seconds(8000, scheduler=client) for name, client in clients.items()}
        runs = [[_seconds(8000, scheduler=client) for client in clients.values()] for _ in range(2)]
    later = np.min(runs, axis=0)
    rows = zip(clients, first.values(), later, later[0] / later, strict=True)
    table(
        ["one-core workers, 64,000,000 policies", "first call, s", "later call, s", "speed-up"],
        rows,
    )


def _checkpoints() -> None:
    """Two runs differ by more than this in noise, so the time spent saving is measured itself."""
    saving, write = [], checkpoint.Checkpoint._write

    def timed_write(*arguments: Any) -> None:
        began = time.perf_counter()
        write(*arguments)
        saving.append(time.perf_counter() - began)

    _seconds(8000)
    without = _seconds(8000)
    with (
        tempfile.TemporaryDirectory(dir=".") as folder,
        mock.patch.object(checkpoint.Checkpoint, "_write", timed_write),
    ):
        total = _seconds(8000, checkpoint=Path(folder, "search.json"))
    header = ["without a checkpoint, s", "with one, s", "saves", "% of the time spent saving"]
    table(header, [[without, total, len(saving), 100 * sum(saving) / total]])
