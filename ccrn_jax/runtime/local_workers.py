"""Dask workers that a search starts for itself."""

import contextlib
import logging
import os
import signal
from collections.abc import Iterator
from typing import Any

from ccrn_jax.runtime import compilation_cache


@contextlib.contextmanager
def client(workers: int, cores: int | None = None) -> Iterator[Any]:
    """A cluster on loopback whose workers each keep to their own share of so many cores, or all."""
    import distributed

    pinned = hasattr(os, "sched_getaffinity")
    usable = (sorted(os.sched_getaffinity(0)) if pinned else range(os.cpu_count() or 1))[:cores]

    def worker(rank: int) -> dict[str, Any]:
        own = usable[rank::workers] or [usable[rank % len(usable)]]
        environment = {
            "PJRT_NPROC": str(len(own)),
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # workers may share a GPU
            "CCRN_WORKER_CORES": ",".join(map(str, own)),
        }
        options = {"nthreads": 1, "memory_limit": 0, "env": environment, "preload": [__name__]}
        return {"cls": distributed.Nanny, "options": options | private | quiet}

    private = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    quiet = {"silence_logs": logging.CRITICAL}
    scheduler = {"cls": distributed.Scheduler, "options": private | {"port": 0}}
    specs = {rank: worker(rank) for rank in range(workers)}
    with (
        distributed.SpecCluster(specs, scheduler, **quiet) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def dask_setup(worker: object) -> None:
    """Dask calls this in each local worker, before JAX starts its threads."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches it too; the search closes it
    compilation_cache.mend_on_warning()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, map(int, os.environ["CCRN_WORKER_CORES"].split(",")))
