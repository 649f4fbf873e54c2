"""Progress bars. They go to standard error."""

import contextlib
import datetime
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

from ccrn_jax import checks

_PLAIN_SECONDS, _PLAIN_WIDTH = 0.25, 20
_open_bars: list[Any] = []


def chosen(progress: Any, unit: str = "", title: str = "") -> contextlib.AbstractContextManager:
    """Yields the function to call for a `progress` argument: that itself, a bar's, or None."""
    if progress is True:
        return bar(unit, title) if sys.stderr.isatty() else _plain_bar(unit, title)
    if progress and not callable(progress):
        raise checks.BadValue("progress", f"must be True or a function; got {progress!r:.60}")
    return contextlib.nullcontext(progress or None)


@contextlib.contextmanager
def bar(unit: str, title: str = "", time_limit: float | None = None) -> Iterator[Callable | None]:
    """Yields a function of the work done and the work in all, or None with no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress

    columns = "{task.description}", BarColumn(), "{task.fields[status]}"
    shown = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task, status = shown.add_task(title, total=None, status="starting"), _Status(unit, time_limit)

    def update(done: int, total: int, best: Any = None, bound: Any = None) -> None:
        shown.update(task, total=1, completed=done / total, status=status(done, total, best, bound))

    _open_bars.append(shown)
    try:
        shown.start()
        yield update
    finally:
        close_bars()


def close_bars() -> None:
    """This gives the cursor back."""
    for each in _open_bars:
        each.stop()
    _open_bars.clear()


@contextlib.contextmanager
def _plain_bar(unit: str, title: str) -> Iterator[Callable]:
    """One line that writes over itself, which a notebook shows with no extension."""
    status, due = _Status(unit, None), [0.0]

    def update(done: int, total: int, best: Any = None, bound: Any = None) -> None:
        text = status(done, total, best, bound)
        if time.monotonic() >= due[0] or done == total:
            due[0], filled = time.monotonic() + _PLAIN_SECONDS, _PLAIN_WIDTH * done // total
            line = f"{title} [{'#' * filled:{_PLAIN_WIDTH}}] {text}"
            print(f"\r{line:79}", end="", file=sys.stderr, flush=True)

    try:
        yield update
    finally:
        print(file=sys.stderr, end="\n" * bool(due[0]))


class _Status:
    def __init__(self, unit: str, time_limit: float | None) -> None:
        self._unit, self._deadline = unit, time.monotonic() + (time_limit or math.inf)
        self._first: tuple[float, int] | None = None

    def __call__(self, done: int, total: int, best: Any, bound: Any) -> str:
        now, share = time.monotonic(), f"{done / total:4.0%}"
        if bound is not None:  # at the load where they are furthest apart
            each = ((high - low, low, high) for low, high in zip(best, bound, strict=True))
            gap, low, high = max(pair for pair in each if not math.isnan(pair[0]))
            return f"{share}  mu_s {low:.7f}  bound {high:.7f} (+{gap:.0e})"
        # The rate leaves out compilation, and work that was resumed.
        since, before = self._first = self._first or (now, done)
        if done <= before or now <= since:
            return share
        rate = (done - before) / (now - since)
        left = min(min(total - done, 10**300) / rate, self._deadline - now)
        speed = f"  {rate:,.0f} {self._unit}/s" if self._unit else ""
        return f"{share}{speed}  {_duration(left)} left"


def _duration(seconds: float) -> str:
    if (years := seconds / 31_557_600) > 1:
        return f"{years:.2g} years"
    return str(datetime.timedelta(seconds=max(round(seconds), 0)))
