"""Dask workers that a search starts for itself, each a process with its own share of the cores."""

import contextlib
import logging
import os
import signal
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from ccrn_jax.runtime import compilation_cache
from ccrn_kernels.execution import cores as allowed

if TYPE_CHECKING:
    import distributed

# Nothing listens where another machine could reach it.
_LOOPBACK_ONLY = {"host": "127.0.0.1", "dashboard": False, "dashboard_address": "127.0.0.1:0"}
# Dask would set this variable to 1, both in each worker as it starts and in this process.
_NO_THREAD_LIMIT_OF_DASKS = {"distributed.nanny.pre-spawn-environ.OMP_NUM_THREADS": None}
_CORES_VARIABLE = "CCRN_WORKER_CORES"  # tells a worker its cores, as in "0,2,4"


@contextlib.contextmanager
def client(workers: int, cores: int | None = None) -> Iterator["distributed.Client"]:
    """Starts a cluster on this machine, yields a client of it, and stops it afterwards.

    Args:
        workers: the number of processes.
        cores: how many cores they divide among them. By default, all that this process may use.
    """
    import dask  # optional, and slow to import
    import distributed

    usable = _usable_cores()[:cores]
    worker_specs = {}
    for rank in range(workers):
        options = _worker_options(_share_of_cores(usable, rank, workers))
        worker_specs[rank] = {"cls": distributed.Nanny, "options": options}
    any_free_port = {"port": 0}
    scheduler_spec = {"cls": distributed.Scheduler, "options": _LOOPBACK_ONLY | any_free_port}
    with (
        dask.config.set(_NO_THREAD_LIMIT_OF_DASKS),
        distributed.SpecCluster(
            workers=worker_specs, scheduler=scheduler_spec, silence_logs=logging.CRITICAL
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


def _usable_cores() -> list[int]:
    """The numbers of the cores on which this process may run, up to as many as it may use."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))[: allowed.cores()]
    return list(range(allowed.cores()))


def _share_of_cores(usable: Sequence[int], rank: int, workers: int) -> Sequence[int]:
    """The cores of worker number `rank`. They are dealt out in turn, and shared if too few."""
    if rank < len(usable):
        return usable[rank::workers]
    return [usable[rank % len(usable)]]


def _worker_options(own_cores: Sequence[int]) -> dict[str, object]:
    """The arguments of the `distributed.Nanny` that starts a worker on these cores."""
    environment = {
        "PJRT_NPROC": str(len(own_cores)),  # the size of XLA's pool of threads
        "OMP_NUM_THREADS": str(len(own_cores)),
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # workers may share a GPU
        _CORES_VARIABLE: ",".join(str(core) for core in own_cores),
    }
    return {
        "nthreads": 1,  # one task at a time, which uses all of the worker's cores
        "memory_limit": 0,  # none
        "env": environment,
        "preload": [__name__],  # makes Dask call `dask_setup`
        "silence_logs": logging.CRITICAL,
        **_LOOPBACK_ONLY,
    }


def dask_setup(worker: "distributed.Worker") -> None:
    """Prepares a worker's process. Dask calls it by this name, before JAX starts its threads."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches it too; the search closes it
    compilation_cache.mend_on_warning()
    allowed.read_omp_num_threads_again()  # Dask sets ours after it has imported the user's script
    if hasattr(os, "sched_setaffinity"):
        own_cores = [int(core) for core in os.environ[_CORES_VARIABLE].split(",")]
        os.sched_setaffinity(0, own_cores)
