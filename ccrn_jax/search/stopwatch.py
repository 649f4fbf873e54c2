"""Times a search apart from its compilation, and notes its best μs as it goes."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax.monitoring

from ccrn_jax.analysis.interface import PerLoad


class _Interval(NamedTuple):
    """Two readings of `time.time()`, the clock of JAX's events."""

    start: float
    end: float


class Stopwatch:
    """Times one method from now on, less the time in which JAX traces, lowers or compiles.

    Attributes:
        seconds, best_mu_s: that time, and the best μs at each load, at each report.
    """

    def __init__(self) -> None:
        self._began = time.time()
        self._compilations: list[_Interval] = []
        self.seconds: list[float] = []
        self.best_mu_s: list[PerLoad] = []

    def on_jax_event(self, event: str, start_time: float, end_time: float, **_: str | int) -> None:
        # One that began earlier is that of another method, which gave up waiting for it.
        if event.startswith("/jax/core/compile/") and start_time >= self._began:
            self._compilations.append(_Interval(start_time, end_time))

    def record(self, done: int, total: int, mu_s: PerLoad) -> None:
        """Notes the time and the best μs so far. It is the search's `progress`."""
        elapsed = time.time() - self._began
        latest = self.seconds[-1] if self.seconds else 0.0  # a compilation is heard of at its end
        self.seconds.append(max(elapsed - self.compile_seconds, latest))
        self.best_mu_s.append(mu_s)

    @property
    def compile_seconds(self) -> float:
        return _union_length(self._compilations)


@contextlib.contextmanager
def timing() -> Iterator[Stopwatch]:
    """Yields a stopwatch that hears of each compilation in the block."""
    stopwatch = Stopwatch()
    listener = stopwatch.on_jax_event
    jax.monitoring.register_event_time_span_listener(listener)
    try:
        yield stopwatch
    finally:
        jax.monitoring.unregister_event_time_span_listener(listener)


def _union_length(intervals: list[_Interval]) -> float:
    """The seconds that lie in at least one interval. They overlap, since JAX's traces nest."""
    length = 0.0
    counted_until = 0.0
    for start, end in sorted(intervals):
        if end > counted_until:
            length += end - max(start, counted_until)
            counted_until = end
    return length
