"""Counts the policies that each device has dealt with, for a caller who wants to report that."""

import collections
import contextlib
import contextvars
from collections.abc import Iterator, Mapping

CPU = "cpu"

_counts = contextvars.ContextVar[collections.Counter[str] | None]("counts", default=None)


@contextlib.contextmanager
def recording() -> Iterator[collections.Counter[str]]:
    """Yields the counts, by the name of the device, that this thread adds within the block.

    They are hidden from a recording around it.
    """
    counts = collections.Counter[str]()
    before = _counts.set(counts)
    try:
        yield counts
    finally:
        _counts.reset(before)


def add(policies: Mapping[str, int]) -> None:
    """Adds so many policies for each device, if anyone is recording."""
    counts = _counts.get()
    if counts is not None:
        counts.update(policies)
