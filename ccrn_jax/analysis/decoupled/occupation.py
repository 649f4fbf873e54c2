"""The best of all policies for a finite system, where two with the same ρ can differ in μs.

ρ is the probability that a slot is busy. A policy's *occupation* is how often it is in each state
and makes each choice. At a fixed ρ, both μs and the primary traffic ρ·μp are linear in that. So the
most μs among the policies that carry just the load λp is a linear program. A policy *settles*
at the smallest ρ at which it carries the load.

The program is solved through its dual. For any price p on traffic, each of those policies has

    μs = μs + p·(traffic - λp) ≤ the most that any policy can make of that sum,

and the right side is a decision process: see `slot_process.py`. The best p is where a policy that
carries too little ties with one that carries too much. `envelope.py` proves that no ρ does better.
At the best ρ, `mixing.py` makes one policy of the two, which is evaluated like any other.

Every bound here is read off the table of moves, so it holds for any slot. The process has a choice
for each state, so the bound holds too for a policy that sees less, though none may then reach it.
*Extra* traffic is that beyond ρ times the table's `least_service`.

The process's *gains* are two numbers for each state, one for a busy slot and one for an idle one.
At any ρ, no policy's mean reward exceeds the largest ρ·(busy gain) + (1 - ρ)·(idle gain).
"""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ccrn_jax import checks
from ccrn_jax.analysis.backlog import highest_backlogged_rate
from ccrn_jax.analysis.box_bounds import Boxes, Estimates, all_policies, as_policy, mean_by_entry
from ccrn_jax.analysis.decoupled import envelope, mixing
from ccrn_jax.analysis.decoupled.envelope import Point
from ccrn_jax.analysis.decoupled.mixing import Entries, Tie
from ccrn_jax.analysis.interface import Model, Optima
from ccrn_jax.analysis.rough_ceiling import NO_POLICY, rough_ceiling
from ccrn_jax.analysis.slot_process import (
    GREEDY_CHOICES,
    Box,
    Prices,
    SlotProcess,
    Solution,
    at_chosen_end,
)
from ccrn_jax.model.network import Network
from ccrn_jax.model.state_order import in_each_state, summed_by_entry
from ccrn_jax.model.tabulated import Tabulated, table_of
from ccrn_kernels.chains import prices
from ccrn_kernels.chains.prices import Line

_TOLERANCE = 1e-7  # an answer is proved if it is this near its bound
_SOUGHT_GAP = 2e-9  # the search goes on until it is this near, if it can
_SOUGHT_GAP_OF_A_BOX = 2e-10
_HIGHEST_FIRST_PRICE = 100.0  # caps a price that is taken over from a nearby ρ
_HIGHEST_PRICE = 1e8
_FAR_BELOW = -0.1  # a ρ with this bound is ruled out, and so are those around it
_BUSIEST_SOLVED = 1 - 3e-8  # at a higher ρ the values of the states drown in rounding
_BESIDE = 1e-10  # how far from a kink in the bound the range of ρ is split
_MOST_TIES_MIXED = 12
_FOR_TRAFFIC = Prices(extra_traffic=1, mu_s=0)


class Question(NamedTuple):
    """One load of a system, and the least and the most ρ at which any policy can settle there."""

    model: Model
    system: Tabulated
    load: float
    settling_range: tuple[float, float]


def optimum(question: Question, deadline: float = math.inf) -> Optima:
    """The best policy, with no axis of loads. It is proved if its μs is within 1e-7 of the bound.

    After `deadline` the search ends with the bound that it has.
    """
    search = _Search(question, _box_of_all_policies(question.system), _SOUGHT_GAP, deadline)
    bound = search.bound(enough=-_TOLERANCE)
    search.mix_the_best_ties()
    point = search.best_point
    proved = bound <= point.mu_s + _TOLERANCE
    if not isinstance(question.system, Network):  # where greedy is stable if any policy is
        proved &= point.stable or bound == NO_POLICY
    policy = as_policy(question.system, search.best_entries)
    return Optima(policy, point, proved=np.array(proved), bound=np.array(bound))


