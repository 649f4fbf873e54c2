"""A Dask cluster as a pool.

Each question to the scheduler runs on the client's own thread. So one that has died or frozen
cannot hold up the search's thread, which keeps its time limit and says what it is waiting for.
"""

import asyncio
import concurrent.futures
import contextlib
import dataclasses
import functools
import json
import os
import pickle
import pkgutil
import time
import warnings
from collections.abc import Callable, Coroutine, Iterator
from pathlib import Path
from typing import Any

import distributed

from ccrn_jax import checks
from ccrn_jax.runtime import interruptions, local_workers
from ccrn_jax.runtime.pools import Pool, Wait
from ccrn_jax.version import __version__

_POLL_SECONDS = 0.2
_CONNECT_SECONDS = 10  # for a scheduler, or its file, to appear
_FIRST_SECONDS = 15  # for workers to compile and search one span, whatever the time limit
_SILENT_SECONDS = 60  # of a scheduler before it counts as lost, and of workers before a warning


class ClusterError(OSError):
    """Says why a cluster cannot go on with a search."""


class _OtherVersion(ClusterError, ValueError):
    pass


@dataclasses.dataclass(frozen=True)
class _Call:
    """Unpickling it makes the call. A task that cannot be unpickled would kill its worker."""

    function: Callable[..., Any]
    arguments: tuple

    def __reduce__(self) -> tuple:
        return self.function, self.arguments


class _Dask(Pool):
    """The scheduler runs a lost worker's tasks again."""

    def __init__(self, client: distributed.Client) -> None:
        if client.status != "running":
            raise checks.BadValue("scheduler", f"is a client that is {client.status}")
        self._client, self._name = client, f"the scheduler at {client.scheduler.address}"
        self._threads: int | None = None
        self._heard, self._delivered, self._said = time.monotonic(), False, ""
        self._tasks: dict[concurrent.futures.Future, distributed.Future] = {}
        self._watching = self._start(self._watch())

    def capacity(self) -> int:
        return 3 * (self._threads or 1)  # enough that one slow task leaves nobody idle

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Wait:
        call = _Call(_same_version, (__version__, pickle.dumps((function, arguments))))
        task = functools.partial(pickle.loads, pickle.dumps(call))
        try:
            future = self._client.submit(task, pure=False)
            self._tasks[outcome := self._start(_awaited(future))] = future
        except Exception as error:  # what a closed client raises depends on how far it has got
            raise self._lost() from error
        return functools.partial(self._wait, outcome)

    def close(self) -> None:
        """The scheduler drops the tasks that nobody wants."""
        self._watching.cancel()
        for outcome, future in self._tasks.items():
            outcome.cancel()
            future.release()

    def _start(self, work: Coroutine) -> concurrent.futures.Future:
        loop: Any = self._client.loop
        return asyncio.run_coroutine_threadsafe(work, loop.asyncio_loop)

    async def _watch(self) -> None:
        """Counts the workers' threads, and ends only if the scheduler is in the wrong environment.

        That is better known now than when its workers have had their turn in a batch queue.
        """
        try:
            await self._client.run_on_scheduler(pkgutil.resolve_name, "ccrn_jax")
        except Exception as error:
            if isinstance(error, ImportError):
                raise _not_installed(self._name, error) from error
        while True:
            with contextlib.suppress(Exception):  # `_wait` notices the silence
                self._threads = sum((await self._client.nthreads()).values())
                self._heard = time.monotonic()
            await asyncio.sleep(1)

    def _wait(self, outcome: concurrent.futures.Future, time_is_up: Callable[[], bool]) -> Any:
        polls = 0  # and not the clock, which runs on while this process is suspended
        silent_polls, heard = 0, self._heard
        while not concurrent.futures.wait([outcome], _POLL_SECONDS).done:
            interruptions.check()
            if self._watching.done() and self._client.status == "running":
                self._watching.result()
            polls += 1
            silent_polls, heard = (silent_polls + 1) * (heard == self._heard), self._heard
            if self._client.status != "running" or silent_polls * _POLL_SECONDS > _SILENT_SECONDS:
                raise self._lost()
            self._say_why(polls * _POLL_SECONDS)
            starting = not self._delivered and polls * _POLL_SECONDS < _FIRST_SECONDS
            if not (starting and self._threads != 0) and time_is_up():
                return None
        self._tasks.pop(outcome).release()
        self._delivered, self._said = True, ""
        try:
            return outcome.result()
        except (ArithmeticError, MemoryError, ClusterError):
            raise
        except Exception as error:
            raise self._explained(error) from error

    def _say_why(self, waited: float) -> None:
        if self._threads == 0:
            reason = f"waiting for workers: {self._name} has none"
        elif waited > _SILENT_SECONDS:
            reason = f"waiting for the workers of {self._name}, which are busy or stuck"
        else:
            return
        if reason != self._said:
            self._said = reason
            warnings.warn(reason, stacklevel=1)

    def _lost(self) -> ClusterError:
        return ClusterError(f"lost {self._name}")

    def _explained(self, error: Exception) -> ClusterError:
        if isinstance(error, distributed.KilledWorker):
            return ClusterError(
                f"one task killed {error.allowed_failures + 1} worker(s), the last at "
                f"{error.last_worker.address}: see that worker's log. If it ran out of memory, "
                "try a smaller chunk size"
            )
        if self._client.status != "running":
            return self._lost()
        if isinstance(error, concurrent.futures.CancelledError):
            return ClusterError(f"{self._name} cancelled the search, as on a restart")
        if isinstance(error, ImportError):
            return _not_installed("a worker", error)
        return ClusterError(f"a task failed on the cluster: {type(error).__name__}: {error}")


