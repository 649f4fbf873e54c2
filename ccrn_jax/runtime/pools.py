"""Where the spans of a search run: in this process, or on Dask workers."""

import contextlib
import importlib.util
from collections.abc import Callable
from typing import Any

from ccrn_jax import checks

# Waits for a task's result. It gives None instead once its argument says that time is up.
Wait = Callable[[Callable[[], bool]], Any]


class Pool:
    """This process."""

    def capacity(self) -> int:
        """How many tasks may be in flight."""
        return 1

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Wait:
        return lambda _: function(*arguments)


def chosen(workers: int | None, scheduler: Any) -> contextlib.AbstractContextManager[Pool]:
    """Nothing starts or connects until it is entered."""
    if workers is None and scheduler is None:
        return contextlib.nullcontext(Pool())
    if importlib.util.find_spec("distributed") is None:
        problem = 'needs Dask: pip install "dask[distributed]"'
        raise checks.BadValue("workers" if workers else "scheduler", problem)
    from ccrn_jax.runtime import cluster

    return cluster.pool(workers, scheduler)
