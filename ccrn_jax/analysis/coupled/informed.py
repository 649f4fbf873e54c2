"""The informed bound: the best μs if the secondary user could also see the primary queue's length.

It could then do all that it could before, so that bounds every policy. Three files find it:

    informed_process.py   the decision process, in which a *top* level stands for all longer queues
    informed_prices.py    its bound for one top level, which holds however low that level is
    informed.py           raises the top level until a higher one would make no difference

The bound is for a *box*, which holds the policies between a low one and a high one. The box of all
policies gives a search its gap, and smaller ones serve branch and bound. The work can stop at any
time. A bound below 0 proves that the box has no stable policy that meets the bound on delay.
"""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ccrn_jax.analysis.backlog import classes_may_differ, highest_backlogged_rate, is_below
from ccrn_jax.analysis.box_bounds import Boxes, Estimates, all_policies
from ccrn_jax.analysis.coupled import highest_limit, informed_process, side_bounds
from ccrn_jax.analysis.coupled.informed_guesses import guesses_and_scores
from ccrn_jax.analysis.coupled.informed_prices import Goal, PriceSearch, Start
from ccrn_jax.analysis.coupled.operating_point import LEAST_LOAD
from ccrn_jax.analysis.rough_ceiling import NO_POLICY, rough_ceiling
from ccrn_jax.model.chains import is_rising
from ccrn_jax.model.tabulated import Tabulated, states, table_of
from ccrn_kernels.execution.cores import cores
from ccrn_kernels.primitive import backend

# These decide how near the bound comes to the best that is possible, and never whether it is one.
_FIRST_TOP = 8
_HIGHEST_TOP = 4096
_HIGHEST_DEAR_TOP = 256  # where the search for prices takes many solves
_MOST_STATES = 1 << 18  # of the process, which can lower the highest top
_TOLERANCE = 1e-11  # what the top level, each price and policy iteration may add to the bound
_FEW_STATES = 200  # of the system. With more, the bound over all policies has this tolerance:
_TOLERANCE_ON_MANY_STATES = 1e-7
# A box whose bound is well above the best policy so far will be split anyway. So its tolerance is
# this share of that lead.
_SHARE_OF_LEAD = 0.3

_WORK_A_CALL = 5e8  # multiply-adds, which set how many boxes go in one batch


