"""The chain of the battery and the relay at a given ρ, and the service rates that follow."""

import jax.numpy as jnp
from jax import Array

from ccrn_jax.analysis.results import Rates
from ccrn_jax.model import slot
from ccrn_jax.model.network import Network, band_width, states
from ccrn_jax.model.policy import Policy
from ccrn_kernels.band import dense
from ccrn_kernels.dispatch import light, solve_footprint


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


@light
def service_rates(net: Network, policy: Policy, rho: Array, active: Array) -> Rates:
    """Equations 2 and 4."""
    chain, weights = slot.chain(net), slot.weights(net, rho)
    extra, delivered = chain.averages(slot.choices(net, policy), weights, active)
    return Rates(slot.least_service(net) + extra, weights[1] * delivered)


def footprint(net: Network) -> int:
    return 2 * states(net) + solve_footprint(states(net), band_width(net))


def work(net: Network) -> int:
    return states(net) * (band_width(net) + 3) ** 2 + 300
