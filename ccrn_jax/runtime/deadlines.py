"""Keeping a time limit through calls that cannot be interrupted, such as a compilation."""

import concurrent.futures
import math
import time
from collections.abc import Callable
from typing import TypeVar

from ccrn_kernels.execution.threads import with_current_device

T = TypeVar("T")

# What is under way at a deadline, and a first answer at each load, may take so much longer.
GRACE_SECONDS = 0.4


class OutOfTime(Exception):
    """A call was given up at its deadline."""


def call_before(deadline: float, function: Callable[[], T]) -> T:
    """The function's result, if it comes before this `time.monotonic()`.

    With a finite deadline it runs on another thread. If it is late, that thread finishes the call
    unwatched, so the function must change nothing that its caller holds.

    Raises:
        OutOfTime: at the deadline.
    """
    if deadline == math.inf:
        return function()
    if time.monotonic() >= deadline:
        raise OutOfTime
    pool = concurrent.futures.ThreadPoolExecutor(1)
    future = pool.submit(with_current_device(function))
    pool.shutdown(wait=False)
    while not future.done():
        seconds_left = deadline - time.monotonic()
        if seconds_left <= 0:
            raise OutOfTime
        concurrent.futures.wait([future], timeout=min(seconds_left, 3600))
    return future.result()
