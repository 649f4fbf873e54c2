"""A Dask cluster as the pool on which the tasks of a search run.

A cluster is a scheduler and its workers, and this process reaches it through a client. Each
question to the scheduler runs on the client's own thread, and the search's thread only polls for
the answer. So a scheduler that has died or frozen cannot hold up the search, which keeps its time
limit and says what it is waiting for.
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
from typing import TypeVar

import distributed

from ccrn_jax import checks
from ccrn_jax.runtime import interruptions, local_workers
from ccrn_jax.runtime.tasks import Pool, TimeIsUp, Wait
from ccrn_jax.version import __version__

T = TypeVar("T")

_POLL_SECONDS = 0.2
_CONNECT_SECONDS = 10  # for a scheduler, or its file, to appear
_FIRST_SECONDS = 15  # for workers to compile and search one span, whatever the time limit
_SILENT_SECONDS = 60  # of a scheduler before it counts as lost, and of workers before a warning
_TASKS_PER_THREAD = 3  # enough that one slow task leaves nobody idle


class ClusterError(OSError):
    """Says why a cluster cannot go on with a search.

    Pickles name this class by its module, so it stays in this file.
    """


class _OtherVersion(ClusterError, ValueError):
    """A worker has another release of ccrn-jax than the search has."""


@contextlib.contextmanager
def pool(workers: int | None, scheduler: object) -> Iterator[Pool]:
    """Yields a pool on a cluster, and afterwards closes only what it opened itself.

    Args:
        workers: the number of local workers to start, or None to use `scheduler`.
        scheduler: an existing cluster, as its address, its scheduler file or a client.

    Raises:
        BadValue: if `scheduler` is none of those, or cannot be reached.
        ClusterError: if the workers do not start.
    """
    with contextlib.ExitStack() as on_exit:
        if isinstance(scheduler, distributed.Client):
            client = scheduler
        elif workers:
            try:
                client = on_exit.enter_context(local_workers.client(workers))
            except RuntimeError as error:
                remedy = 'a script that starts them needs `if __name__ == "__main__":`'
                raise ClusterError(f"the workers did not start ({error}); {remedy}") from error
        else:
            client = _connect(_address(scheduler))
            on_exit.callback(_disconnect, client)
        dask_pool = _DaskPool(client)
        on_exit.callback(dask_pool.close)
        yield dask_pool


class _DaskPool(Pool):
    """Runs tasks on a client's cluster. If a worker is lost, Dask runs its tasks again."""

    def __init__(self, client: distributed.Client) -> None:
        if client.status != "running":
            raise checks.BadValue("scheduler", f"is a client that is {client.status}")
        self._client = client
        self._name = f"the scheduler at {client.scheduler.address}"
        self._has_delivered = False  # whether any task has come back
        self._last_warning = ""
        # Dask's future for each task in flight, under the future that the search's thread polls.
        self._in_flight: dict[concurrent.futures.Future, distributed.Future] = {}
        # `_watch` keeps these two up to date.
        self._worker_threads: int | None = None  # over all workers, once the scheduler has said
        self._last_heard = time.monotonic()
        self._watcher = self._on_client_thread(self._watch())

    def capacity(self) -> int:
        return _TASKS_PER_THREAD * (self._worker_threads or 1)

    def submit(self, function: Callable[..., T], *arguments: object) -> Wait[T]:
        task = _as_task(function, arguments)
        try:
            dask_future = self._client.submit(task, pure=False)
            outcome = self._on_client_thread(_result_of(dask_future))
            self._in_flight[outcome] = dask_future
        except Exception as error:  # what a closed client raises depends on how far it has got
            raise self._lost() from error
        return functools.partial(self._wait, outcome)

    def close(self) -> None:
        """Lets go of the tasks in flight, so that the scheduler drops them."""
        self._watcher.cancel()
        for outcome, dask_future in self._in_flight.items():
            outcome.cancel()
            dask_future.release()

    def _on_client_thread(self, work: Coroutine[object, object, T]) -> concurrent.futures.Future[T]:
        """Starts a coroutine there, and returns a future that any thread can poll."""
        event_loop = self._client.loop.asyncio_loop  # type: ignore[union-attr]
        return asyncio.run_coroutine_threadsafe(work, event_loop)

    async def _watch(self) -> None:
        """Asks the scheduler every second how many threads its workers have, until cancelled.

        Raises:
            ClusterError: if the scheduler cannot import ccrn-jax. That is better known at once
                than when its workers have had their turn in a batch queue.
        """
        try:
            await self._client.run_on_scheduler(pkgutil.resolve_name, "ccrn_jax")
        except ImportError as error:
            raise _not_installed(self._name, error) from error
        except Exception:
            pass  # the check is only an early warning
        while True:
            with contextlib.suppress(Exception):  # `_wait` notices the silence
                threads_by_worker = await self._client.nthreads()
                self._worker_threads = sum(threads_by_worker.values())
                self._last_heard = time.monotonic()
            await asyncio.sleep(1)

    def _wait(self, outcome: concurrent.futures.Future[T], time_is_up: TimeIsUp) -> T | None:
        """Polls until a task is done, and returns its result, or None if time is up first.

        Raises:
            ClusterError: if the scheduler is lost, or the task failed because of the cluster.
        """
        # Time is counted in polls, since the clock runs on while this process is suspended.
        polls = 0
        silent_polls = 0
        last_heard = self._last_heard
        while not concurrent.futures.wait([outcome], timeout=_POLL_SECONDS).done:
            interruptions.check()
            if self._watcher.done() and self._is_connected():
                self._watcher.result()  # raises the error that ended it

            polls += 1
            if self._last_heard == last_heard:
                silent_polls += 1
            else:
                silent_polls = 0
                last_heard = self._last_heard
            if not self._is_connected() or silent_polls * _POLL_SECONDS > _SILENT_SECONDS:
                raise self._lost()

            seconds_waited = polls * _POLL_SECONDS
            self._warn_of_delay(seconds_waited)
            if not self._is_warming_up(seconds_waited) and time_is_up():
                return None
        return self._collect(outcome)

    def _collect(self, outcome: concurrent.futures.Future[T]) -> T:
        """The result of a task that is done, which the cluster may then forget."""
        self._in_flight.pop(outcome).release()
        self._has_delivered = True
        self._last_warning = ""
        try:
            return outcome.result()
        except (ArithmeticError, MemoryError, ClusterError):
            raise  # these name their cause already
        except Exception as error:
            raise self._explained(error) from error

    def _is_connected(self) -> bool:
        return self._client.status == "running"

    def _is_warming_up(self, seconds_waited: float) -> bool:
        """Whether workers may still be compiling for the first task, which no time limit cuts."""
        if self._has_delivered or self._worker_threads == 0:
            return False
        return seconds_waited < _FIRST_SECONDS

    def _warn_of_delay(self, seconds_waited: float) -> None:
        """Warns if there are no workers, or they take long. It does not repeat itself in a wait."""
        if self._worker_threads == 0:
            message = f"waiting for workers: {self._name} has none"
        elif seconds_waited > _SILENT_SECONDS:
            message = f"waiting for the workers of {self._name}, which are busy or stuck"
        else:
            return
        if message != self._last_warning:
            self._last_warning = message
            warnings.warn(message, stacklevel=1)

    def _lost(self) -> ClusterError:
        return ClusterError(f"lost {self._name}")

    def _explained(self, error: Exception) -> ClusterError:
        """The error to raise in place of a task's, which says what went wrong on the cluster."""
        if isinstance(error, distributed.KilledWorker):
            return ClusterError(
                f"one task killed {error.allowed_failures + 1} worker(s), the last at "
                f"{error.last_worker.address}: see that worker's log. If it ran out of memory, "
                "try a smaller chunk size"
            )
        if not self._is_connected():
            return self._lost()
        if isinstance(error, concurrent.futures.CancelledError):
            return ClusterError(f"{self._name} cancelled the search, as on a restart")
        if isinstance(error, ImportError):
            return _not_installed("a worker", error)
        return ClusterError(f"a task failed on the cluster: {type(error).__name__}: {error}")