class OccupationBounds:
    """The `BoxBounds` at one load: the same bound, over the policies of each box."""

    batch = 2  # the halves of one box, as boxes are solved one at a time

    def __init__(self, question: Question, deadline: float) -> None:
        self._question = question
        self._deadline = deadline

    def estimate(self, boxes: Boxes, starts: Sequence[object], enough: float) -> Estimates:
        """Each guess is the best policy met. A box is split where its tied policies differ."""
        searches = [
            _Search(self._question, box, _SOUGHT_GAP_OF_A_BOX, self._deadline) for box in boxes
        ]
        return Estimates(
            bound=np.array([search.bound(enough) for search in searches]),
            guess=np.array([search.best_entries for search in searches]),
            branching_score=np.array([search.branching_score() for search in searches]),
            starts=starts,
        )


class _Search:
    """The search of one box at one load. It keeps the best policy that it meets on the way."""

    def __init__(self, question: Question, box: Box, sought_gap: float, deadline: float) -> None:
        self._question = question
        self._process = SlotProcess(question.system, in_each_state(question.system, box), deadline)
        self._sought_gap = sought_gap
        self._deadline = deadline
        self._already_tried: set[bytes] = set()
        self._where_to_split: list[float] = []
        self._ties: list[Tie] = []
        self._most_promised = -math.inf  # by any tie, or found by evaluating a policy
        self._best_score = -math.inf
        self._highest: tuple[float, Solution | None] = -math.inf, None  # of the bounds at each ρ
        self._try([at_chosen_end(GREEDY_CHOICES, self._process.box)])

    def bound(self, enough: float) -> float:
        """A μs that no policy of the box exceeds, or `NO_POLICY`. It need not go below `enough`."""
        _, system, load, (start, end) = self._question
        (rough,) = rough_ceiling(system, np.array([load]))
        bound = NO_POLICY
        if end >= max(start, _BUSIEST_SOLVED) and not self._is_beyond_reach_when_busiest():
            bound = self._bound_when_busiest()
        end = min(end, _BUSIEST_SOLVED)
        if start <= end and rough >= 0:
            where_solved = envelope.upper_bound(
                solve=self._solve_dual,
                first_rhos=np.linspace(start, end, 4).tolist(),
                enough=lambda: max(enough, self._most_promised + self._sought_gap),
                hints=lambda: self._where_to_split,
                deadline=self._deadline,
            )
            bound = max(bound, where_solved)
        return min(bound, rough) if bound >= 0 else NO_POLICY

    def _bound_when_busiest(self) -> float:
        """A μs that no policy exceeds at any ρ beyond the busiest solved."""
        table = table_of(self._question.system)
        if table.delivered_if_busy is None:  # so few slots are idle that it is enough to count them
            return float(np.max(table.delivered)) * (1 - _BUSIEST_SOLVED)
        gains = self._solve_dual(_BUSIEST_SOLVED, nearby=None).gains
        return float((_weights_when_busiest(self._process) @ gains).max())

    def _is_beyond_reach_when_busiest(self) -> bool:
        """Whether no policy of the box carries the load at any ρ beyond the busiest solved."""
        _, system, load, _ = self._question
        most = self._process.solve(_BUSIEST_SOLVED, _FOR_TRAFFIC, GREEDY_CHOICES)
        weights = _weights_when_busiest(self._process)
        return bool((weights @ (most.gains + _least_traffic(system))).max() < load)

    def _solve_dual(self, rho: float, nearby: Point | None) -> Point:
        """The gains at the best price for this ρ, from the price and the choices of `nearby`."""
        _, system, load, _ = self._question
        needed = load - rho * float(table_of(system).least_service)  # of extra traffic
        price, choices = (nearby.price, nearby.choices) if nearby else (0.0, GREEDY_CHOICES)
        price = min(max(price, -_HIGHEST_FIRST_PRICE), _HIGHEST_FIRST_PRICE)
        solved: list[tuple[float, float, Solution]] = []

        def solve(price: float) -> tuple[float, Line[Solution]]:
            start = solved[-1][2].choices if solved else choices
            solution = self._process.solve(rho, Prices(extra_traffic=price, mu_s=1), start)
            solved.append((solution.bound - price * needed, price, solution))
            return solved[-1][0], Line(solution.mu_s, solution.extra_traffic - needed, solution)

        def may_stop(bound: float) -> bool:
            is_late = time.monotonic() >= self._deadline
            return bound < _FAR_BELOW or abs(solved[-1][1]) > _HIGHEST_PRICE or is_late

        rules = prices.Rules(
            least_price=-math.inf, least_step=0.25, tolerance_of=lambda _: 1e-12, may_stop=may_stop
        )
        lowest = prices.alone(solve, price, rules)
        bound, price, solution = min(solved, key=lambda each: each[0])
        self._highest = max(self._highest, (bound, solution), key=lambda each: each[0])
        if not system._sees_enough:  # then no policy need come near the bound
            self._most_promised = max(self._most_promised, bound)
        lines = [line for _, line in lowest.mixture]
        self._try_ends([line.detail for line in lines])
        if len(lines) == 2:
            mu_s = lowest.mean(lambda line: line.reward)
            self._ties.append(Tie(mu_s, rho, needed, lines[0].detail, lines[1].detail, solution))
            self._most_promised = max(self._most_promised, mu_s)

        # The gains for μs + p·(traffic - λp), from those for μs + p·(extra traffic).
        gains = solution.gains + price * (_least_traffic(system) - load)
        gains += 1e-15 * abs(price)  # for the rounding of that
        return Point(rho, gains, price, solution.choices)

    def _try_ends(self, solutions: Sequence[Solution]) -> None:
        """Tries the policies of these solutions, which take an end of each choice.

        If one is the best so far, the bound is likely to have a kink where it settles. The two
        sides of a kink need values of their own, so the next splits are made just beside it.
        """
        policies = [at_chosen_end(each.choices, self._process.box) for each in solutions]
        if self._try(policies, visits=solutions[0].visits):
            rho = float(self.best_point.rho)
            self._where_to_split = [rho - _BESIDE, rho + _BESIDE]

    def mix_the_best_ties(self) -> None:
        """Seeks the policy that a tie promises, from the best tie down until one is found."""
        system = self._question.system
        for tie in sorted(self._ties, key=lambda tie: -tie.mu_s)[:_MOST_TIES_MIXED]:
            for entries in mixing.candidates(system, self._process.box, tie):
                if self._best_score >= tie.mu_s - 1e-12 or time.monotonic() >= self._deadline:
                    return
                self._try([entries])
                if self._best_score >= tie.mu_s - _SOUGHT_GAP:
                    return

    def _try(self, policies: Sequence[Entries], visits: Entries | float = 1.0) -> bool:
        """Evaluates those that are new. Returns whether one became the best.

        They have a probability for each state. Those that share an entry are weighted by `visits`.
        """
        model, system, load, _ = self._question
        by_entry = mean_by_entry(system, np.array(policies), visits)
        new = [each for each in by_entry if each.tobytes() not in self._already_tried]
        if not new or (self._already_tried and time.monotonic() >= self._deadline):
            return False
        self._already_tried.update(each.tobytes() for each in new)

        points = model.evaluate(system, as_policy(system, np.array(new)), np.array(load))
        scores = np.where(points.stable, points.mu_s, -1.0)
        best = int(scores.argmax())
        if scores[best] <= self._best_score + 1e-13:
            return False
        self._best_score = float(scores[best])
        self._most_promised = max(self._most_promised, self._best_score)
        self.best_entries = new[best]
        self.best_point = jax.tree.map(lambda values: values[best], points)
        return True

    def branching_score(self) -> Float[np.ndarray, "a_or_b entries"]:
        """How often each entry is used, and far more where the bound rests on both its ends.

        That is where the best tie's policies differ, or where states that share an entry do.
        """
        system = self._question.system
        score = np.ones(self.best_entries.shape)
        if self._ties:
            tie = max(self._ties, key=lambda tie: tie.mu_s)
            visits = tie.short.visits + tie.ample.visits + 1e-300
            differs = tie.short.choices != tie.ample.choices
            score = summed_by_entry(system, visits * np.where(differs, 1.0, 1e-3))
            is_live = summed_by_entry(system, tie.optimal.live) > 0
            score = np.where(is_live, score, -1.0)

        _, highest = self._highest
        if highest is None or system._sees_enough:
            return score
        at_high_end = summed_by_entry(system, highest.influence * highest.choices)
        at_low_end = summed_by_entry(system, highest.influence * ~highest.choices)
        return np.where(score < 0, score, 1e-6 * score + np.minimum(at_high_end, at_low_end))


