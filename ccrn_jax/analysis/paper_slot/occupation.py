"""The best of all policies for a finite network in which ρ does not decide μs.

ρ is the probability that a slot is busy. A policy's *occupation* is how often it is in each state
and makes each choice. At a fixed ρ, both μs and the primary traffic ρ·μp are linear in that. So the
most μs among the policies that carry just the load λp is a linear program.

The program is solved through its dual. For any price θ on traffic, each of those policies has

    μs = μs + θ·(traffic - λp) ≤ the most that any policy can make of that sum,

and the right side is a decision process: see `process.py`. The best θ is where a policy that
carries too little ties with one that carries too much. Mixing their occupations gives a policy that
carries the load, which is evaluated like any other. `envelope.py` proves that no ρ does better.

Every bound here is read off the table of moves, or checked against it, so it holds for an edited
slot too. *Extra* traffic is that beyond ρ times the table's `least_service`.

The process's *gains* are two numbers for each state, one for a busy slot and one for an idle one.
At any ρ, no policy's mean reward exceeds the largest ρ·(busy gain) + (1 - ρ)·(idle gain).
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ccrn_jax import checks
from ccrn_jax.analysis import batches
from ccrn_jax.analysis.backlog import highest_backlogged_rate
from ccrn_jax.analysis.box_bounds import all_policies
from ccrn_jax.analysis.decoupled import rates
from ccrn_jax.analysis.decoupled.operating_point import BUSIEST, root_range
from ccrn_jax.analysis.interface import Model, Optima, PerLoad
from ccrn_jax.analysis.paper_slot import envelope
from ccrn_jax.analysis.paper_slot.envelope import Point
from ccrn_jax.analysis.paper_slot.premise import obeys_rho_range
from ccrn_jax.analysis.paper_slot.process import (
    GREEDY_CHOICES,
    Choices,
    DecisionProcess,
    Gains,
    Prices,
    Solution,
)
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.model.state_order import to_lattice, to_states
from ccrn_jax.model.system import table_of

_TOLERANCE = 1e-7  # an answer is proved if it is this near its bound
_SOUGHT_GAP = 2e-9  # the search goes on until it is this near, if it can
_EXTREME_PRICES = 1e2, 1e4, 1e6, 1e8  # tried in turn, to make traffic outweigh μs
_MOST_PRICES = 40  # tried between those extremes, at one ρ
_BUSIEST_SOLVED = 1 - 3e-8  # at a higher ρ the values of the states drown in rounding
_BESIDE = 1e-10  # how far from a kink in the bound the range of ρ is split
_NEVER_VISITED = 1e-100  # a state that is less likely counts as that

# Where policy iteration first starts, for the least traffic and for the most.
_FIRST_STARTS = np.zeros_like(GREEDY_CHOICES), GREEDY_CHOICES


class _Priced(NamedTuple):
    """The decision process at one ρ, solved with one price θ on traffic."""

    price: float
    solution: Solution


def optimum(model: Model, net: Network, loads: PerLoad) -> Optima:
    """The best policy at each load. It is proved so if its μs is within 1e-7 of the bound."""
    process = _process_of_all_policies(net)
    at_each_load = [_Search(model, net, process, load).run() for load in loads.tolist()]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *at_each_load)


class _Search:
    """The search at one load. It keeps the best policy that it meets while it lowers the bound."""

    def __init__(self, model: Model, net: Network, process: DecisionProcess, load: float) -> None:
        self._model = model
        self._net = net
        self._process = process
        self._load = load
        self._already_tried: set[bytes] = set()
        self._where_to_split: list[float] = []
        self._best_policy = unchecked(np.ones(net.shape), np.zeros(net.shape))  # greedy
        self._best_point = model.evaluate(net, self._best_policy, np.array(load))

    def run(self) -> Optima:
        """The optimum at this load, with no axis of loads."""
        if not self._best_point.stable and self._load > lambda_p_max(self._net) + _TOLERANCE:
            bound = 0.0  # no policy is stable
        else:
            bound = self._bound_over_rho()
        return Optima(
            policy=self._best_policy,
            point=self._best_point,
            proved=np.array(bound <= self._best_point.mu_s + _TOLERANCE),
            bound=np.array(bound),
        )

    def _bound_over_rho(self) -> float:
        """A μs that no policy exceeds, at whatever ρ it settles."""
        start, end = _settling_range(self._net, self._load)
        bound = 0.0
        if end > _BUSIEST_SOLVED:
            # Beyond that so few slots are idle that it is enough to count them.
            most_delivered = float(np.max(table_of(self._net).delivered))
            bound = most_delivered * (1 - _BUSIEST_SOLVED)
            end = _BUSIEST_SOLVED
        if start > end:
            return bound

        bound_where_solved = envelope.upper_bound(
            solve=self._solve_dual,
            first_rhos=np.linspace(start, end, 4).tolist(),
            enough=self._enough,
            hints=lambda: self._where_to_split,
        )
        return max(bound, bound_where_solved)

    def _enough(self) -> float:
        """The bound at which the search may stop: just above the best μs so far.

        With no stable policy yet it is negative, as only such a bound shows that none exists.
        """
        if self._best_point.stable:
            return float(self._best_point.mu_s) + _SOUGHT_GAP
        return -_TOLERANCE

    def _solve_dual(self, rho: float, nearby: Point | None) -> Point:
        """The gains at the best price for this ρ. The policies met on the way are tried.

        `nearby` is an earlier result, whose `starts` are where policy iteration begins.
        """
        needed = self._load - rho * float(table_of(self._net).least_service)  # of extra traffic
        starts = nearby.starts if nearby else _FIRST_STARTS

        # Find one policy that carries too little, and one that carries too much.
        extremes = []
        for sign, start in zip((-1, +1), starts, strict=True):
            extreme, found = self._extreme_policy(rho, needed, sign, start)
            if not found:  # every policy is on one side of the load, so there is no tie
                self._try_choices(extreme.solution.choices)
                return Point(rho, self._dual_gains(extreme), starts)
            extremes.append(extreme.solution)
        least, most = extremes

        tie, low, high = self._price_of_tie(rho, needed, least, most)
        self._try_choices(low.choices)
        self._try_choices(high.choices)
        self._try_mixture(rho, needed, low, high)
        return Point(rho, self._dual_gains(tie), starts=(least.choices, most.choices))

    def _extreme_policy(
        self, rho: float, needed: float, sign: int, start: Choices
    ) -> tuple[_Priced, bool]:
        """Seeks a policy with at least the `needed` extra traffic, or at most if `sign` is -1.

        Returns:
            The solution at the last price tried, and whether it is such a policy. If not, that
            price rules this ρ out, or is the most extreme there is.
        """
        for size in _EXTREME_PRICES:
            price = sign * size
            solution = self._process.solve(rho, Prices(extra_traffic=price, mu_s=1), start)
            shortfall = needed - solution.extra_traffic
            if sign * shortfall <= 0:
                return _Priced(price, solution), True
            dual_bound = solution.mu_s - price * shortfall
            if dual_bound < self._enough():
                break
        return _Priced(price, solution), False

    def _price_of_tie(
        self, rho: float, needed: float, low: Solution, high: Solution
    ) -> tuple[_Priced, Solution, Solution]:
        """Narrows a pair of policies that carry too little and too much, until both are optimal.

        Each round takes the price at which the two tie. A policy that beats them at that price
        replaces the one on its own side of the `needed` extra traffic.

        Returns:
            The solution at the last price, and the last low and high policies.
        """
        for _ in range(_MOST_PRICES):
            more_traffic = high.extra_traffic - low.extra_traffic
            more_mu_s = high.mu_s - low.mu_s
            price = -more_mu_s / more_traffic if more_traffic > 1e-14 else 0.0
            best = self._process.solve(rho, Prices(extra_traffic=price, mu_s=1), high.choices)
            lead = price * (best.extra_traffic - high.extra_traffic) + (best.mu_s - high.mu_s)
            if lead <= 1e-12:
                break
            if best.extra_traffic < needed:
                low = best
            else:
                high = best
        return _Priced(price, best), low, high

    def _dual_gains(self, priced: _Priced) -> Gains:
        """The gains for the reward μs + θ·(traffic - λp), from those for μs + θ·(extra traffic)."""
        return priced.solution.gains + priced.price * (_least_traffic(self._net) - self._load)

    def _try_mixture(self, rho: float, needed: float, low: Solution, high: Solution) -> None:
        """Tries the mixture of two policies that carries the load at ρ, if it may be the best."""
        more_traffic = max(high.extra_traffic - low.extra_traffic, 1e-300)
        share_of_high = np.clip((needed - low.extra_traffic) / more_traffic, 0, 1)
        mu_s = low.mu_s + share_of_high * (high.mu_s - low.mu_s)
        if mu_s > self._enough() - _SOUGHT_GAP / 2:
            pair = np.stack([low.choices, high.choices])
            self._try(_mixture(self._model, self._net, rho, pair, share_of_high))

    def _try_choices(self, choices: Choices) -> None:
        """Tries a policy of 0s and 1s.

        If it is the best so far, the bound is likely to have a kink where it settles. The two sides
        of a kink need values of their own, so the next splits are made just beside it.
        """
        if self._try(choices):
            rho = self._best_point.rho
            self._where_to_split = [float(rho) - _BESIDE, float(rho) + _BESIDE]

    def _try(self, a_and_b: Float[np.ndarray, "a_or_b states"]) -> bool:
        """Evaluates a policy, unless it has been before. Returns whether it became the best."""
        key = a_and_b.tobytes()
        if key in self._already_tried:
            return False
        self._already_tried.add(key)

        policy = _as_policy(self._net, a_and_b)
        point = self._model.evaluate(self._net, policy, np.array(self._load))
        best = self._best_point
        if point.stable and (not best.stable or point.mu_s > best.mu_s + 1e-13):
            self._best_policy = policy
            self._best_point = point
            return True
        return False


def _mixture(
    model: Model,
    net: Network,
    rho: float,
    pair: Float[np.ndarray, "2 a_or_b states"],
    share_of_second: float,
) -> Float[np.ndarray, "a_or_b states"]:
    """The a and b whose occupation at ρ is a mixture of those of two policies of 0s and 1s.

    This only proposes a policy. No bound rests on it.
    """
    _, is_free = all_policies(net)[0]  # the high end of that box is 1 just where there is a choice
    pair = to_lattice(net, np.where(is_free, pair, 0.0))  # (2, a or b, battery, relay)
    policies = unchecked(pair[:, 0], pair[:, 1])
    distributions = model.distribution(net, policies, lambda_p=None, rho=np.array(rho))
    shares = 1 - share_of_second, share_of_second

    visits = np.zeros(net.shape)
    visits_with_yes = np.zeros((2, *net.shape))
    for pi, a_and_b, share in zip(distributions, pair, shares, strict=True):
        # A relay that never falls below some length behaves as one that starts there. Shifting
        # both policies down to 0 makes their states overlap, so that the mixture is one chain.
        shortest_relay = int(np.argmax(pi.sum(axis=0) > _NEVER_VISITED))
        visits += share * np.roll(pi, -shortest_relay, axis=-1)
        visits_with_yes += share * np.roll(pi * a_and_b, -shortest_relay, axis=-1)

    mixed = np.stack([np.ones(net.shape), np.zeros(net.shape)])  # greedy where neither goes
    np.divide(visits_with_yes, visits, out=mixed, where=visits > _NEVER_VISITED)
    return to_states(net, mixed)


@functools.lru_cache
def lambda_p_max(net: Network) -> float:
    """The most traffic that any policy carries at any ρ, to within 1e-7.

    Raises:
        ArithmeticError: if no policy was found that comes so near the bound.
    """
    process = _process_of_all_policies(net)
    with_backlog = highest_backlogged_rate(net)  # some policy carries this as ρ nears 1
    assert with_backlog is not None
    most_carried = with_backlog

    def solve(rho: float, nearby: Point | None) -> Point:
        """The gains for traffic at this ρ. What its best policy carries may raise the record."""
        nonlocal most_carried
        start = nearby.starts[0] if nearby else GREEDY_CHOICES
        # The gains hold at every ρ, so those from just below 1 serve at 1.
        best = process.solve(min(rho, _BUSIEST_SOLVED), Prices(extra_traffic=1, mu_s=0), start)
        policy = _as_policy(net, best.choices)
        service = batches.run(rates.service_rates, net, policy, np.array(rho), rates.footprint)
        most_carried = max(most_carried, rho * float(service.mu_p))
        return Point(rho, best.gains + _least_traffic(net), starts=(best.choices,))

    def enough() -> float:
        # The bound is less tight next to ρ = 1, where the backlog's rate is reached.
        return max(most_carried + 1e-10, with_backlog + _TOLERANCE / 2)

    bound = envelope.upper_bound(solve, np.linspace(0, 1, 5).tolist(), enough)
    if bound > most_carried + _TOLERANCE:
        raise ArithmeticError(f"the highest stable load of {net} could not be resolved")
    return float(most_carried)


def _process_of_all_policies(net: Network) -> DecisionProcess:
    """The decision process in which each a and b may be anything from 0 to 1.

    Raises:
        ValueError: if the table caps the idle moves, as `envelope` gives them the weight 1 - ρ.
    """
    if table_of(net).most_idle < 1:
        raise checks.BadValue("net", "has no known optimum, since its table has most_idle < 1")
    return DecisionProcess(net, all_policies(net)[0])


def _settling_range(net: Network, load: float) -> tuple[float, float]:
    """The least and the most ρ at which any policy can settle."""
    if obeys_rho_range(net):
        start, end = root_range(net, np.array(load))
        return float(start), float(end)
    return load, BUSIEST  # since μp ≤ 1


def _least_traffic(net: Network) -> Float[np.ndarray, "busy_or_idle 1"]:
    """The traffic of each kind of slot that is not extra, and so is no part of the process."""
    return np.array([[table_of(net).least_service], [0.0]])


def _as_policy(net: Network, a_and_b: Float[np.ndarray, "a_or_b states"]) -> Policy:
    """The policy of these choices or probabilities, which rounding may have put just above 1."""
    a, b = to_lattice(net, np.minimum(a_and_b, 1.0))
    return unchecked(a, b)
