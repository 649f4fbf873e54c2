"""An upper bound, over a whole range of ρ, on what a decision process can earn in a slot.

ρ is the probability that a slot is busy. Give each state any value w. A state's *gain* in a busy
or an idle slot is the most that a choice there can make of the slot's reward plus the expected rise
in w. The rises cancel in the long run, so no policy's mean reward exceeds the largest

    ρ·(gain in a busy slot) + (1 - ρ)·(gain in an idle slot)

of any state. `slot_process.py` finds the values that make this tight at one ρ.

The same values give a bound at every other ρ, which is linear in ρ for each state. Between two
solved points, let the values pass linearly from one's to the other's. The gains are then at most
linear, and each state's bound is a parabola, which is tight to second order. The interval with the
highest bound is split until that bound is low enough.
"""

from __future__ import annotations

import heapq
import itertools
import math
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ccrn_jax.analysis.slot_process import Choices, Gains

_MOST_SPLITS = 400
_NARROWEST = 1e-13  # an interval of ρ that is narrower is not split


class Point(NamedTuple):
    """The process, solved at one ρ."""

    rho: float
    gains: Gains
    # For the solves at a nearby ρ to start from.
    price: float
    choices: Choices


class _Interval(NamedTuple):
    """An entry of the heap, which gives the highest bound first, and the oldest of any that tie."""

    minus_bound: float
    serial_number: int
    left: Point
    right: Point


def upper_bound(
    solve: Callable[[float, Point | None], Point],
    first_rhos: Iterable[float],
    enough: Callable[[], float],
    hints: Callable[[], Iterable[float]] = tuple,
    deadline: float = math.inf,
) -> float:
    """A mean reward that no policy exceeds at any ρ of a range.

    `enough` and `hints` are functions because `solve` may find better policies as it goes.

    Args:
        solve: solves the process at a ρ, given a nearby point if there is one.
        first_rhos: where to solve first, rising from the start of the range to its end.
        enough: gives a bound that need not be tightened further.
        hints: gives values of ρ at which to split an interval. One that holds none is halved.
        deadline: the `time.monotonic()` after which nothing more is solved.

    Returns:
        The bound. It holds even if the splits or the time ran out before it fell to `enough`, and
        is infinite if there was no time for the first points.
    """
    heap: list[_Interval] = []
    serial_numbers = itertools.count()

    def add_interval(left: Point, right: Point) -> None:
        bound = _bound_between(left, right)
        heapq.heappush(heap, _Interval(-bound, next(serial_numbers), left, right))

    previous = None
    for rho in first_rhos:
        if time.monotonic() >= deadline:
            return math.inf
        point = solve(rho, previous)
        if previous is not None:
            add_interval(previous, point)
        previous = point

    bound_where_too_narrow = -np.inf
    for _ in range(_MOST_SPLITS):
        if not heap or -heap[0].minus_bound <= enough() or time.monotonic() >= deadline:
            break
        minus_bound, _, left, right = heapq.heappop(heap)
        if right.rho - left.rho < _NARROWEST:
            bound_where_too_narrow = max(bound_where_too_narrow, -minus_bound)
            continue
        middle = solve(_where_to_split(left.rho, right.rho, hints()), left)
        add_interval(left, middle)
        add_interval(middle, right)

    bound_elsewhere = -heap[0].minus_bound if heap else -np.inf
    return max(bound_where_too_narrow, bound_elsewhere)


def _where_to_split(left: float, right: float, hints: Iterable[float]) -> float:
    """The first hint inside the interval, or else its middle."""
    for rho in hints:
        if left < rho < right:
            return rho
    return (left + right) / 2


def _bound_between(left: Point, right: Point) -> float:
    """The least of three bounds on the interval: from either point's values, or from a blend."""
    slot_weights = np.array([[left.rho, 1 - left.rho], [right.rho, 1 - right.rho]])
    # Each state's bound from one point's values, at both ends of the interval.
    from_left = slot_weights @ left.gains
    from_right = slot_weights @ right.gains
    from_blend = _peak_of_parabola(
        first=from_left[0], control=(from_left[1] + from_right[0]) / 2, last=from_right[1]
    )
    bounds = [from_blend.max(), from_left.max(), from_right.max()]
    return float(np.fmin.reduce(bounds, initial=np.inf))  # a NaN bounds nothing


def _peak_of_parabola(
    first: Float[np.ndarray, "live"],
    control: Float[np.ndarray, "live"],
    last: Float[np.ndarray, "live"],
) -> Float[np.ndarray, "live"]:
    """The maximum of (1 - x)²·first + 2x(1 - x)·control + x²·last, for x from 0 to 1."""
    rise = np.maximum(control - first, 0)
    fall = np.maximum(control - last, 0)
    # The peak is inside only if the curve both rises from its first end and falls to its last.
    above_first = np.where(fall > 0, rise**2 / (rise + fall + 1e-300), 0.0)
    return np.maximum(first + above_first, last)