@functools.lru_cache
def lambda_p_max(system: Tabulated) -> float:
    """The most traffic that any policy of a `Network` carries at any ρ, to within 1e-7.

    Raises:
        ArithmeticError: if no policy was found that comes so near the bound.
    """
    most = most_traffic(system)
    if most.bound > most.carried + _TOLERANCE:
        raise ArithmeticError(f"the highest stable load of {system} could not be resolved")
    return most.carried


class MostTraffic(NamedTuple):
    """The most traffic that a policy was seen to carry, with that policy and its ρ, and a bound."""

    carried: float
    entries: Float[np.ndarray, "a_or_b entries"]
    rho: float
    bound: float


def most_traffic(system: Tabulated) -> MostTraffic:
    """Bounds the traffic at every ρ, and tries the best policy at each ρ that it solves."""
    all_choices = _box_of_all_policies(system)
    process = SlotProcess(system, in_each_state(system, all_choices))
    with_backlog = highest_backlogged_rate(system) or 0.0  # some policy carries this as ρ nears 1
    most = MostTraffic(with_backlog, at_chosen_end(GREEDY_CHOICES, all_choices), 1.0, math.inf)
    highest_solved = 0.0

    def solve(rho: float, nearby: Point | None) -> Point:
        """The gains for traffic at this ρ. What its best policy carries may raise the record."""
        nonlocal most, highest_solved
        start = nearby.choices if nearby else GREEDY_CHOICES
        # The gains hold at every ρ, so those from just below 1 serve at 1.
        best = process.solve(min(rho, _BUSIEST_SOLVED), _FOR_TRAFFIC, start)
        gains = best.gains + _least_traffic(system)
        entries = mean_by_entry(system, at_chosen_end(best.choices, process.box), best.visits)
        carried = mixing.traffic(system, in_each_state(system, entries), rho)
        if carried > most.carried:
            most = most._replace(carried=carried, entries=entries, rho=rho)
        if not isinstance(system, Network):  # then no policy need come near the bound
            highest_solved = max(highest_solved, float((process.weights(rho) @ gains).max()))
        return Point(rho, gains, price=1.0, choices=best.choices)

    def enough() -> float:
        # The bound is less tight next to ρ = 1, where the backlog's rate is reached.
        return max(max(most.carried, highest_solved) + 1e-10, with_backlog + _TOLERANCE / 2)

    # With no idle slot, a user's system could stay where no stable queue would let it. And with
    # next to none, the values of such states are so large that rounding loosens the bound.
    busiest = 1.0 if isinstance(system, Network) else 1 - 1e-5
    bound = envelope.upper_bound(solve, np.linspace(0, busiest, 5).tolist(), enough)
    return most._replace(bound=bound)


def _weights_when_busiest(process: SlotProcess) -> Float[np.ndarray, "2 busy_or_idle"]:
    """The weights of the slots at the busiest ρ that is solved, and at ρ = 1."""
    return np.array([process.weights(rho) for rho in (_BUSIEST_SOLVED, 1.0)])


def _box_of_all_policies(system: Tabulated) -> Box:
    """The box in which each a and b may be anything from 0 to 1.

    Raises:
        ValueError: if the table caps the idle moves, as `envelope` gives them the weight 1 - ρ.
    """
    if table_of(system).most_idle < 1:
        raise checks.BadValue("net", "has no known optimum, since its table has most_idle < 1")
    return all_policies(system)[0].astype(float)


def _least_traffic(system: Tabulated) -> Float[np.ndarray, "busy_or_idle 1"]:
    """The traffic of each kind of slot that is not extra, and so is no part of the process."""
    return np.array([[table_of(system).least_service], [0.0]])
