"""The informed bound: the best μs if the secondary user could also see the primary queue's length.

It could then do all that it could before, so that bounds every policy. `informed_process.py` has
this decision process, in which a top level stands for all longer queues. It has two constraints:
the queue's moves within the top level balance, and the delay is at most `max_delay`. With a price κ
on the first and θ ≥ 0 on the second, every stable policy that meets the delay has

    μs ≤ the most that any controller can make of (μs + κ·balance + θ·slack in the delay).

That holds for any prices and any top level, and the solver bounds the right side after every round.
So the work can stop at any time. Better prices and a higher top level only tighten the bound. A
bound below 0 proves that there is no such policy.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from ccrn_jax.analysis.backlog import highest_backlogged_rate, is_below
from ccrn_jax.analysis.box_bounds import Boxes, Estimates, all_policies
from ccrn_jax.analysis.coupled import informed_process, side_bounds
from ccrn_jax.analysis.coupled.informed_process import BALANCE, DELAY, MU_S
from ccrn_jax.analysis.coupled.operating_point import LEAST_LOAD
from ccrn_jax.analysis.rough_ceiling import NO_POLICY, rough_ceiling
from ccrn_jax.model.structure import structure_of
from ccrn_jax.model.system import System, states
from ccrn_kernels.chains import decisions, prices
from ccrn_kernels.chains.prices import Line, Lowest
from ccrn_kernels.execution.threads import cores
from ccrn_kernels.primitive import backend
from ccrn_kernels.processes import Questions, Solved

# These decide how near the bound comes to the best that is possible, and never whether it is one.
_FIRST_TOP = 8
_HIGHEST_TOP = 4096
_HIGHEST_TOP_FOR_DELAY = 256
_MOST_STATES = 1 << 18  # of the process, which can lower the highest top
_TOLERANCE = 1e-11  # what the top level, each price and policy iteration may add to the bound
_FEW_STATES = 200  # of the system. With more, a ceiling has this tolerance:
_TOLERANCE_OF_LARGE_CEILING = 1e-7

_NEVER_IDLE = 1e-9
_LEAST_LOSS = 5e-14  # any less is rounding
_WORK_A_CALL = 5e8  # multiply-adds, which set how many boxes go in one batch


class _Prices(NamedTuple):
    kappa: float  # on the balance of the top level
    theta: float  # on the slack in the delay


class _Start(NamedTuple):
    """Where the work on a similar box ended."""

    prices: _Prices
    packed_choices: bytes  # a bit for each state, laid out as `Layout.state`


class _Policy(NamedTuple):
    """What a `Line` stands for. The controller that never leaves the top level needs no solve."""

    delay_slack: float
    solved: Solved | None


class _Found(NamedTuple):
    """The process of one box, solved at some prices."""

    solved: Solved
    prices: _Prices
    truncation_error: float  # an estimate of what a higher top level would take off the bound


class _Priced(NamedTuple):
    """The end of the search for one box's prices."""

    best: _Found  # which has the lowest bound
    tied: Lowest[Solved] | None  # the policies on both sides of a bound on delay


_Search: TypeAlias = prices.Search[_Prices, Solved, prices.Result]


