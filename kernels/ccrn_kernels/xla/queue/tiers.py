"""The triangular pass on blocks, so that its work is in products of matrices.

A tier is a run of phases that a busy slot can leave only for a later one. What happens inside a
tier is solved apart, and may rise and fall. The letters D, K, Y and H are those of docs/kernel.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ccrn_kernels.xla.elimination import long_scan, scan
from ccrn_kernels.xla.queue.falling import Solved
from ccrn_kernels.xla.queue.rising import BusySlot
from ccrn_kernels.xla.queue.series import Leaking, Matrix, inverse, series

Blocks = Float[Array, "tiers size size"]
ByTier = Float[Array, "tiers size"]


class Inside(NamedTuple):
    """What a busy period does within each tier."""

    ends: Blocks  # G
    leaves: ByTier  # the chance that it ends in a later tier instead
    kept: Blocks  # K
    again: Blocks  # λ·Y
    weights: ByTier  # positive, with (I - K - λ·Y) @ weights = surplus
    surplus: ByTier

    def visits(self, uncounted: Array | float) -> Blocks:
        """(I - λ·Y - K + uncounted·K)⁻¹ within each tier."""
        moves = self.again + (1 - uncounted) * self.kept
        lost = self.surplus + uncounted * jnp.matvec(self.kept, self.weights)
        return jax.vmap(inverse)(Leaking(moves, self.weights, lost))


def apart(slot: BusySlot, size: int) -> BusySlot:
    """The slot of each tier alone. Moves that leave it go to an added phase that always serves."""

    def alone(moves: Matrix, last: float) -> Array:
        away = _between(moves, size).sum(1).reshape(-1, size, 1)
        rows = jnp.concatenate([_within(moves, size), away], 2)
        return jnp.pad(rows, ((0, 0), (0, 1), (0, 0))).at[:, -1, -1].set(last)

    slack = jnp.pad(slot.slack.reshape(-1, size), ((0, 0), (0, 1))).at[:, -1].set(1 - slot.load)
    load = jnp.broadcast_to(slot.load, len(slack))
    return BusySlot(alone(slot.served, 1.0), alone(slot.kept, 0.0), slack, load)


def inside(alone: BusySlot, solved: Solved) -> Inside:
    """Takes the added phase out of each tier of `apart`, once those are solved."""
    again = alone.load[:, None, None] * (alone.served + alone.kept @ solved.ends)
    to_added_phase = (alone.kept + again)[:, :-1, -1]
    return Inside(
        ends=solved.ends[:, :-1, :-1],
        leaves=solved.ends[:, :-1, -1],
        kept=alone.kept[:, :-1, :-1],
        again=again[:, :-1, :-1],
        weights=solved.weights[:, :-1],
        surplus=solved.surplus[:, :-1] + to_added_phase * solved.weights[:, -1:],
    )


def ends(slot: BusySlot, inside: Inside) -> Matrix:
    """G, from the blocks on its diagonal. Rows of blocks go from the last tier to the first."""
    count, size = inside.weights.shape
    load = slot.load
    stays = (1 - load) * jnp.eye(size) + load * inside.ends  # H
    waits = inside.visits(uncounted=1.0)

    def row(ends: Array, given: tuple[Array, Array, Array, Inside, Array]) -> tuple[Array, Array]:
        s, served, kept, own, wait = given
        onward = Leaking(wait @ own.kept, own.weights, wait @ own.surplus)
        known = served + jnp.tensordot(kept, ends, 2)  # Y, less what it takes from this row of G

        def block(sums: Array, t: Array) -> tuple[Array, Array]:
            first_term = wait @ (known[:, t] @ stays[t] + sums[:, t])
            staying = Leaking(stays[t], jnp.ones(size), load * inside.leaves[t])
            value = series(onward, first_term, staying)
            again = load * (known[:, t] + own.kept @ value)
            return sums + jnp.tensordot(again, ends[t], 1), value

        values = scan(block, jnp.zeros_like(known), jnp.arange(count))
        values = values.at[s].set(own.ends).swapaxes(0, 1)
        return ends.at[s].set(values), values

    shape = count, size, count, size
    served = _between(slot.served, size).reshape(shape)
    rows = jnp.arange(count), served, slot.kept.reshape(shape), inside, waits
    last_first = jax.tree.map(lambda x: x[::-1], rows)
    return long_scan(row, jnp.zeros(shape), last_first)[::-1].reshape(slot.kept.shape)


def solve(moves: Matrix, visits: Blocks, values: Array) -> Array:
    """The x with (I - moves)·x = values, where `visits` has that matrix's inverse in each tier."""
    count, size, _ = visits.shape

    def tier(x: Array, given: tuple[Array, Array, Array, Array]) -> tuple[Array, None]:
        s, own_visits, own_moves, own_values = given
        own = own_visits @ (own_values + own_moves @ x)
        return lax.dynamic_update_slice_in_dim(x, own, s * size, 0), None

    by_tier = (x.reshape(count, size, *x.shape[1:]) for x in (moves, values))
    given = jnp.arange(count), visits, *by_tier
    return lax.scan(tier, jnp.zeros_like(values), given, reverse=True)[0]


def _within(matrix: Matrix, size: int) -> Blocks:
    """The blocks on its diagonal."""
    count = len(matrix) // size
    return jnp.moveaxis(jnp.diagonal(matrix.reshape(count, size, count, size), 0, 0, 2), -1, 0)


def _between(moves: Matrix, size: int) -> Matrix:
    """Only the moves to a later tier."""
    tier = jnp.arange(len(moves)) // size
    return jnp.where(tier[:, None] < tier, moves, 0.0)
