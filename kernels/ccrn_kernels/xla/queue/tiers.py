"""The triangular pass of `rising` on blocks, so that its work is in products of matrices.

A busy slot serves a packet and moves the phase by D, or keeps it and moves the phase by K. Packets
arrive with probability λ. G[s, t] is the chance that a busy period begun in phase s ends in t:

    G = Y·H        Y = D + K·G        H = (1 - λ)·I + λ·G

A *tier* is a run of phases that a busy slot can leave only for a later one, so these matrices are
block triangular. What happens inside a tier is solved apart, and may rise and fall. The steps are
`apart`, a solve of each tier, `inside` and then `ends`.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ccrn_kernels.xla.queue.busy_slot import BusySlot
from ccrn_kernels.xla.queue.falling import Solved
from ccrn_kernels.xla.queue.series import Leaking, Matrix, inverse, series
from ccrn_kernels.xla.scans import flipped, long_scan, scan

Block = Float[Array, "size size"]
Blocks = Float[Array, "tiers size size"]  # those on the diagonal of a matrix
BlockRow = Float[Array, "size tiers size"]
BlockMatrix = Float[Array, "tiers size tiers size"]
ByTier = Float[Array, "tiers size"]


class Inside(NamedTuple):
    """What a busy period does within each tier."""

    ends: Blocks  # G
    leaves: ByTier  # the chance that it ends in a later tier instead
    kept: Blocks  # K
    again: Blocks  # λ·Y
    weights: ByTier  # positive, with (I - K - λ·Y) @ weights = surplus
    surplus: ByTier

    def visits(self, uncounted: Float[Array, ""] | float) -> Blocks:
        """Returns (I - λ·Y - (1 - uncounted)·K)⁻¹ within each tier."""
        moves = self.again + (1 - uncounted) * self.kept
        lost = self.surplus + uncounted * jnp.matvec(self.kept, self.weights)
        return jax.vmap(inverse)(Leaking(moves, self.weights, lost))


class _Row(NamedTuple):
    """What is given of the tier s whose row of blocks is wanted."""

    tier: Int[Array, ""]
    served: BlockRow  # D[s, t] for t > s, and else 0
    kept: BlockRow  # K[s, t]
    inside: Inside  # of this tier alone
    wait: Block  # W = (I - λ·Y[s, s])⁻¹


def apart(slot: BusySlot, size: int) -> BusySlot:
    """Returns the slot of each tier alone, with the tiers stacked on a first axis.

    Each has one added phase, which stands for all later tiers. It always serves, and is never left.
    """

    def alone(moves: Matrix, of_added_phase: float) -> Float[Array, "tiers size+1 size+1"]:
        to_added_phase = _to_later_tiers(moves, size).sum(1).reshape(-1, size, 1)
        rows = jnp.concatenate([_diagonal_blocks(moves, size), to_added_phase], 2)
        return jnp.pad(rows, ((0, 0), (0, 1), (0, 0))).at[:, -1, -1].set(of_added_phase)

    slack = jnp.pad(slot.slack.reshape(-1, size), ((0, 0), (0, 1)))
    slack = slack.at[:, -1].set(1 - slot.load)
    load = jnp.broadcast_to(slot.load, len(slack))
    served = alone(slot.served, of_added_phase=1.0)
    kept = alone(slot.kept, of_added_phase=0.0)
    return BusySlot(served, kept, slack, load)


def inside(alone: BusySlot, solved: Solved) -> Inside:
    """Takes the added phase out of each tier of `apart`, once those are solved."""
    again = alone.load[:, None, None] * alone.after_service(solved.ends)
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
    """Returns G, given the blocks on its diagonal.

    Rows of blocks go from the last tier to the first, and each from left to right:

        known[t] = D[s, t] + the sum over r > s of K[s, r]·G[r, t]
        Y[s, t]  = known[t] + K[s, s]·G[s, t]
        sums[t]  = the sum over s < r < t of λ·Y[s, r]·G[r, t]
        G[s, t]  = W·(known[t]·H[t, t] + sums[t]) + W·K[s, s]·G[s, t]·H[t, t]

    The last is solved for G[s, t] as a series.
    """
    count, size = inside.weights.shape
    load = slot.load
    stays = (1 - load) * jnp.eye(size) + load * inside.ends  # H[t, t]
    waits = inside.visits(uncounted=1.0)

    def solve_row(later_rows: BlockMatrix, row: _Row) -> tuple[BlockMatrix, BlockRow]:
        """Takes G with zeros in this row and those above. Returns it with this row, and the row."""
        own = row.inside
        left = Leaking(row.wait @ own.kept, own.weights, lost=row.wait @ own.surplus)
        known = row.served + jnp.tensordot(row.kept, later_rows, 2)

        def solve_block(sums: BlockRow, t: Int[Array, ""]) -> tuple[BlockRow, Block]:
            first_term = row.wait @ (known[:, t] @ stays[t] + sums[:, t])
            right = Leaking(stays[t], jnp.ones(size), lost=load * inside.leaves[t])
            block = series(left, first_term, right)
            again = load * (known[:, t] + own.kept @ block)  # λ·Y[s, t]
            return sums + jnp.tensordot(again, later_rows[t], 1), block

        blocks = scan(solve_block, jnp.zeros_like(known), jnp.arange(count))
        block_row = blocks.at[row.tier].set(own.ends).swapaxes(0, 1)
        return later_rows.at[row.tier].set(block_row), block_row

    shape = (count, size, count, size)
    served = _to_later_tiers(slot.served, size).reshape(shape)
    last_first = flipped(_Row(jnp.arange(count), served, slot.kept.reshape(shape), inside, waits))
    block_rows = flipped(long_scan(solve_row, jnp.zeros(shape), last_first))
    return block_rows.reshape(slot.kept.shape)


def solve(
    moves: Matrix, visits: Blocks, values: Float[Array, "phases *columns"]
) -> Float[Array, "phases *columns"]:
    """Returns the x with (I - moves)·x = values, by back substitution from the last tier.

    `visits` has the inverse of each block on the diagonal of I - moves.
    """
    count, size, _ = visits.shape

    def solve_tier(x: Array, given: tuple[Array, Block, Array, Array]) -> tuple[Array, None]:
        """Takes x with zeros in this tier and those before it, and fills in this one."""
        tier, own_visits, own_moves, own_values = given
        own_x = own_visits @ (own_values + own_moves @ x)
        return lax.dynamic_update_slice_in_dim(x, own_x, tier * size, 0), None

    def by_tier(rows: Float[Array, "phases *columns"]) -> Float[Array, "tiers size *columns"]:
        return rows.reshape(count, size, *rows.shape[1:])

    each_tier = (jnp.arange(count), visits, by_tier(moves), by_tier(values))
    x, _ = lax.scan(solve_tier, jnp.zeros_like(values), each_tier, reverse=True)
    return x


def _diagonal_blocks(matrix: Matrix, size: int) -> Blocks:
    count = len(matrix) // size
    blocks = jnp.diagonal(matrix.reshape(count, size, count, size), axis1=0, axis2=2)
    return jnp.moveaxis(blocks, -1, 0)


def _to_later_tiers(moves: Matrix, size: int) -> Matrix:
    """Returns the moves with zeros in place of those that stay within a tier."""
    tier = jnp.arange(len(moves)) // size
    return jnp.where(tier[:, None] < tier, moves, 0.0)
