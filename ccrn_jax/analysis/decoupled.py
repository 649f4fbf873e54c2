"""The paper's model: the primary user is busy independently in each slot, with probability ρ."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ccrn_jax.analysis import roots, traffic
from ccrn_jax.analysis.results import OperatingPoint, Rates, where_stable
from ccrn_jax.model import slot
from ccrn_jax.model.network import Network, states
from ccrn_jax.model.policy import Policy, free_entries, unchecked
from ccrn_kernels.band import dense
from ccrn_kernels.controlled import ControlledChain, Pair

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
    return rates_on(slot.chain(net), net, slot.choices(net, policy), rho, active)


def rates_on(chain: ControlledChain, net: Network, choices: Pair, rho: Array, active: Array) -> Rates:
    """`service_rates` for loops, which build the chain once."""
    weights = slot.weights(net, rho)
    return _rates(net, weights, *chain.averages(choices, weights, active))


def rates_in_place(chain: ControlledChain, net: Network, policy: Policy, rho: Any) -> Rates:
    """`service_rates` for a flat NumPy batch, read by the C++ kernel where it lies."""
    weights = slot.weights(net, rho)
    return _rates(net, weights, *chain.averages_in_place(slot.choices(net, policy), weights))


def _rates(net: Network, weights: Pair, admitted: Any, delivered: Any) -> Rates:
    return Rates(net.f_pd + admitted, weights[1] * delivered)


def evaluate(net: Network, policy: Policy, lambda_p: Array, active: Array) -> OperatingPoint:
    """The rates at the smallest root of h(ρ) = λp, if the relay is stable there too."""
    point = primary_point(net, policy, lambda_p, active)
    stable = point.stable
    if net.N == math.inf:
        arrivals, capacity = relay_rates(net, policy, point)
        stable &= ~(arrivals > capacity - point.mu_s + RELAY_TOLERANCE)
    return where_stable(OperatingPoint(stable, point.rho, point.mu_p, point.mu_s))


def primary_point(net: Network, policy: Policy, lambda_p: Array, active: Array) -> OperatingPoint:
    """Where the primary queue settles. The numbers are finite, but meaningless, where it does not."""
    chain, choices = slot.chain(net), slot.choices(net, policy)
    rho, stable = _busy_probability(chain, net, choices, lambda_p, active)
    rates = rates_on(chain, net, choices, rho, stable)
    return OperatingPoint(stable, rho, rates.mu_p, rates.mu_s)


def relay_rates(net: Network, policy: Policy, point: OperatingPoint) -> Pair:
    """For an unbounded relay: λsp, and μs + μsp, the rate of all successful transmissions."""
    always_own = unchecked(policy.a, jnp.ones((1, 1)))
    capacity = service_rates(net, always_own, point.rho, point.stable)
    return point.rho * (point.mu_p - net.f_pd), capacity.mu_s


def _excess(
    chain: ControlledChain, net: Network, choices: Pair, lambda_p: Array, rho: Array, active: Array
) -> Array:
    return rho * rates_on(chain, net, choices, rho, active).mu_p - lambda_p


@jax.custom_jvp
def _busy_probability(
    chain: ControlledChain, net: Network, choices: Pair, lambda_p: Array, active: Array
) -> Pair:
    shape = jnp.broadcast_shapes(*(x.shape[:-1] for x in choices), lambda_p.shape, active.shape)
    lambda_p = jnp.broadcast_to(lambda_p, shape)
    most_admitted = jnp.where(slot.to_states(net, free_entries(net)[0]), choices[0], 0.0).max(-1)
    rho, found = roots.first_root(
        lambda rho, wanted: _excess(chain, net, choices, lambda_p, rho, wanted),
        lambda rho: traffic.roughness(net, rho, most_admitted),
        *traffic.root_range(net, lambda_p, most_admitted),
        tolerance=1e-15 * lambda_p,
        active=active,
    )
    return jnp.where(found, rho, 0.5), found


@_busy_probability.defjvp
def _implicit_derivative(primals: tuple, tangents: tuple) -> tuple[Pair, tuple]:
    rho, found = _busy_probability(*primals)
    given, changes = primals[:-1], tangents[:-1]
    _, slope = jax.jvp(lambda rho: _excess(*given, rho, found), [rho], [jnp.ones_like(rho)])
    _, push = jax.jvp(lambda *given: _excess(*given, rho, found), given, changes)
    # At a tangent root the derivative is infinite; the floor keeps its sign.
    change = push * jnp.where(found, -1 / jnp.maximum(slope, 1e-15), 0.0)
    return (rho, found), (change, jnp.zeros(found.shape, jax.dtypes.float0))