class Informed:
    """The `BoxBounds` of the coupled model at one load. It begins no more work after `deadline`."""

    def __init__(
        self,
        system: System,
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
        highest_top = _HIGHEST_TOP if max_delay is None else _HIGHEST_TOP_FOR_DELAY
        self._highest_top = max(min(highest_top, _MOST_STATES // states(system)), 2)
        self._top = min(_FIRST_TOP, self._highest_top) if self._load else 2
        self._process_top = 0
        self.batch = int(np.clip(_WORK_A_CALL / work(system), 2, 32 * cores()))

    def estimate(self, boxes: Boxes, starts: Sequence[object], enough: float) -> Estimates:
        """A bound on μs in each box, a policy that may come near it, and where to split the box.

        Args:
            boxes: the low and the high policy of each.
            starts: for each box, a start from an earlier estimate, or None.
            enough: a box is left as soon as its bound is no higher than this.
        """
        enough = max(enough, -math.ulp(0))  # any negative bound says all that there is to say
        if self._rough_ceiling <= enough or self._is_late():
            return Estimates.uninformed(boxes, self._rough_ceiling, starts)

        backlog_rates = side_bounds.backlogged_rates(self._system, boxes)
        bound = np.where((backlog_rates > self._load) | (self._load == 0), np.inf, NO_POLICY)
        while True:
            began = time.monotonic()
            found = self._at_present_top(boxes, starts, backlog_rates, enough)
            bound = np.minimum(bound, [_bound_of(each.best) for each in found])
            starts = [self._start_from(each.best) for each in found]
            is_too_low = np.array([self._needs_higher_top(each.best) for each in found])
            has_time = 2 * time.monotonic() - began < self._deadline  # for as long again
            if not (has_time and (is_too_low & (bound > enough)).any()):
                break
            self._top = min(self._top * 3 // 2 + 1, self._highest_top)

        bound = np.where(bound < 0, NO_POLICY, np.minimum(bound, self._rough_ceiling))
        estimates = Estimates(bound, *self._guesses_and_scores(boxes, found), starts)
        if self._load == 0 and self._max_delay is not None:
            return side_bounds.with_lone_packet(self._system, boxes, estimates, self._max_delay)
        return estimates

    def _is_late(self) -> bool:
        return time.monotonic() >= self._deadline

    # The bound.

    def _at_present_top(
        self,
        boxes: Boxes,
        starts: Sequence[object],
        backlog_rates: Float[np.ndarray, "boxes"],
        enough: float,
    ) -> list[_Priced]:
        """Searches for the prices of all boxes together. Each solve starts from the one before."""
        if self._process_top != self._top:
            self._layout = informed_process.layout_of(self._system, self._top)
            delay = self._max_delay if self._load else None
            self._process = informed_process.process(self._system, self._layout, self._load, delay)
            self._process_top = self._top

        free_choice = np.broadcast_to([[0.0], [1.0]], (len(boxes), 2, 1))  # of the instant states
        entries = np.concatenate([boxes.reshape(len(boxes), 2, -1), free_choice], axis=2)
        ends = entries.take(self._layout.entry, axis=2)[..., None]
        chosen = self._first_choices(starts)

        def answer(places: list[int], requests: list[_Prices]) -> list[Solved]:
            at_prices = np.array([(1.0, *request) for request in requests])
            solved = decisions.solve(
                self._process,
                Questions(ends[places], at_prices, chosen[places]),
                enough=enough,
                tolerance=self._tolerance,
                deadline=self._deadline,
            )
            chosen[places] = solved.chosen
            return [Solved(*fields) for fields in zip(*solved, strict=True)]

        searches = [
            self._search(start, max(rate - self._load, 1e-300), enough)
            for start, rate in zip(starts, backlog_rates.tolist(), strict=True)
        ]
        return prices.together(searches, answer)

    def _search(self, start: object, drain: float, enough: float) -> _Search[_Priced]:
        """Seeks θ, and for each θ the best κ. A long backlog can fall by `drain` a slot."""
        kappa, theta = start.prices if isinstance(start, _Start) else _Prices(1.0, 0.0)
        if self._max_delay is None or self._load == 0:
            best, _ = yield from self._search_kappa(_Prices(kappa, 0.0), drain, enough)
            return _Priced(best, tied=None)

        found: list[_Found] = []

        def solve(theta: float) -> _Search[tuple[float, Line[Solved]]]:
            first = _Prices(found[-1].prices.kappa if found else kappa, theta)
            best, line = yield from self._search_kappa(first, drain, enough)
            found.append(best)
            return float(best.solved.bound), line

        rules = prices.Rules(
            least_price=0.0,
            least_step=0.002,
            tolerance=self._tolerance,
            may_stop=lambda bound: bound <= enough or self._is_late(),
        )
        tied = yield from prices.lowest_bound(solve, theta, rules)
        return _Priced(min(found, key=_bound_of), tied)

    def _search_kappa(
        self, first: _Prices, drain: float, enough: float
    ) -> _Search[tuple[_Found, Line[Solved]]]:
        """The best κ for one θ, and the line in θ of the policies that balance the top level."""
        kappa, theta = first
        # A controller that never leaves the top level earns κ·drain from it, which limits κ. Its
        # line is raised a little, so that the search stops short of a tie with it.
        slack_at_top = self._load * (self._max_delay or 0) - self._top
        stays_at_top = Line(
            theta * slack_at_top + self._tolerance / 2, drain, _Policy(slack_at_top, None)
        )
        found: list[_Found] = []

        def kappa_that_earns(mu_s: float) -> float:
            return (mu_s - stays_at_top.reward) / drain

        def solve(kappa: float) -> _Search[tuple[float, Line[_Policy]]]:
            solved = yield _Prices(kappa, theta)
            bound = float(solved.bound)
            unpaid = max(kappa_that_earns(bound - 2 * self._tolerance) - kappa, 0)
            error = self._truncation_error(solved, unpaid)
            if self._may_hide_delay(solved, drain):
                error = math.inf
            found.append(_Found(solved, _Prices(kappa, theta), error))
            means = solved.means.tolist()
            reward = means[MU_S] + theta * means[DELAY]
            return bound, Line(reward, means[BALANCE], _Policy(means[DELAY], solved))

        def may_stop(bound: float) -> bool:
            # If a step has made things worse, a higher top level is a quicker remedy than more.
            overshot = found[-1].solved.bound > bound + self._tolerance
            will_raise_top = overshot and self._needs_higher_top(min(found, key=_bound_of))
            return bound <= enough or will_raise_top or self._is_late()

        if enough > 0:  # then start where that controller does not keep the box from being dropped
            kappa = min(kappa, 0.999 * kappa_that_earns(enough))
        rules = prices.Rules(
            least_price=-math.inf, least_step=0.25, tolerance=self._tolerance, may_stop=may_stop
        )
        lowest = yield from prices.lowest_bound(solve, kappa, rules, known=[stays_at_top])
        best = min(found, key=_bound_of)
        slack = lowest.mean(lambda line: line.detail.delay_slack)
        height = lowest.mean(lambda line: line.reward + lowest.price * line.slack)
        return best, Line(height - theta * slack, slack, best.solved)

    def _truncation_error(self, solved: Solved, unpaid: float) -> float:
        """What the controller makes of its say at the top level, to first order.

        A packet of a really long queue may cost `unpaid` more than κ, so that is added.
        """
        idle, *_, instant = self._layout.state
        if solved.visits[idle].sum() < _NEVER_IDLE:
            return 0.0  # it stays at the top, and would do so at any other
        if_it_stays, if_it_falls = solved.gains[instant, 0].T
        return float(solved.visits[instant] @ (abs(if_it_stays - if_it_falls) + unpaid))

    def _may_hide_delay(self, solved: Solved, drain: float) -> bool:
        """Whether a policy may meet the bound on delay only as the top level undercounts packets.

        A top far above the mean queue that the bound allows cannot do that. If that mean is
        itself very long, no top within reach would show it.
        """
        allowed_packets = self._load * (self._max_delay or 0)
        if not self._top / 4 < allowed_packets < _HIGHEST_TOP_FOR_DELAY / 4:
            return False
        uncounted = solved.visits[self._layout.state[-2]].sum() / drain  # roughly
        return bool(uncounted > max(solved.means[DELAY], 1e-6))

    def _needs_higher_top(self, found: _Found) -> bool:
        return found.truncation_error > self._tolerance and self._top < self._highest_top

    # Starts.

    def _start_from(self, found: _Found) -> _Start:
        by_level = found.solved.chosen[self._layout.state, 0]
        return _Start(found.prices, np.packbits(by_level, axis=1).tobytes())

    def _first_choices(self, starts: Sequence[object]) -> Bool[np.ndarray, "boxes states 1"]:
        """The choices of each start, in which new levels repeat its top. With none, greedy's."""
        state = self._layout.state
        size = state.shape[1]
        chosen = np.zeros((len(starts), state.size, 1), bool)
        for choices, start in zip(chosen, starts, strict=True):
            if isinstance(start, _Start):
                packed = np.frombuffer(start.packed_choices, np.uint8).reshape(-1, (size + 7) // 8)
                old_top = len(packed) - 2
                rows = [*np.minimum(np.arange(self._top + 1), old_top), -1]
                choices[state, 0] = np.unpackbits(packed[rows], axis=1, count=size)
            else:
                choices[state[1:-1]] = True
        return chosen

    # What guides a search.

    def _guesses_and_scores(
        self, boxes: Boxes, found: Sequence[_Priced]
    ) -> tuple[Float[np.ndarray, "boxes a_or_b states"], Float[np.ndarray, "boxes a_or_b states"]]:
        """A real policy near each informed one, and the branching scores.

        A real policy has one a for all levels. An entry's *losses* are the μs that is given up, to
        first order, if it takes its low end at every level, or its high one. The guess leans to the
        end that loses less, and its own loss shows what a split would tell.
        """
        low, high = boxes.swapaxes(0, 1)
        solved = [_that_meets_delay(each) for each in found]
        gains = np.array([each.gains[:, 0] for each in solved])
        visits = np.array([each.visits for each in solved])
        chosen = np.array([each.chosen[:, 0] for each in solved])
        live = np.array([each.live for each in solved])

        advantage_of_yes = visits * (gains[..., 0] - gains[..., 1])
        loss_if_low = self._by_entry(np.maximum(advantage_of_yes, 0)) * (high - low)
        loss_if_high = self._by_entry(np.maximum(-advantage_of_yes, 0)) * (high - low)
        both_losses = loss_if_low + loss_if_high
        share_of_high = self._by_entry(
            chosen, levels=slice(1, 2)
        )  # the shortest queue settles ties
        np.divide(loss_if_low, both_losses, out=share_of_high, where=both_losses > _LEAST_LOSS)

        loss = share_of_high * loss_if_high
        score = np.where(loss > _LEAST_LOSS, loss, 0.0)
        if self._max_delay is not None:
            # No policy of a grid may meet the bound on delay exactly, so any split can tell.
            mixing = np.array([self._loss_of_mixing(each.tied) for each in found])
            score += self._by_entry(mixing + _LEAST_LOSS * visits + 1e-300)
        return low + share_of_high * (high - low), np.where(self._by_entry(live) > 0, score, -1.0)

    def _loss_of_mixing(self, tied: Lowest[Solved] | None) -> Float[np.ndarray, "states"]:
        """The μs that the bound owes to mixing two policies, spread over where they differ."""
        if tied is None or len(tied.mixture) == 1:
            return np.zeros(self._layout.state.size)
        (share, short), (other_share, ample) = tied.mixture
        differs = short.detail.chosen[:, 0] != ample.detail.chosen[:, 0]
        visits = differs * np.minimum(short.detail.visits, ample.detail.visits)
        loss = min(share, other_share) * abs(short.reward - ample.reward)
        return loss * visits / (visits.sum() + 1e-300)

    def _by_entry(
        self, values: Float[np.ndarray, "boxes states"], levels: slice = slice(1, -1)
    ) -> Float[np.ndarray, "boxes a_or_b states"]:
        """For each entry of a policy, the sum of the values over the states that it decides."""
        state = self._layout.state
        in_order = state[:, np.argsort(self._layout.entry[state[1]])]
        busy = values.take(in_order[levels], axis=1).sum(axis=1, dtype=float)
        return np.stack([busy, values.take(in_order[0], axis=1)], axis=1)


def _bound_of(found: _Found) -> float:
    return float(found.solved.bound)


def _that_meets_delay(found: _Priced) -> Solved:
    """Of two tied policies the one with slack to spare, and otherwise that of the bound."""
    if found.tied is None:
        return found.best.solved
    _, line = found.tied.mixture[-1]
    return line.detail


def work(system: System) -> int:
    """Roughly the multiply-adds that one box takes, from a good start."""
    size = states(system)
    if backend.cpu_backend().name != "native":
        return 300 * size**3
    return (300 if structure_of(system).rising else 1500) * size**2


def ceiling_with_no_solve(
    system: System, loads: Float[np.ndarray, "loads"]
) -> Float[np.ndarray, "loads"]:
    """The rough ceiling, or `NO_POLICY` from the load on at which no backlog drains."""
    limit = highest_backlogged_rate(system)
    may_be_stable = True if limit is None else is_below(system, loads, limit)
    return np.where(may_be_stable, rough_ceiling(system, loads), NO_POLICY)


def bounds(
    system: System,
    loads: Float[np.ndarray, "loads"],
    max_delay: float | None = None,
    deadline: float = math.inf,
) -> Float[np.ndarray, "loads"]:
    """The bound over all policies. Each load starts from the answer at the next lighter one."""
    tolerance = _TOLERANCE if states(system) <= _FEW_STATES else _TOLERANCE_OF_LARGE_CEILING
    found = ceiling_with_no_solve(system, loads)
    starts: Sequence[object] = [None]
    for k in np.argsort(loads):
        if time.monotonic() >= deadline:
            break
        informed = Informed(system, float(loads[k]), max_delay, deadline, tolerance)
        (found[k],), _, _, starts = informed.estimate(all_policies(system), starts, -math.inf)
    return found
