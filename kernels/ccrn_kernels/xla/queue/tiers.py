"""The triangular pass on blocks, so that its work is in products of matrices.

A tier is a run of phases that a busy slot can leave only for a later one. What happens inside a
tier is solved apart, and may rise and fall.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ccrn_kernels.xla.elimination import long_scan, scan
from ccrn_kernels.xla.queue.rising import BusySlot
from ccrn_kernels.xla.queue.series import inverse, series


def within(matrix: Array, size: int) -> Array:
    """The blocks on its diagonal."""
    count = len(matrix) // size
    return jnp.moveaxis(jnp.diagonal(matrix.reshape(count, size, count, size), 0, 0, 2), -1, 0)


def apart(slot: BusySlot, size: int) -> BusySlot:
    """The slot inside each tier. Moves that leave it go to one more phase, which serves at once."""

    def inside(moves: Array, last: float) -> Array:
        away = _between(moves, size).sum(1).reshape(-1, size, 1)
        rows = jnp.concatenate([within(moves, size), away], 2)
        return jnp.pad(rows, ((0, 0), (0, 1), (0, 0))).at[:, -1, -1].set(last)

    slack = jnp.pad(slot.slack.reshape(-1, size), ((0, 0), (0, 1))).at[:, -1].set(1 - slot.load)
    load = jnp.broadcast_to(slot.load, len(slack))
    return BusySlot(inside(slot.served, 1.0), inside(slot.kept, 0.0), slack, load)


def ends(slot: BusySlot, own: Array, pivots: Array) -> Array:
    """G, from the blocks on its diagonal and the diagonal of I - λ·Y."""
    (count, size, _), load = own.shape, slot.load
    stays, kept_within = (1 - load) * jnp.eye(size) + load * own, within(slot.kept, size)
    again = load * (within(slot.served, size) + kept_within @ own)
    waits = jax.vmap(inverse)(again, pivots.reshape(count, size))

    def row(ends: Array, given: tuple) -> tuple[Array, Array]:
        s, served, kept, own_kept, own_ends, wait = given

        def block(sums: Array, t: Array) -> tuple[Array, Array]:
            start = wait @ (known[:, t] @ stays[t] + sums[:, t])
            value = series(wait @ own_kept, start, stays[t])
            return sums + jnp.tensordot(load * (known[:, t] + own_kept @ value), ends[t], 1), value

        known = served + jnp.tensordot(kept, ends, 2)
        values = scan(block, jnp.zeros_like(known), jnp.arange(count))
        values = values.at[s].set(own_ends).swapaxes(0, 1)
        return ends.at[s].set(values), values

    shape = count, size, count, size
    moves = _between(slot.served, size).reshape(shape), slot.kept.reshape(shape)
    rows = jax.tree.map(lambda x: x[::-1], (jnp.arange(count), *moves, kept_within, own, waits))
    return long_scan(row, jnp.zeros(shape), rows)[::-1].reshape(slot.kept.shape)


def solve(moves: Array, pivots: Array, size: int, values: Array) -> Array:
    """The x with (I - moves)·x = values, where that matrix has `pivots` on its diagonal."""
    waits = jax.vmap(inverse)(within(moves, size), pivots.reshape(-1, size))

    def tier(x: Array, given: tuple) -> tuple[Array, None]:
        s, wait, row, own = given
        return lax.dynamic_update_slice_in_dim(x, wait @ (own + row @ x), s * size, 0), None

    rows = (x.reshape(len(waits), size, *x.shape[1:]) for x in (moves, values))
    given = jnp.arange(len(waits)), waits, *rows
    return lax.scan(tier, jnp.zeros_like(values), given, reverse=True)[0]


def _between(moves: Array, size: int) -> Array:
    tier = jnp.arange(len(moves)) // size
    return jnp.where(tier[:, None] < tier, moves, 0.0)
