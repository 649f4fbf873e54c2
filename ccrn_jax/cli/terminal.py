"""Notes and progress bars. They go to standard error, and bars only to a terminal."""

import contextlib
import datetime
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

_open_bars: list[Any] = []


def note(message: str) -> None:
    print("note:", " ".join(message.split()), file=sys.stderr)


@contextlib.contextmanager
def progress(
    unit: str, title: str = "", time_limit: float | None = None
) -> Iterator[Callable | None]:
    """Yields a function of the work done and the work in all, or None with no terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress

    bar = Progress(
        "{task.description}",
        BarColumn(),
        "{task.fields[status]}",
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task(title, total=None, status="starting")
    began = time.monotonic()
    first: list[tuple[float, int]] = []

    def update(done: int, total: int, best: Any = None, bound: Any = None) -> None:
        now = time.monotonic()
        if not first:
            first.append((now, done))
        since, before = first[0]  # the rate leaves out compilation, and work that was resumed
        status = f"{done / total:4.0%}"
        if bound is not None:  # at the load where they are furthest apart
            pairs = ((high - low, low, high) for low, high in zip(best, bound, strict=True))
            gap, low, high = max(pair for pair in pairs if not math.isnan(pair[0]))
            status += f"  mu_s {low:.7f}  bound {high:.7f} (+{gap:.0e})"
        elif done > before and now > since:
            rate = (done - before) / (now - since)
            left = min(min(total - done, 10**300) / rate, began + (time_limit or math.inf) - now)
            status += f"  {rate:,.0f} {unit}/s  {_duration(left)} left"
        bar.update(task, total=1, completed=done / total, status=status)

    _open_bars.append(bar)
    try:
        bar.start()
        yield update
    finally:
        close_bars()


def close_bars() -> None:
    """This gives the cursor back."""
    for bar in _open_bars:
        bar.stop()
    _open_bars.clear()


def _duration(seconds: float) -> str:
    if (years := seconds / 31_557_600) > 1:
        return f"{years:.2g} years"
    return str(datetime.timedelta(seconds=max(round(seconds), 0)))
