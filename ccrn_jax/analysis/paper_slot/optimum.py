"""The best of all policies in the paper's slot, as a problem in ρ alone.

    ρ       the probability that a slot is busy
    h(ρ)    the primary traffic that a policy carries, ρ·μp(ρ). It settles where h first reaches λp.
    H(ρ)    the h of the greedy policy, a = 1 and b = 0, which carries the most at every ρ
    G(ρ)    the throughput of both users together, which is concave: see `energy.py`

Every policy has μs ≤ G(ρ) - λp where it settles. None settles below the greedy policy's ρ, nor
above λp / f_pd, where it would relay nothing. So the peak of G, clipped to that range, bounds μs.

A policy with one constant a and one constant b is then built to settle at that ρ, and is evaluated
like any other. Its meeting the bound proves it optimal, with no assumption on the shape of H.
docs/model.md has the proofs.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from ccrn_jax.analysis import batches
from ccrn_jax.analysis.decoupled import rates
from ccrn_jax.analysis.decoupled.operating_point import BUSIEST
from ccrn_jax.analysis.interface import Model, Optima, PerLoad
from ccrn_jax.analysis.paper_slot import energy
from ccrn_jax.analysis.paper_slot.energy import PerRho
from ccrn_jax.analysis.results import OperatingPoint
from ccrn_jax.analysis.rough_ceiling import NO_POLICY
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import overheard
from ccrn_jax.model.policy import GREEDY, Policy, unchecked

_TOLERANCE = 1e-9  # how near an answer must come to its bound


class Target(NamedTuple):
    """What the best policy must achieve at each load.

    Attributes:
        bound: a μs that no policy exceeds. It is `NO_POLICY` where none is stable.
        rho: where a policy must settle to meet the bound. It means nothing where none is stable.
        above_greedy: whether that is above the greedy policy's ρ, so that less must be admitted.
        greedy: the greedy policy's operating points, or None for an unbounded relay.
    """

    bound: PerLoad
    rho: PerLoad
    above_greedy: Bool[np.ndarray, "loads"]
    greedy: OperatingPoint | None


def target_at(model: Model, net: Network, loads: PerLoad) -> Target:
    """The peak of G, clipped to the range of ρ in which policies can settle at each load."""
    if net.N == math.inf:
        greedy = None
        lowest_rho = _rho_at_rate(loads, net.f_pd + overheard(net))  # the relay always has room
    else:
        greedy = model.evaluate(net, GREEDY, loads)
        lowest_rho = np.asarray(greedy.rho)  # NaN where it is unstable
    highest_rho = _rho_at_rate(loads, net.f_pd)

    rho = np.maximum(lowest_rho, np.minimum(energy.best_rho(net), highest_rho))
    feasible = rho < BUSIEST  # false for NaN too
    rho = np.where(feasible, rho, 0.5)  # any ρ at which G is defined
    mu_s = np.maximum(energy.total_throughput(net, rho) - loads, 0)
    return Target(
        bound=np.where(feasible, mu_s, NO_POLICY),
        rho=rho,
        above_greedy=feasible & (rho > lowest_rho),
        greedy=greedy,
    )


def optimum(model: Model, net: Network, loads: PerLoad) -> Optima:
    """The best policy at each load. It is proved so if its μs is within 1e-9 of the bound."""
    target = target_at(model, net, loads)
    if net.N == math.inf:
        policy = _policy_for_unbounded_relay(net, loads, target)
        point = model.evaluate(net, policy, loads)
    else:
        policy, point = _policy_and_point_for_finite_relay(model, net, loads, target)
    proved = np.abs(point.mu_s - np.maximum(target.bound, 0)) <= _TOLERANCE
    return Optima(policy=policy, point=point, proved=proved, bound=target.bound)


def _policy_for_unbounded_relay(net: Network, loads: PerLoad, target: Target) -> Policy:
    """The policy that admits enough to settle at the target, and relays just what it admits."""
    # μp = f_pd + a·(the chance of overhearing) must be λp / ρ.
    extra_service = loads / np.maximum(target.rho, 1e-300) - net.f_pd
    a = np.clip(extra_service / max(overheard(net), 1e-300), 0, 1)

    # A share b of all that the secondary user gets through is its own.
    capacity = net.f_sd * energy.energy_spent(net, target.rho)
    b = np.clip(target.bound, 0, capacity) / np.maximum(capacity, 1e-300)
    return _constant_policy(a, b)


def _policy_and_point_for_finite_relay(
    model: Model, net: Network, loads: PerLoad, target: Target
) -> tuple[Policy, OperatingPoint]:
    """The greedy policy, with a lowered where the target is above its ρ, and its operating points.

    Only the policies that differ from greedy are evaluated. Their points overwrite `target.greedy`.
    """
    assert target.greedy is not None
    lowered = target.above_greedy
    a = np.ones_like(loads)
    a[lowered] = _admission_that_settles_at(net, loads[lowered], target.rho[lowered])
    lowered_points = model.evaluate(net, _relaying_first(a[lowered]), loads[lowered])

    points = target.greedy
    for field, lowered_field in zip(
        jax.tree.leaves(points), jax.tree.leaves(lowered_points), strict=True
    ):
        field[lowered] = lowered_field
    return _relaying_first(a), points


def _admission_that_settles_at(net: Network, loads: PerLoad, rho: PerLoad) -> PerLoad:
    """The constant a that, with b = 0, has h(ρ) = λp at each load and its ρ."""
    a = np.zeros_like(loads)
    needs_relay = rho < _rho_at_rate(loads, net.f_pd)
    if not needs_relay.any():
        return a

    from scipy.optimize.elementwise import find_root  # slow to import

    def relative_excess(a: PerLoad, loads: PerLoad, rho: PerLoad) -> PerLoad:
        return _traffic(net, _relaying_first(a), rho) / loads - 1

    root = find_root(
        relative_excess,
        (0.0, 1.0),
        args=(loads[needs_relay], rho[needs_relay]),
        tolerances={"xatol": 1e-16, "fatol": 1e-15},
    )
    # Rounding can put the root just outside [0, 1], and then the search fails.
    excess_at_0, _ = root.f_bracket
    nearer_end = np.where(excess_at_0 < 0, 1.0, 0.0)
    a[needs_relay] = np.where(root.success, root.x, nearer_end)
    return a


@functools.lru_cache
def lambda_p_max(model: Model, net: Network) -> float:
    """The load above which no policy is stable: the peak of H."""
    if net.N == math.inf:
        return _most_traffic_with_unbounded_relay(net)

    # H is not known to have just one peak. Were there a higher one, a load just above the highest
    # so far would be stable on its slope, and the search goes on from there.
    start = 0.0
    highest = net.f_pd  # H(1)
    while True:
        highest = max(highest, _peak_of_greedy_traffic(net, start))
        just_above = highest + _TOLERANCE
        if just_above >= 1:
            return highest
        point = model.evaluate(net, GREEDY, np.array(just_above))
        if not point.stable:
            return highest
        start = float(point.rho)
        highest = just_above


def _most_traffic_with_unbounded_relay(net: Network) -> float:
    """The peak over ρ of the lesser of what can be admitted and what can be delivered."""

    def traffic(rho: PerRho) -> PerRho:
        if_all_is_admitted = (net.f_pd + overheard(net)) * rho
        return np.minimum(if_all_is_admitted, energy.total_throughput(net, rho))

    peak = np.array(energy.concave_peak(traffic))
    return max(float(traffic(peak)), net.f_pd)  # f_pd is its value at ρ = 1


def _peak_of_greedy_traffic(net: Network, start: float) -> float:
    """The height of a peak of H between ρ = `start` and 1: that beside the best of some samples."""
    from scipy.optimize import minimize_scalar  # slow to import

    kink = max(start, 1 - net.delta)  # above it, idle slots are scarcer than quanta
    rho = np.unique(np.append(np.linspace(start, 1, 15), kink))
    sampled = _traffic(net, GREEDY, rho)
    best = int(sampled.argmax())

    before = rho[max(best - 1, 0)]
    after = rho[min(best + 1, len(rho) - 1)]
    refined = minimize_scalar(
        lambda rho: -_traffic(net, GREEDY, rho), bounds=(before, after), options={"xatol": 1e-10}
    )
    return float(max(sampled[best], -refined.fun))


def _traffic(net: Network, policy: Policy, rho: PerRho) -> PerRho:
    """h(ρ) = ρ·μp(ρ)."""
    service = batches.run(rates.service_rates, net, policy, np.asarray(rho), rates.footprint)
    return rho * service.mu_p


def _rho_at_rate(loads: PerLoad, mu_p: float) -> PerLoad:
    """λp / μp, which is huge but finite if μp = 0."""
    return loads / max(mu_p, 1e-300)


def _constant_policy(a: PerLoad, b: PerLoad) -> Policy:
    """A policy for each load, with the same a and b in every state."""
    return unchecked(a[..., None, None], b[..., None, None])


def _relaying_first(a: PerLoad) -> Policy:
    """A policy for each load, with this a in every state, and b = 0."""
    return _constant_policy(a, np.zeros_like(a))