def _not_installed(where: str, error: ImportError) -> ClusterError:
    return ClusterError(f"{where} needs ccrn-jax {__version__} installed: {error}")


async def _result_of(dask_future: "distributed.Future[T]") -> T:
    """Dask's future as a coroutine, which is all that `asyncio` starts from another thread."""
    return await dask_future


def _as_task(function: Callable[..., T], arguments: tuple[object, ...]) -> Callable[[], T]:
    """`function(*arguments)` as a task that any worker can receive, whatever it has installed.

    A task that cannot be unpickled would kill its worker. So Dask sees only `pickle.loads` and
    bytes, and a missing package is an ordinary error of the running task. The work is pickled once
    more inside those bytes, so that it is opened only after the versions have been compared.
    """
    work = pickle.dumps((function, arguments))
    checked_work = _CallWhenUnpickled(_same_version, (__version__, work))
    return functools.partial(pickle.loads, pickle.dumps(checked_work))


@dataclasses.dataclass(frozen=True)
class _CallWhenUnpickled:
    """Unpickling this calls `function(*arguments)`, and gives what that returns."""

    function: Callable[..., object]
    arguments: tuple[object, ...]

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return self.function, self.arguments


def _same_version(version: str, work: bytes) -> object:
    """On a worker, does the pickled work and returns its result, if the worker has this version.

    A search of another release calls this by name, and unpickles `_OtherVersion` by name. So both
    keep their names and their module.
    """
    if version != __version__:
        raise _OtherVersion(f"a worker has ccrn-jax {__version__}, and this search needs {version}")
    function, arguments = pickle.loads(work)
    return function(*arguments)


def _address(scheduler: object) -> str:
    """The address of a scheduler that is given by its address or by its file."""
    if not isinstance(scheduler, str | os.PathLike) or not scheduler:
        allowed = "an address, a scheduler file or a Dask client"
        raise checks.BadValue("scheduler", f"must be {allowed}; got {scheduler!r}")
    path = Path(scheduler)
    if isinstance(scheduler, str) and ":" in scheduler and not path.is_file():
        return scheduler
    return _address_in_file(path)


def _address_in_file(path: Path) -> str:
    """The address in a scheduler file. It waits, since a scheduler may still be writing it."""
    deadline = time.monotonic() + _CONNECT_SECONDS
    while True:
        try:
            description = json.loads(path.read_bytes())
            return str(description["address"])
        except OSError as error:
            problem = f"is no address such as tcp://HOST:8786, and no file: {error.strerror}"
        except (ValueError, LookupError, TypeError):
            problem = "is not what `dask scheduler --scheduler-file` writes: it has no address"
        if time.monotonic() > deadline:
            raise checks.BadValue("scheduler", f"{path} {problem}")
        time.sleep(_POLL_SECONDS)


def _connect(address: str) -> distributed.Client:
    """A new client of that scheduler, which leaves the user's default client as it is."""
    try:
        return distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        cause = str(error) or "it does not answer"
        raise checks.BadValue("scheduler", f"{address} cannot be reached: {cause}") from None


def _disconnect(client: distributed.Client) -> None:
    with contextlib.suppress(OSError):  # a scheduler that is gone does not say goodbye
        client.close(timeout=1)
