"""Progress bars on standard error: Rich's on a terminal, and a plain line anywhere else.

A bar is a context manager that yields a function, which the work calls as it goes (see `Update`).
Its `unit` names what is counted, such as "policies". With no unit, it shows no speed.
"""

import contextlib
import datetime
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias

import numpy as np

from ccrn_jax import checks

if TYPE_CHECKING:  # slow to import, and `ccrn --help` imports this file
    from jaxtyping import Float
    from rich.progress import Progress

_PerLoad: TypeAlias = 'Float[np.ndarray, "loads"] | None'

_PLAIN_REDRAW_SECONDS = 0.25
_PATIENCE_OF_A_LOG = 3  # seconds
_PLAIN_BAR_WIDTH = 20  # characters
_SECONDS_IN_A_YEAR = 31_557_600
_MOST_WORK = 10**300  # a grid can have more policies than a float can count

# Kept here so that a command that is stopped can close them from another thread.
_open_bars: list["Progress"] = []


class Update(Protocol):
    """Tells a bar that `done` of `total` units of work are finished.

    A search may add the `best` μs that it has found, and a `bound` that no μs exceeds.
    """

    def __call__(
        self, done: int, total: int, best: _PerLoad = None, bound: _PerLoad = None
    ) -> None: ...


def chosen(
    progress: Callable[..., None] | bool | None, unit: str = "", title: str = ""
) -> contextlib.AbstractContextManager[Callable[..., None] | None]:
    """A context that yields the function to call for a user's `progress` argument.

    That is a bar's for True, None for False or None, and otherwise the user's own function.
    """
    if progress is True:
        return bar(unit, title) if sys.stderr.isatty() else _plain_bar(unit, title)
    if not progress:
        return contextlib.nullcontext(None)
    if not callable(progress):
        raise checks.BadValue("progress", f"must be True or a function; got {progress!r:.60}")
    return contextlib.nullcontext(progress)


@contextlib.contextmanager
def bar(unit: str, title: str = "", time_limit: float | None = None) -> Iterator[Update | None]:
    """Shows a bar that vanishes at the end. Yields its `Update`, or None with no terminal.

    The time that it says is left never runs past `time_limit`, in seconds from now.
    """
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress

    display = Progress(
        "{task.description}",
        BarColumn(),
        "{task.fields[status]}",
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = display.add_task(title, total=None, status="starting")
    status = _Status(unit, time_limit)

    def update(done: int, total: int, best: _PerLoad = None, bound: _PerLoad = None) -> None:
        words = status.text(done, total, best, bound)
        display.update(task, total=1, completed=done / total, status=words)

    _open_bars.append(display)
    try:
        display.start()
        yield update
    finally:
        close_bars()


def close_bars() -> None:
    """Takes every bar off the terminal, which gives the cursor back."""
    for display in _open_bars:
        display.stop()
    _open_bars.clear()


@contextlib.contextmanager
def _plain_bar(unit: str, title: str) -> Iterator[Update]:
    """One line that writes over itself, which a notebook shows with no extension."""
    status = _Status(unit, time_limit=None)
    next_redraw: float | None = None  # until it is first drawn

    def update(done: int, total: int, best: _PerLoad = None, bound: _PerLoad = None) -> None:
        nonlocal next_redraw
        words = status.text(done, total, best, bound)
        is_due = next_redraw is None or time.monotonic() >= next_redraw
        if is_due or done == total:
            next_redraw = time.monotonic() + _PLAIN_REDRAW_SECONDS
            filled = "#" * (_PLAIN_BAR_WIDTH * done // total)
            line = f"{title} [{filled:{_PLAIN_BAR_WIDTH}}] {words}"
            print(f"\r{line:79}", end="", file=sys.stderr, flush=True)  # covers a longer line

    try:
        yield update
    finally:
        if next_redraw is not None:
            print(file=sys.stderr)


@contextlib.contextmanager
def counter(title: str) -> Iterator[Callable[[str], None]]:
    """For work of unknown length that is mostly quick. Yields a function that takes its status.

    It shows one line once the work has taken a second, or several seconds if that goes to a log.
    """
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    next_redraw = time.monotonic() + (1 if on_terminal else _PATIENCE_OF_A_LOG)
    interval = _PLAIN_REDRAW_SECONDS if on_terminal else _PATIENCE_OF_A_LOG
    is_shown = False

    def show(status: str) -> None:
        nonlocal next_redraw, is_shown
        if time.monotonic() >= next_redraw:
            next_redraw = time.monotonic() + interval
            is_shown = True
            print(f"\r{title}: {status}", end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        if is_shown:
            print(end="\r\033[K" if on_terminal else "\n", file=sys.stderr, flush=True)


class _Reading(NamedTuple):
    """How much was done at one moment."""

    time: float
    done: int


class _Status:
    """The words beside a bar.

    The speed counts from the first update, so it leaves out compilation and work that was resumed.
    """

    def __init__(self, unit: str, time_limit: float | None) -> None:
        self._unit = unit
        self._deadline = time.monotonic() + (time_limit or math.inf)
        self._first: _Reading | None = None

    def text(self, done: int, total: int, best: _PerLoad, bound: _PerLoad) -> str:
        """The share done, and then the gap to any bound, or else the speed and the time left."""
        now = time.monotonic()
        share = f"{done / total:4.0%}"
        if best is not None and bound is not None:
            return f"{share}  {_widest_gap(best, bound)}"

        if self._first is None:
            self._first = _Reading(now, done)
        if done <= self._first.done or now <= self._first.time:
            return share
        rate = (done - self._first.done) / (now - self._first.time)
        work_left = min(total - done, _MOST_WORK)
        seconds_left = min(work_left / rate, self._deadline - now)
        speed = f"  {rate:,.0f} {self._unit}/s" if self._unit else ""
        return f"{share}{speed}  {_duration(seconds_left)} left"


def _widest_gap(best: 'Float[np.ndarray, "loads"]', bound: 'Float[np.ndarray, "loads"]') -> str:
    """The best μs and its bound as text, at the load where they are furthest apart."""
    pairs = zip(best, bound, strict=True)
    known = [(high - low, low, high) for low, high in pairs if not math.isnan(high - low)]
    gap, low, high = max(known)
    return f"mu_s {low:.7f}  bound {high:.7f} (+{gap:.0e})"


def _duration(seconds: float) -> str:
    """Text such as "0:01:30", "2 days, 3:00:00" or "4.5 years"."""
    years = seconds / _SECONDS_IN_A_YEAR
    if years > 1:
        return f"{years:.2g} years"
    whole_seconds = max(round(seconds), 0)
    return str(datetime.timedelta(seconds=whole_seconds))
