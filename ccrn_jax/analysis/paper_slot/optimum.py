"""The optimum over all policies, as a problem in ρ alone.

Every policy has μs = G(ρ) - λp at its operating point, with G concave. None settles below the
greedy policy's ρ, or above λp / f_pd. The peak of G, clipped to that range, therefore bounds μs.
A policy with one constant a and b = 0 is then built to reach the bound, and evaluated like any
other. Its meeting the bound proves it optimal, with no assumption on the shape of H.
"""

import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from ccrn_jax.analysis import batches
from ccrn_jax.analysis.decoupled import rates
from ccrn_jax.analysis.decoupled.operating_point import BUSIEST
from ccrn_jax.analysis.interface import Model
from ccrn_jax.analysis.paper_slot import energy
from ccrn_jax.analysis.results import OperatingPoint
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import overheard
from ccrn_jax.model.policy import GREEDY, Policy, unchecked

_CERTIFIED = 1e-9  # how near a policy must come to the bound


class Aim(NamedTuple):
    bound: np.ndarray
    rho: np.ndarray  # at which a policy would meet it
    slower: np.ndarray  # whether that is above the greedy policy's
    greedy: OperatingPoint | None  # its point, with a finite relay


def aim(model: Model, net: Network, loads: np.ndarray) -> Aim:
    greedy = model.evaluate(net, GREEDY, loads) if net.N < math.inf else None
    lowest = _rho(loads, net.f_pd + overheard(net)) if greedy is None else greedy.rho
    target = np.maximum(lowest, np.minimum(energy.best_rho(net), _rho(loads, net.f_pd)))
    feasible = target < BUSIEST  # false for NaN too
    target = np.where(feasible, target, 0.5)
    bound = np.where(feasible, np.maximum(energy.total_throughput(net, target) - loads, 0), 0.0)
    return Aim(bound, target, feasible & (target > lowest), greedy)


def optimum(
    model: Model, net: Network, loads: np.ndarray
) -> tuple[Policy, OperatingPoint, np.ndarray, np.ndarray]:
    """The best policy at each load, its operating point, whether that meets the bound, and that."""
    bound, target, slower, greedy = aim(model, net, loads)
    if greedy is None:
        policy = _serve_the_relay(net, loads, target, bound)
        point = model.evaluate(net, policy, loads)
    else:
        a = np.ones_like(loads)
        a[slower] = _admission(net, loads[slower], target[slower])
        policy, point = _constant(a, 0 * a), greedy
        tuned = model.evaluate(net, _constant(a[slower], 0 * a[slower]), loads[slower])
        jax.tree.map(lambda whole, part: np.place(whole, slower, part), point, tuned)
    return policy, point, np.abs(point.mu_s - bound) <= _CERTIFIED, bound


def _rho(loads: np.ndarray, mu_p: float) -> np.ndarray:
    return loads / max(mu_p, 1e-300)


def _constant(a: np.ndarray, b: np.ndarray) -> Policy:
    return unchecked(a[..., None, None], b[..., None, None])


def _traffic(net: Network, policy: Policy, rho: np.ndarray) -> np.ndarray:
    found = batches.run(rates.service_rates, net, policy, np.asarray(rho), rates.footprint)
    return rho * found.mu_p


def _admission(net: Network, loads: np.ndarray, rho: np.ndarray) -> np.ndarray:
    """The constant a that, with b = 0, carries each load at the given ρ."""

    def excess(a: np.ndarray, loads: np.ndarray, rho: np.ndarray) -> np.ndarray:
        return _traffic(net, _constant(a, 0 * a), rho) / loads - 1

    a = np.zeros_like(loads)
    if (relaying := rho < _rho(loads, net.f_pd)).any():
        from scipy.optimize.elementwise import find_root  # slow to import

        limits = {"xatol": 1e-16, "fatol": 1e-15}
        root = find_root(
            excess, (0.0, 1.0), args=(loads[relaying], rho[relaying]), tolerances=limits
        )
        # Rounding can put the root just outside [0, 1].
        a[relaying] = np.where(root.success, root.x, root.f_bracket[0] < 0)
    return a


def _serve_the_relay(net: Network, loads: np.ndarray, rho: np.ndarray, mu_s: np.ndarray) -> Policy:
    """For an unbounded relay: admit enough to reach ρ, and relay just as much as is admitted."""
    needed = loads / np.maximum(rho, 1e-300) - net.f_pd
    a = np.clip(needed / max(overheard(net), 1e-300), 0, 1)
    capacity = net.f_sd * energy.energy_spent(net, rho)
    return _constant(a, np.minimum(mu_s, capacity) / np.maximum(capacity, 1e-300))


@functools.lru_cache
def lambda_p_max(model: Model, net: Network) -> float:
    """The peak of H, the traffic that the greedy policy carries."""

    def traffic(rho: np.ndarray) -> np.ndarray:
        if net.N == math.inf:
            return np.minimum((net.f_pd + overheard(net)) * rho, energy.total_throughput(net, rho))
        return _traffic(net, GREEDY, rho)

    if net.N == math.inf:
        return max(float(traffic(np.array(energy.concave_peak(traffic)))), net.f_pd)

    from scipy.optimize import minimize_scalar  # slow to import

    start, highest = 0.0, net.f_pd  # H(1) = f_pd
    while True:
        rho = np.unique(np.append(np.linspace(start, 1, 15), max(start, 1 - net.delta)))
        best = int((carried := traffic(rho)).argmax())
        around = rho[max(best - 1, 0)], rho[min(best + 1, len(rho) - 1)]
        peak = minimize_scalar(lambda x: -traffic(x), bounds=around, options={"xatol": 1e-10})
        highest = float(max(highest, carried[best], -peak.fun))
        # Were there a higher peak, a load just above this one would be stable on its slope.
        above = highest + _CERTIFIED
        if above >= 1 or not (point := model.evaluate(net, GREEDY, np.array(above))).stable:
            return highest
        start, highest = float(point.rho), above