def _not_installed(where: str, error: ImportError) -> ClusterError:
    return ClusterError(f"{where} needs ccrn-jax {__version__} installed: {error}")


async def _awaited(future: distributed.Future) -> Any:
    return await future


def _same_version(version: str, work: bytes) -> Any:
    if version != __version__:
        raise _OtherVersion(f"a worker has ccrn-jax {__version__}, and this search needs {version}")
    function, arguments = pickle.loads(work)
    return function(*arguments)


@contextlib.contextmanager
def pool(workers: int | None, scheduler: Any) -> Iterator[Pool]:
    with contextlib.ExitStack() as stack:
        if isinstance(scheduler, distributed.Client):
            client = scheduler
        elif workers:
            try:
                client = stack.enter_context(local_workers.client(workers))
            except RuntimeError as error:
                remedy = 'a script that starts them needs `if __name__ == "__main__":`'
                raise ClusterError(f"the workers did not start ({error}); {remedy}") from error
        else:
            client = _connect(_address(scheduler))
            stack.callback(_disconnect, client)
        yield stack.enter_context(contextlib.closing(_Dask(client)))


def _address(scheduler: Any) -> str:
    if not isinstance(scheduler, str | os.PathLike) or not scheduler:
        allowed = "an address, a scheduler file or a Dask client"
        raise checks.BadValue("scheduler", f"must be {allowed}; got {scheduler!r}")
    path = Path(scheduler)
    if isinstance(scheduler, str) and ":" in scheduler and not path.is_file():
        return scheduler
    deadline = time.monotonic() + _CONNECT_SECONDS
    while True:  # a scheduler that is starting has yet to write it, or to finish doing so
        try:
            return str(json.loads(path.read_bytes())["address"])
        except OSError as error:
            problem = f"is no address such as tcp://HOST:8786, and no file: {error.strerror}"
        except (ValueError, LookupError, TypeError):
            problem = "is not what `dask scheduler --scheduler-file` writes: it has no address"
        if time.monotonic() > deadline:
            raise checks.BadValue("scheduler", f"{path} {problem}")
        time.sleep(_POLL_SECONDS)


def _connect(address: str) -> distributed.Client:
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise checks.BadValue(
            "scheduler", f"{address} cannot be reached: {str(error) or 'it does not answer'}"
        ) from None


def _disconnect(client: distributed.Client) -> None:
    with contextlib.suppress(OSError):  # a scheduler that is gone does not say goodbye
        client.close(timeout=1)
