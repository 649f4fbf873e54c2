"""Where a policy settles: the smallest root of h(ρ) = ρ·μp(ρ) = λp."""

import math
from typing import Any

import numpy as np
from jax import Array

from ccrn_jax.analysis.decoupled.rates import service_rates
from ccrn_jax.analysis.results import OperatingPoint, where_stable
from ccrn_jax.model import slot
from ccrn_jax.model.network import Network, overheard, relay_link
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_kernels.dispatch import light, xp
from ccrn_kernels.two_mode_chain import Equation, Pair

# An unbounded relay is stable if its arrivals exceed its service by no more than rounding.
RELAY_TOLERANCE = 1e-12
# A stable primary queue is idle at least this often. Any closer to 1, and h(ρ) is h(1) to rounding.
BUSIEST = 1 - 1e-13


@light
def evaluate(net: Network, policy: Policy, lambda_p: Array, active: Array) -> OperatingPoint:
    """The rates at the smallest root of h(ρ) = λp, if the relay is stable there too."""
    point = primary_point(net, policy, lambda_p, active)
    stable = point.stable
    if net.N == math.inf:
        arrivals, capacity = relay_rates(net, policy, point)
        stable &= ~(arrivals > capacity - point.mu_s + RELAY_TOLERANCE)
    return where_stable(OperatingPoint(stable, point.rho, point.mu_p, point.mu_s))


def primary_point(
    net: Network, policy: Policy, lambda_p: Array, active: Array, within: Pair | None = None
) -> OperatingPoint:
    """Where the primary queue settles: the first ρ, of all or of a range, with h(ρ) ≥ λp."""
    within = root_range(net, lambda_p) if within is None else within
    equation = Equation(slot.most_powered(net), slot.least_service(net), lambda_p, *within)
    rho, (extra, delivered), found = slot.chain(net).smallest_root(
        slot.choices(net, policy), equation, active
    )
    return OperatingPoint(found, rho, equation.base + extra, slot.weights(net, rho)[1] * delivered)


def root_range(net: Network, lambda_p: Any) -> tuple[Any, Any]:
    """An interval that holds every policy's roots. It is empty where start > end."""
    start = lambda_p / xp.maximum(net.f_pd + overheard(net) * (net.N > 0), 1e-300)
    least = slot.least_service(net)
    end = xp.where(least > 0, lambda_p / xp.maximum(least, 1e-300), 1.0)
    if net.N < math.inf:
        # What enters the relay leaves it in idle slots, for a quantum each: at most s·(1 - ρ), and
        # at most f_rd·δ.
        served = relay_link(net) * (1 if net.M else net.delta)
        drained = (served - lambda_p) / xp.maximum(served - net.f_pd, 1e-300)
        end = xp.where(lambda_p >= net.f_pd, drained, end)
        direct = lambda_p * (1 - 1e-14) - relay_link(net) * net.delta
        start = xp.maximum(start, direct / xp.maximum(net.f_pd, 1e-300))
    return xp.minimum(start, 1.0), xp.clip(end * (1 + 1e-14), None, BUSIEST)


def relay_rates(net: Network, policy: Policy, point: OperatingPoint) -> Pair:
    """For an unbounded relay: λsp, and μs + μsp, the rate of all successful transmissions."""
    always_own = unchecked(policy.a, np.ones((1, 1)))
    capacity = service_rates(net, always_own, point.rho, point.stable)
    return point.rho * (point.mu_p - net.f_pd), capacity.mu_s
