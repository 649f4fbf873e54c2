"""The optimum over all policies where the energy identity fails: the occupation program, over ρ.

At a fixed ρ, μs and the traffic carried are both linear in how often each choice is made. The
program is solved through its dual: with a price θ on traffic it is a decision process, and the best
θ is where a policy that carries too little ties with one that carries too much. Mixing those two
gives a policy, which is evaluated like any other, and `envelope` proves that no ρ does better.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np

from ccrn_jax.analysis import batches
from ccrn_jax.analysis.backlog import highest_backlogged_rate
from ccrn_jax.analysis.box_bounds import all_policies
from ccrn_jax.analysis.decoupled import rates
from ccrn_jax.analysis.decoupled.operating_point import root_range
from ccrn_jax.analysis.interface import Model
from ccrn_jax.analysis.paper_slot import envelope
from ccrn_jax.analysis.paper_slot.envelope import Point
from ccrn_jax.analysis.paper_slot.process import GREEDY_ENDS, Best, Process
from ccrn_jax.analysis.results import OperatingPoint
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.model.state_order import to_lattice, to_states
from ccrn_jax.model.system import table_of

_CERTIFIED, _SOUGHT = 1e-7, 2e-9  # how near a policy must come to the bound, and is tried to
_PRICES = 1e2, 1e4, 1e6, 1e8  # in turn, at a ρ where no policy seems to carry just the load
_MOST_PRICES = 40
_BUSIEST = 1 - 3e-8  # any busier, and the values drown in rounding
_BESIDE = 1e-10  # the best policy often sits at a kink, whose two sides have values of their own


class Found(NamedTuple):
    policy: Policy
    point: OperatingPoint
    proved: np.ndarray
    bound: np.ndarray


def optimum(model: Model, net: Network, loads: np.ndarray) -> Found:
    """The best policy at each load, its operating point, whether that meets the bound, and that."""
    process = Process(net, all_policies(net)[0])
    each = (_Search(model, net, process, load).run() for load in loads.tolist())
    return jax.tree.map(lambda *x: np.stack(x), *each)


class _Search:
    def __init__(self, model: Model, net: Network, process: Process, load: float) -> None:
        self._model, self._net, self._process, self._load = model, net, process, load
        self._tried: set[bytes] = set()
        self._hints: list[float] = []
        self._policy = unchecked(np.ones(net.shape), np.zeros(net.shape))
        self._point = model.evaluate(net, self._policy, np.array(load))

    def run(self) -> Found:
        if not self._point.stable and self._load > lambda_p_max(self._net) + _CERTIFIED:
            return Found(self._policy, self._point, np.array(True), np.array(0.0))
        start, end = (float(x) for x in root_range(self._net, self._load))
        bound = self._net.f_sd * (1 - _BUSIEST) * (end > _BUSIEST)  # there, few slots are idle
        if start <= min(end, _BUSIEST):
            first = np.linspace(start, min(end, _BUSIEST), 4).tolist()
            bound = max(
                bound, envelope.highest(self._solve, first, self._enough, lambda: self._hints)
            )
        proved = bound <= self._point.mu_s + _CERTIFIED
        return Found(self._policy, self._point, np.array(proved), np.array(bound))

    def _enough(self) -> float:
        return self._point.mu_s + _SOUGHT if self._point.stable else -_CERTIFIED

    def _solve(self, rho: float, nearby: Point | None) -> Point:
        needed = self._load - rho * table_of(self._net).least_service

        def point(price: float, best: Best, *ends: Best) -> Point:
            gains = best.gains + price * (_least(self._net) - self._load)
            return Point(rho, gains, tuple(each.chosen for each in ends))

        starts = nearby.chosen if nearby else (GREEDY_ENDS & False, GREEDY_ENDS)
        ends = []
        for sign, start in zip((-1, 1), starts, strict=True):
            for price in sign * np.array(_PRICES):
                best = self._process.best(rho, (price, 1), start)
                if sign * (shortfall := needed - best.means[0]) <= 0:
                    break
                if best.means[1] - price * shortfall < self._enough() or abs(price) == _PRICES[-1]:
                    self._consider(best.chosen)
                    return point(price, best)._replace(chosen=starts)
            ends.append(best)

        low, high = ends
        for _ in range(_MOST_PRICES):
            traffic, mu_s = high.means - low.means
            price = -mu_s / traffic if traffic > 1e-14 else 0.0
            best = self._process.best(rho, (price, 1), high.chosen)
            if (best.means - high.means) @ [price, 1] <= 1e-12:
                break
            low, high = (best, high) if best.means[0] < needed else (low, best)
        share = np.clip((needed - low.means[0]) / max(traffic, 1e-300), 0, 1)
        self._consider(low.chosen, high.chosen)
        if low.means[1] + share * mu_s > self._enough() - _SOUGHT / 2:
            self._consider(self._mixed(rho, np.stack([low.chosen, high.chosen]), share))
        return point(price, best, *ends)

    def _mixed(self, rho: float, ends: np.ndarray, share: float) -> np.ndarray:
        """The policy whose occupation is this mixture of theirs."""
        net, grids = self._net, to_lattice(self._net, ends * all_policies(self._net)[0, 1] * 1.0)
        pis = self._model.distribution(net, unchecked(*grids.swapaxes(0, 1)), None, np.array(rho))
        mass, chosen = np.zeros(net.shape), np.zeros((2, *net.shape))
        for pi, grid, weight in zip(pis, grids, (1 - share, share), strict=True):
            # A relay that never falls below some length behaves as one that starts there.
            floor = int(np.argmax(pi.sum(0) > 1e-100))
            mass += weight * np.roll(pi, -floor, 1)
            chosen += weight * np.roll(pi * grid, -floor, 2)
        greedy = GREEDY_ENDS[..., None] + 0 * chosen
        return to_states(net, np.divide(chosen, mass, out=greedy, where=mass > 1e-100))

    def _consider(self, *choices: np.ndarray) -> None:
        for each in choices:
            if (key := each.tobytes()) in self._tried:
                continue
            self._tried.add(key)
            policy = unchecked(*to_lattice(self._net, np.minimum(each, 1.0)))
            point = self._model.evaluate(self._net, policy, np.array(self._load))
            if point.stable and (point.mu_s > self._point.mu_s + 1e-13 or not self._point.stable):
                self._policy, self._point = policy, point
            if point is self._point and each.dtype == bool:
                self._hints = [point.rho - _BESIDE, point.rho + _BESIDE]


def _least(net: Network) -> np.ndarray:
    """The traffic of a busy slot and of an idle one that `slot.chain`'s reward leaves out."""
    return np.array([[table_of(net).least_service], [0.0]])


@functools.lru_cache
def lambda_p_max(net: Network) -> float:
    """The most traffic that any policy carries at any ρ."""
    process, limit = Process(net, all_policies(net)[0]), highest_backlogged_rate(net)
    carried = [limit]

    def solve(rho: float, nearby: Point | None) -> Point:
        best = process.best(min(rho, _BUSIEST), (1, 0), nearby.chosen[0] if nearby else GREEDY_ENDS)
        policy = unchecked(*to_lattice(net, best.chosen * 1.0))
        found = batches.run(rates.service_rates, net, policy, np.array(rho), rates.footprint)
        carried.append(rho * found.mu_p)
        return Point(rho, best.gains + _least(net), (best.chosen,))

    def enough() -> float:
        return max(max(carried) + 1e-10, limit + _CERTIFIED / 2)

    bound = envelope.highest(solve, np.linspace(0, 1, 5).tolist(), enough)
    if bound > max(carried) + _CERTIFIED:
        raise ArithmeticError(f"the highest stable load of {net} could not be resolved")
    return float(max(carried))