class Informed:
    """The `BoxBounds` of the coupled model at one load. It begins no more work after `deadline`."""

    def __init__(
        self,
        system: Tabulated,
        load: float,
        max_delay: float | None = None,
        deadline: float = math.inf,
        tolerance: float = _TOLERANCE,
    ) -> None:
        self._system = system
        self._load = load if load >= LEAST_LOAD else 0.0
        self._max_delay = max_delay
        self._deadline = deadline
        self._tolerance = tolerance
        (self._rough_ceiling,) = ceiling_with_no_solve(system, np.array([load]))
        gains_from_long_queues = table_of(system).delivered_if_busy is not None
        top_is_dear = max_delay is not None or gains_from_long_queues
        highest_top = _HIGHEST_DEAR_TOP if top_is_dear else _HIGHEST_TOP
        self._highest_top = max(min(highest_top, _MOST_STATES // states(system)), 2)
        delay = max_delay if self._load else None  # with no load, the delay is a lone packet's
        process_with_top = functools.partial(informed_process.build, system, self._load, delay)
        self._process_with_top = functools.lru_cache(maxsize=4)(process_with_top)
        self.batch = int(np.clip(_WORK_A_CALL / work(system), 2, 32 * cores()))

    def estimate(self, boxes: Boxes, starts: Sequence[object], enough: float) -> Estimates:
        """A bound on μs in each box, a policy that may come near it, and where to split the box.

        Args:
            boxes: the low and the high policy of each.
            starts: for each box, a start from an earlier estimate, or None.
            enough: a box is left as soon as its bound is no higher than this.
        """
        enough = max(enough, -math.ulp(0))  # any negative bound says all that there is to say
        if self._rough_ceiling <= enough or time.monotonic() >= self._deadline:
            return Estimates.uninformed(boxes, self._rough_ceiling, starts)

        estimates = self._with_rising_top(boxes, starts, enough)
        bound = np.minimum(estimates.bound, self._rough_ceiling)
        estimates = estimates._replace(bound=np.where(bound < 0, NO_POLICY, bound))
        if self._load == 0 and self._max_delay is not None:
            return side_bounds.with_lone_packet(self._system, boxes, estimates, self._max_delay)
        return estimates

    def _with_rising_top(self, boxes: Boxes, starts: Sequence[object], enough: float) -> Estimates:
        """Bounds the boxes, and again with a higher top level those whose bound may then fall."""
        drains = side_bounds.backlogged_rates(self._system, boxes, self._deadline) - self._load
        bound = np.where((drains > 0) | (self._load == 0), np.inf, NO_POLICY)
        guess = np.empty(boxes[:, 0].shape)
        score = np.empty(boxes[:, 0].shape)
        starts = list(starts)

        # A lone box is the first of a search. Users see its bound, so that needs every digit.
        is_sub_box = len(boxes) > 1
        share_of_lead = _SHARE_OF_LEAD if is_sub_box else 0.0
        goal = Goal(enough, self._tolerance, share_of_lead, self._deadline, self._highest_top)
        next_top = np.array([self._top_to_start_from(start) for start in starts], float)
        while next_top.min() < math.inf:
            began = time.monotonic()
            top = int(next_top.min())
            now = np.flatnonzero(next_top == top)
            process = self._process_with_top(top)
            found = PriceSearch(process, goal).run(
                boxes[now], [starts[k] for k in now], drains[now]
            )
            latest = np.array([each.bound for each in found])
            is_worse = latest > bound[now] + 100 * self._tolerance  # so rounding has taken over
            bound[now] = np.minimum(bound[now], latest)
            guess[now], score[now] = guesses_and_scores(process, boxes[now], found)
            for k, each in zip(now, found, strict=True):
                starts[k] = each.start._replace(top=top if is_sub_box else 0)

            has_time = 2 * time.monotonic() - began < self._deadline  # for as long again
            needs_higher_top = np.array([each.needs_higher_top for each in found])
            goes_on = has_time & needs_higher_top & ~is_worse & (bound[now] > enough)
            next_top[now] = np.where(goes_on, min(top * 3 // 2 + 1, self._highest_top), math.inf)
        return Estimates(bound, guess, score, starts)

    def _top_to_start_from(self, start: object) -> int:
        top = max(start.top if isinstance(start, Start) else 0, _FIRST_TOP)
        return min(top, self._highest_top)


def work(system: Tabulated) -> int:
    """Roughly the multiply-adds that one box takes, from a good start."""
    size = states(system)
    if backend.cpu_backend().name != "native":
        return 300 * size**3
    return (300 if is_rising(system) else 1500) * size**2


def ceiling_with_no_solve(
    system: Tabulated, loads: Float[np.ndarray, "loads"]
) -> Float[np.ndarray, "loads"]:
    """The rough ceiling, or `NO_POLICY` from the load on at which no backlog drains."""
    if classes_may_differ(system):
        limit = highest_limit.highest(system).bound
    else:
        limit = highest_backlogged_rate(system) or 0.0
    return np.where(is_below(system, loads, limit), rough_ceiling(system, loads), NO_POLICY)


def bounds(
    system: Tabulated,
    loads: Float[np.ndarray, "loads"],
    max_delay: float | None = None,
    deadline: float = math.inf,
) -> Float[np.ndarray, "loads"]:
    """The bound over all policies. Each load starts from the answer at the next lighter one."""
    tolerance = _TOLERANCE if states(system) <= _FEW_STATES else _TOLERANCE_ON_MANY_STATES
    found = ceiling_with_no_solve(system, loads)
    starts: Sequence[object] = [None]
    for k in np.argsort(loads):
        if time.monotonic() >= deadline:
            break
        informed = Informed(system, float(loads[k]), max_delay, deadline, tolerance)
        estimates = informed.estimate(all_policies(system), starts, enough=-math.inf)
        found[k] = estimates.bound[0]
        starts = estimates.starts
    return found
