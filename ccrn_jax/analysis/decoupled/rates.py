"""The chain of a system's states at a given ρ, and the service rates that follow.

ρ is the probability that a slot is busy, which the paper writes λp/μp. Each of the first three
functions is an analysis, as `batches.run` takes them.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ccrn_jax.analysis.batches import Active, Loads
from ccrn_jax.analysis.results import Rates
from ccrn_jax.model.chains import slot_chain, slot_weights
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.state_order import band_width, choices, to_lattice
from ccrn_jax.model.system import System, states, table_of
from ccrn_kernels.chains.chunked import RunsOnNumpy, solve_footprint
from ccrn_kernels.execution.arrays import EitherArray
from ccrn_kernels.formulas.band import dense


def transition_matrix(
    system: System, policy: Policy, rho: Loads, active: Active
) -> Float[EitherArray, "*batch states states"]:
    """P(ρ) = ρ·Busy + (1 - ρ)·Idle, with the states in row-major order: i·(N + 1) + j."""
    chain = slot_chain(system)
    diagonals = chain.diagonals(choices(system, policy), slot_weights(system, rho))
    row_major = to_lattice(system, np.arange(states(system))).ravel()
    moves = dense(diagonals, chain.offsets)[..., row_major[:, None], row_major]
    stays = jnp.maximum(1 - moves.sum(-1, keepdims=True), 0)
    return moves + jnp.eye(states(system)) * stays


def stationary(
    system: System, policy: Policy, rho: Loads, active: Active
) -> Float[EitherArray, "*batch_and_lattice"]:
    """π, the long-run distribution from the empty state."""
    pi = slot_chain(system).distribution(choices(system, policy), slot_weights(system, rho), active)
    return to_lattice(system, pi)


@RunsOnNumpy
def service_rates(system: System, policy: Policy, rho: Loads, active: Active) -> Rates:
    """μp and μs. The kernel sums over π as it eliminates, so π itself is never formed."""
    weights = slot_weights(system, rho)
    _, idle_share = weights
    extra_service, delivered = slot_chain(system).averages(choices(system, policy), weights, active)
    return Rates(
        mu_p=table_of(system).least_service + extra_service,  # equation 2
        mu_s=idle_share * delivered,  # the right side of equation 4
    )


def footprint(system: System) -> int:
    """Roughly how many float64 values one solve holds, its policy included."""
    return 2 * states(system) + solve_footprint(states(system), band_width(system))


def work(system: System) -> int:
    """Roughly how many multiply-adds one solve takes."""
    return states(system) * (band_width(system) + 3) ** 2 + 300
