"""Choosing where the tasks of a search run: in this process, or on Dask workers."""

import contextlib
import importlib.util
from collections.abc import Callable
from typing import TypeVar

from ccrn_jax import checks
from ccrn_jax.runtime.tasks import Pool, Wait

T = TypeVar("T")


class _ThisProcess(Pool):
    """Runs one task at a time, when it is waited for, and always to its end."""

    def capacity(self) -> int:
        return 1

    def submit(self, function: Callable[..., T], *arguments: object) -> Wait[T]:
        return lambda time_is_up: function(*arguments)


def chosen(workers: int | None, scheduler: object) -> contextlib.AbstractContextManager[Pool]:
    """A context that yields the pool. Nothing starts or connects until it is entered.

    Args:
        workers: the number of local Dask workers to start, or None.
        scheduler: an existing cluster, as its address, its scheduler file or a client, or None.
            With neither argument, the pool is this process.
    """
    if workers is None and scheduler is None:
        return contextlib.nullcontext(_ThisProcess())
    if importlib.util.find_spec("distributed") is None:
        argument = "workers" if workers else "scheduler"
        raise checks.BadValue(argument, 'needs Dask: pip install "dask[distributed]"')
    from ccrn_jax.runtime import cluster  # Dask is optional, and slow to import

    return cluster.pool(workers, scheduler)
