"""The paper's model: the primary user is busy independently in each slot, with probability ρ.

`service_rates` and `evaluate` also take flat NumPy batches: see `batches`.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ccrn_jax.analysis import traffic
from ccrn_jax.analysis.results import OperatingPoint, Rates, where_stable
from ccrn_jax.model import slot
from ccrn_jax.model.network import Network, states
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_kernels.band import dense
from ccrn_kernels.controlled import Equation, Pair

# An unbounded relay is stable if its arrivals exceed its service by no more than rounding.
RELAY_TOLERANCE = 1e-12


def transition_matrix(net: Network, policy: Policy, rho: Array, active: Array) -> Array:
    """P(ρ) = ρ·Busy + (1 - ρ)·Idle, with state i·(N + 1) + j."""
    chain = slot.chain(net)
    moves = dense(chain.diagonals(slot.choices(net, policy), slot.weights(net, rho)), chain.offsets)
    order = slot.to_grid(net, jnp.arange(states(net))).ravel()
    moves = moves[..., order[:, None], order]
    return moves + jnp.eye(states(net)) * jnp.maximum(1 - moves.sum(-1, keepdims=True), 0)


def stationary(net: Network, policy: Policy, rho: Array, active: Array) -> Array:
    """The long-run distribution from the empty state."""
    pi = slot.chain(net).distribution(slot.choices(net, policy), slot.weights(net, rho), active)
    return slot.to_grid(net, pi)


def service_rates(net: Network, policy: Policy, rho: Array, active: Array) -> Rates:
    """Equations 2 and 4."""
    chain, weights = slot.chain(net, rho.__array_namespace__()), slot.weights(net, rho)
    admitted, delivered = chain.averages(slot.choices(net, policy), weights, active)
    return Rates(net.f_pd + admitted, weights[1] * delivered)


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
    chain = slot.chain(net, lambda_p.__array_namespace__())
    within = traffic.root_range(net, lambda_p) if within is None else within
    equation = Equation(slot.most_powered(net), net.f_pd, lambda_p, *within)
    rho, (admitted, delivered), found = chain.smallest_root(
        slot.choices(net, policy), equation, active
    )
    return OperatingPoint(found, rho, net.f_pd + admitted, slot.weights(net, rho)[1] * delivered)


def relay_rates(net: Network, policy: Policy, point: OperatingPoint) -> Pair:
    """For an unbounded relay: λsp, and μs + μsp, the rate of all successful transmissions."""
    always_own = unchecked(policy.a, np.ones((1, 1)))
    capacity = service_rates(net, always_own, point.rho, point.stable)
    return point.rho * (point.mu_p - net.f_pd), capacity.mu_s
