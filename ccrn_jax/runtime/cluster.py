"""Where the spans of a search run: in this process, or on Dask workers."""

import contextlib
import functools
import logging
import os
import signal
import time
from collections.abc import Callable, Iterator
from typing import Any

from ccrn_jax import checks
from ccrn_jax.version import __version__

_CONNECT_SECONDS = 10


class Pool:
    """This process."""

    def capacity(self) -> int:
        """How many tasks may be in flight."""
        return 1

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        """Starts a task, and returns a function that waits for its result."""
        return functools.partial(function, *arguments)


class _Dask(Pool):
    """The scheduler runs a lost worker's tasks again."""

    def __init__(self, client: Any) -> None:
        self._client, self._threads, self._counted = client, 0, -float("inf")
        self._running: set[Any] = set()

    def capacity(self) -> int:
        if time.monotonic() > self._counted + 1:  # workers come and go
            self._threads, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return 3 * max(self._threads, 1)  # enough that one slow task leaves nobody idle

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
        # Bound into one object, so that Dask does not look through the arguments for futures.
        task = functools.partial(_same_version, __version__, function, *arguments)
        self._running.add(future := self._client.submit(task, pure=False))

        def result() -> Any:
            value = future.result()
            self._running.remove(future)
            return value

        return result

    def cancel(self) -> None:
        self._client.cancel(list(self._running))


def _same_version(version: str, function: Callable[..., Any], *arguments: Any) -> Any:
    if version != __version__:
        raise ValueError(f"a worker has ccrn-jax {__version__}, and this search needs {version}")
    return function(*arguments)


@contextlib.contextmanager
def pool(workers: int | None, scheduler: Any) -> Iterator[Pool]:
    if workers is None and scheduler is None:
        yield Pool()
        return
    argument = "workers" if workers else "scheduler"
    try:
        import distributed
    except ImportError:
        raise checks.BadValue(argument, "needs Dask: pip install 'ccrn-jax[dask]'") from None

    with contextlib.ExitStack() as stack:
        if isinstance(scheduler, distributed.Client):
            client = scheduler
        elif workers:
            client = stack.enter_context(local_client(workers))
        else:
            client = stack.enter_context(_connect(scheduler))
        dask = _Dask(client)
        stack.callback(dask.cancel)
        yield dask


def _connect(address: Any) -> Any:
    import distributed

    if not isinstance(address, str) or not address:
        raise checks.BadValue("scheduler", f"must be an address or a Dask client; got {address!r}")
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise checks.BadValue("scheduler", f"{address} cannot be reached: {error}") from None


@contextlib.contextmanager
def local_client(workers: int, cores: int | None = None) -> Iterator[Any]:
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
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def dask_setup(worker: object) -> None:
    """Dask calls this in each local worker, before JAX starts its threads."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches it too; the search closes it
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, map(int, os.environ["CCRN_WORKER_CORES"].split(",")))
