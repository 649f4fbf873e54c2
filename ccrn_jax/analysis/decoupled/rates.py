"""The chain of a system's states at a given ρ, and the service rates that follow.

ρ is the probability that a slot is busy, which the paper writes λp/μp. Each of the first three
functions is an analysis, as `batches.run` takes them.
"""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Float

from ccrn_jax.analysis.batches import Active, Loads
from ccrn_jax.analysis.results import Rates
from ccrn_jax.model.chains import delivery_chain, slot_chain, slot_weights
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.state_order import band_width, choices, choices_in_place, to_lattice
from ccrn_jax.model.tabulated import Tabulated, entries, states, table_of
from ccrn_kernels.chains.chunked import RunsOnNumpy, solve_footprint
from ccrn_kernels.execution.arrays import EitherArray
from ccrn_kernels.formulas.band import dense


def transition_matrix(
    system: Tabulated, policy: Policy, rho: Loads, active: Active
) -> Float[EitherArray, "*batch states states"]:
    """P(ρ) = ρ·Busy + (1 - ρ)·Idle, with the states in row-major order: i·(N + 1) + j."""
    chain = slot_chain(system)
    diagonals = chain.diagonals(choices(system, policy), slot_weights(system, rho))
    row_major = system._row_major()
    moves = dense(diagonals, chain.offsets)[..., row_major[:, None], row_major]
    stays = jnp.maximum(1 - moves.sum(-1, keepdims=True), 0)
    return moves + jnp.eye(states(system)) * stays


def stationary(
    system: Tabulated, policy: Policy, rho: Loads, active: Active
) -> Float[EitherArray, "*batch_and_lattice"]:
    """π, the long-run distribution from the empty state."""
    pi = slot_chain(system).distribution(choices(system, policy), slot_weights(system, rho), active)
    return to_lattice(system, pi)


@RunsOnNumpy
def service_rates(system: Tabulated, policy: Policy, rho: Loads, active: Active) -> Rates:
    """μp and μs. The kernel sums over π as it eliminates, so π itself is never formed."""
    weights = slot_weights(system, rho)
    _, idle_share = weights
    yes = choices_in_place(system, policy)
    extra_service, delivered = slot_chain(system).averages(yes, weights, active)
    return Rates(
        mu_p=table_of(system).least_service + extra_service,  # equation 2
        mu_s=with_busy_deliveries(system, policy, rho, idle_share * delivered, active),
    )


def with_busy_deliveries(
    system: Tabulated, policy: Policy, rho: Loads, in_idle_slots: Loads, active: Active
) -> Loads:
    """μs, from what idle slots deliver: the right side of equation 4. Busy ones take a solve."""
    if table_of(system).delivered_if_busy is None:
        return in_idle_slots
    weights = slot_weights(system, rho)
    if_busy, _ = delivery_chain(system).averages(choices(system, policy), weights, active)
    return in_idle_slots + rho * if_busy


def footprint(system: Tabulated) -> int:
    """Roughly how many float64 values one solve holds, its policy included."""
    return 2 * max(states(system), entries(system)) + solve_footprint(
        states(system), band_width(system)
    )


def work(system: Tabulated) -> int:
    """Roughly how many multiply-adds one solve takes."""
    return states(system) * (band_width(system) + 3) ** 2 + 300
