"""The informed bound for one top level: a search for the prices of its two constraints.

The controller of `informed_process.py` sees the primary queue up to a top level. It is bound by two
constraints: the queue's moves within that level balance, and the delay is at most `max_delay`. Put
a price κ on the first and θ ≥ 0 on the second. Every stable policy that meets the delay then has

    μs ≤ the most that any controller can make of (μs + κ·balance + θ·slack in the delay).

That holds for any prices, and the kernel bounds the right side after every round. Better prices
only tighten it. They are found one inside the other, κ for each θ, by `chains/prices.py`.

A long backlog can fall by at most some `drain` a slot. So a controller that never leaves the top
level earns κ·drain from the balance, which is what keeps κ from growing.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from ccrn_jax.analysis.box_bounds import Boxes
from ccrn_jax.analysis.coupled.informed_process import BALANCE, DELAY, MU_S, InformedProcess
from ccrn_kernels.chains import decisions, prices
from ccrn_kernels.chains.prices import Line, Lowest
from ccrn_kernels.processes import LEAK, Questions, Solved

_NEVER_IDLE = 1e-9  # a controller with a smaller share of idle slots stays at the top


class Goal(NamedTuple):
    """How good a bound has to be.

    Attributes:
        enough: a bound this low will do as it is.
        tolerance: what the top level, each price and policy iteration may add to a bound,
        share_of_lead: or else this share of its lead over `enough`, if that is more.
        deadline: the `time.monotonic()` after which any bound will do.
        highest_top: the top level that cannot be raised.
    """

    enough: float
    tolerance: float
    share_of_lead: float
    deadline: float
    highest_top: int

    def is_met_by(self, bound: float) -> bool:
        return bound <= self.enough or time.monotonic() >= self.deadline

    def tolerance_of(self, bound: float) -> float:
        return max(self.tolerance, self.share_of_lead * (bound - max(self.enough, 0)))


class Prices(NamedTuple):
    kappa: float  # on the balance of the top level
    theta: float  # on the slack in the delay


class Start(NamedTuple):
    """Where the work on a similar box ended."""

    prices: Prices
    packed_choices: bytes  # a bit for each state, laid out as `Layout.state`
    top: int = 0  # a level below which it is not worth starting


class Priced(NamedTuple):
    """The end of the search for one box.

    Attributes:
        solved: the process at the prices that gave the lowest `bound`.
        tied: under a bound on delay, the controllers that just miss it and just meet it.
    """

    bound: float
    solved: Solved
    tied: Lowest[Solved] | None
    needs_higher_top: bool
    start: Start


class _Trial(NamedTuple):
    """The process of one box, solved at some prices."""

    bound: float
    prices: Prices
    solved: Solved
    needs_higher_top: bool


_Search: TypeAlias = prices.Search[Prices, Solved, prices.Result]


class PriceSearch:
    """The searches of a batch of boxes. Each asks for prices, and all are solved in one call."""

    def __init__(self, process: InformedProcess, goal: Goal) -> None:
        self._process = process
        self._layout = process.layout
        self._goal = goal

    def run(
        self, boxes: Boxes, starts: Sequence[object], drains: Float[np.ndarray, "boxes"]
    ) -> list[Priced]:
        """The result for each box. A start is a `Start` or None."""
        free_choice = np.broadcast_to([[0.0], [1.0]], (len(boxes), 2, 1))  # of the instant states
        entries = np.concatenate([boxes.reshape(len(boxes), 2, -1), free_choice], axis=2)
        ends = entries.take(self._layout.entry, axis=2)[..., None]
        chosen = self._first_choices(starts)

        def solve(places: list[int], requests: list[Prices]) -> list[Solved]:
            """Each solve starts from the choices at which that box's last one ended."""
            of_each_kind = np.array([(1.0, *request) for request in requests])
            solved = decisions.solve(
                self._process.decisions,
                Questions(ends[places], of_each_kind, chosen[places]),
                enough=self._goal.enough,
                tolerance=self._goal.tolerance,
                deadline=self._goal.deadline,
            )
            chosen[places] = solved.chosen
            return [Solved(*fields) for fields in zip(*solved, strict=True)]

        searches = [
            self._search(start.prices if isinstance(start, Start) else Prices(1.0, 0.0), drain)
            for start, drain in zip(starts, np.maximum(drains, 1e-300).tolist(), strict=True)
        ]
        return prices.together(searches, solve)

    def _search(self, first: Prices, drain: float) -> _Search[Priced]:
        """Seeks θ, if there is a bound on delay, and for each θ the best κ."""
        trials: list[_Trial] = []

        def with_best_kappa(theta: float) -> _Search[tuple[float, Line[Solved]]]:
            kappa = trials[-1].prices.kappa if trials else first.kappa
            trial, line = yield from self._search_kappa(Prices(kappa, theta), drain)
            trials.append(trial)
            return trial.bound, line

        tied = None
        if self._process.max_delay is None:
            yield from with_best_kappa(0.0)
        else:
            rules = prices.Rules(
                least_price=0.0,
                least_step=0.002,
                tolerance_of=self._goal.tolerance_of,
                may_stop=self._goal.is_met_by,
            )
            tied = yield from prices.lowest_bound(with_best_kappa, first.theta, rules)
        best = _lowest(trials)
        by_level = best.solved.chosen[self._layout.state, 0]
        start = Start(best.prices, np.packbits(by_level, axis=1).tobytes())
        return Priced(best.bound, best.solved, tied, best.needs_higher_top, start)

    def _search_kappa(self, first: Prices, drain: float) -> _Search[tuple[_Trial, Line[Solved]]]:
        """The best κ for one θ, and the line in θ of the controllers that balance the top level.

        The detail of each line in κ is its slack in the delay.
        """
        kappa, theta = first
        goal = self._goal
        delivers_when_busy = self._process.delivers_when_busy
        trials: list[_Trial] = []

        # Staying at the top for ever earns θ·slack_at_top + κ·drain, which needs no solve. That
        # line is raised a little, so that the search stops short of a tie with it.
        slack_at_top = self._process.allowed_packets - self._layout.top
        stays_at_top = Line(theta * slack_at_top + goal.tolerance / 2, drain, slack_at_top)

        def kappa_that_earns(mu_s: float) -> float:
            """The κ at which staying at the top earns so much."""
            return (mu_s - stays_at_top.reward) / drain

        def solve(kappa: float) -> _Search[tuple[float, Line[float]]]:
            solved = yield Prices(kappa, theta)
            bound = float(solved.bound)
            # A packet of a really long queue can cost as much as the κ at which staying ties.
            unpaid = max(kappa_that_earns(bound - 2 * goal.tolerance) - kappa, 0)
            if delivers_when_busy:  # then staying earns more, and ties at a κ that is not known
                unpaid = 0.0
            if solved.visits[self._layout.state[0]].sum() > _NEVER_IDLE:
                # Next to the limit of stability κ is huge, and the bound has fewer digits.
                precision = max(goal.tolerance_of(bound), LEAK * abs(kappa_that_earns(bound)))
                is_too_low = self._truncation_error(solved, unpaid) > precision
            else:  # this one would do the same at any top, so the others have to tell
                is_too_low = bool(trials) and _lowest(trials).needs_higher_top
            is_too_low = is_too_low or self._may_hide_delay(solved, drain)
            can_rise = self._layout.top < goal.highest_top
            trials.append(_Trial(bound, Prices(kappa, theta), solved, is_too_low and can_rise))
            means = solved.means.tolist()
            return bound, Line(means[MU_S] + theta * means[DELAY], means[BALANCE], means[DELAY])

        def may_stop(bound: float) -> bool:
            # If a step has made things worse, a higher top level is a quicker remedy than more.
            overshot = trials[-1].bound > bound + goal.tolerance
            return goal.is_met_by(bound) or (overshot and _lowest(trials).needs_higher_top)

        # Start below the κ at which staying at the top wins, or keeps the bound above `enough`.
        if goal.enough > 0:
            kappa = min(kappa, kappa_that_earns(goal.enough))
        kappa -= 1e-3 * abs(kappa)

        rules = prices.Rules(
            least_price=-math.inf,
            least_step=0.25,
            tolerance_of=goal.tolerance_of,
            may_stop=may_stop,
        )
        lowest = yield from prices.lowest_bound(solve, kappa, rules, known=[stays_at_top])
        best = _lowest(trials)
        slack = lowest.mean(lambda line: line.detail)
        height = lowest.mean(lambda line: line.reward + lowest.price * line.slack)
        return best, Line(height - theta * slack, slack, best.solved)

    def _truncation_error(self, solved: Solved, unpaid: float) -> float:
        """An estimate of what a higher top level would take off the bound.

        It is what the controller makes of saying whether the level stays or falls, to first order.
        A packet of a really long queue may cost `unpaid` more than κ, so that is added.
        """
        instant = self._layout.state[-1]
        if_it_stays, if_it_falls = solved.gains[instant, 0].T
        return float(solved.visits[instant] @ (abs(if_it_stays - if_it_falls) + unpaid))

    def _may_hide_delay(self, solved: Solved, drain: float) -> bool:
        """Whether a controller may meet the delay only because the top level undercounts packets.

        A top far above the mean queue that the delay allows cannot do that. If that mean is itself
        very long, no top within reach would show it.
        """
        if not self._layout.top < 4 * self._process.allowed_packets < self._goal.highest_top:
            return False
        uncounted = solved.visits[self._layout.state[-2]].sum() / drain  # roughly
        return bool(uncounted > max(solved.means[DELAY], 1e-6))

    def _first_choices(self, starts: Sequence[object]) -> Bool[np.ndarray, "boxes states 1"]:
        """The choices of each start, in which new levels repeat its top. With none, greedy's."""
        state = self._layout.state
        size = state.shape[1]
        chosen = np.zeros((len(starts), state.size, 1), bool)
        for choices, start in zip(chosen, starts, strict=True):
            if isinstance(start, Start):
                packed = np.frombuffer(start.packed_choices, np.uint8).reshape(-1, (size + 7) // 8)
                old_top = len(packed) - 2
                rows = [*np.minimum(np.arange(self._layout.top + 1), old_top), -1]
                choices[state, 0] = np.unpackbits(packed[rows], axis=1, count=size)
            else:
                choices[state[1:-1]] = True
        return chosen


def _lowest(trials: Sequence[_Trial]) -> _Trial:
    return min(trials, key=lambda trial: trial.bound)
