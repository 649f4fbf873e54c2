"""The paper's model: the primary user is busy independently in each slot, with probability ρ.

`service_rates` and `evaluate` also take flat NumPy batches: see `batches`.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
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
    chain = slot.chain(net, rho.__array_namespace__())
    return _rates(chain, net, slot.choices(net, policy), rho, active)


def _rates(chain: ControlledChain, net: Network, choices: Pair, rho: Array, active: Array) -> Rates:
    weights = slot.weights(net, rho)
    admitted, delivered = chain.averages(choices, weights, active)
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
    """Where the primary queue settles. Where it does not, the rates at a ρ where it comes near."""
    xp = lambda_p.__array_namespace__()
    chain, choices = slot.chain(net, xp), slot.choices(net, policy)
    search = _busy_probability if xp is np else _differentiable_busy_probability
    rho, stable = search(chain, net, choices, lambda_p, active)
    rates = _rates(chain, net, choices, rho, active)
    return OperatingPoint(stable, rho, rates.mu_p, rates.mu_s)


def relay_rates(net: Network, policy: Policy, point: OperatingPoint) -> Pair:
    """For an unbounded relay: λsp, and μs + μsp, the rate of all successful transmissions."""
    always_own = unchecked(policy.a, np.ones((1, 1)))
    capacity = service_rates(net, always_own, point.rho, point.stable)
    return point.rho * (point.mu_p - net.f_pd), capacity.mu_s


def _excess(
    chain: ControlledChain, net: Network, choices: Pair, lambda_p: Array, rho: Array, active: Array
) -> Array:
    return rho * _rates(chain, net, choices, rho, active).mu_p - lambda_p


def _busy_probability(
    chain: ControlledChain, net: Network, choices: Pair, lambda_p: Array, active: Array
) -> Pair:
    xp = lambda_p.__array_namespace__()
    shape = np.broadcast_shapes(*(x.shape[:-1] for x in choices), lambda_p.shape, active.shape)
    lambda_p = xp.broadcast_to(lambda_p, shape)
    most_admitted = xp.where(slot.to_states(net, free_entries(net)[0]), choices[0], 0.0).max(-1)
    start, end = traffic.root_range(net, lambda_p, most_admitted)
    rho, found = roots.first_root(
        lambda rho, wanted: _excess(chain, net, choices, lambda_p, rho, wanted),
        lambda rho: traffic.roughness(net, rho, most_admitted),
        start,
        end,
        tolerance=1e-15 * lambda_p,
        active=active,
    )
    return xp.where(found, rho, xp.clip((start + end) / 2, 0.05, 0.95)), found


_differentiable_busy_probability = jax.custom_jvp(_busy_probability)


@_differentiable_busy_probability.defjvp
def _implicit_derivative(primals: tuple, tangents: tuple) -> tuple[Pair, tuple]:
    rho, found = _differentiable_busy_probability(*primals)
    given: tuple[Any, Any, Any, Any] = primals[:4]
    active, changes = primals[4], tangents[:4]
    _, slope = jax.jvp(lambda rho: _excess(*given, rho, active), [rho], [jnp.ones_like(rho)])
    _, push = jax.jvp(functools.partial(_excess, rho=rho, active=active), given, changes)
    # At a tangent root the derivative is infinite; the floor keeps its sign.
    change = push * jnp.where(found, -1 / jnp.maximum(slope, 1e-15), 0.0)
    return (rho, found), (change, jnp.zeros(found.shape, jax.dtypes.float0))
