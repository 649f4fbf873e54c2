"""The maximum over ρ of what a decision process can earn, with a proof.

Values w that were found at one ρ bound the process at any other, since a state's gain over them is
linear in ρ. Between two points, values that pass linearly from one's to the other's make it
quadratic, which is tight to second order. Intervals are split until none can beat the best point.
"""

import heapq
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

_MOST_POINTS = 400
_NARROWEST = 1e-13


class Point(NamedTuple):
    rho: float
    gains: np.ndarray  # (busy or idle, live states)
    chosen: tuple  # for a nearby point to start from


def highest(
    solve: Callable[[float, Point | None], Point],
    first: Iterable[float],
    enough: Callable[[], float],
    hints: Callable[[], Iterable[float]] = tuple,
) -> float:
    """A bound from the first ρ to the last, once it is `enough` or can be tightened no further.

    `solve` takes a ρ and a nearby point. An interval is split at any hint in it, or else halved.
    """
    heap: list[tuple[float, int, Point, Point]] = []
    points: list[Point] = []
    numbers, narrow = itertools.count(), -np.inf

    def add(*points: Point) -> None:
        for left, right in itertools.pairwise(points):
            heapq.heappush(heap, (-_between(left, right), next(numbers), left, right))

    for rho in first:
        points.append(solve(rho, points[-1] if points else None))
    add(*points)
    for _ in range(_MOST_POINTS):
        if not heap or -heap[0][0] <= enough():
            break
        minus_bound, _, left, right = heapq.heappop(heap)
        if right.rho - left.rho < _NARROWEST:
            narrow = max(narrow, -minus_bound)
            continue
        inside = (rho for rho in hints() if left.rho < rho < right.rho)
        add(left, solve(next(inside, (left.rho + right.rho) / 2), left), right)
    return max(narrow, -heap[0][0] if heap else narrow)


def _between(left: Point, right: Point) -> float:
    slots = np.array([[left.rho, 1 - left.rho], [right.rho, 1 - right.rho]])
    (first, left_there), (right_there, last) = slots @ left.gains, slots @ right.gains
    # The parabola from `first` to `last` has its control point at `middle`.
    middle = (left_there + right_there) / 2
    rise, fall = np.maximum(middle - first, 0), np.maximum(middle - last, 0)
    peak = np.maximum(first + rise**2 / (rise + fall + 1e-300) * (fall > 0), last)
    return float(min(np.max(x) for x in (peak, [first, left_there], [right_there, last])))
