"""The pure JAX back end: a scan over states, with the chains on the last axis.

Position p is state S - 1 - p, so elimination runs forward and ends at state 0. Operands are as in
`native`. Inactive chains give zeros, but cost as much as the others.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ccrn_kernels.band import RESTART, Offsets, width

# On a CPU, chains go through in tiles whose windows hold about this many values and stay in cache.
_CPU_TILE_VALUES = 1 << 13


def averages(
    chains: int, offsets: Offsets, split: int, table: Array, *operands: Array, cpu: bool
) -> list[Array]:
    """See `backend.averages`."""
    table = table[::-1, ..., None]
    mode = np.array([0] * split + [1] * (len(offsets) - split))

    def tile(first: Array, second: Array, *weights: Array) -> list[Array]:
        yes = jnp.stack([first, second], 1)[::-1]
        no = 1 - yes
        moves = yes[:, mode] * table[:, :-2, 0] + no[:, mode] * table[:, :-2, 1]
        rewards = yes * table[:, -2:, 0] + no * table[:, -2:, 1]
        rewards = jnp.where(yes * no < 0, jnp.nan, rewards)
        carried = jnp.concatenate([jnp.full_like(rewards[:, :1], RESTART), rewards], 1)
        last = _eliminate(moves * jnp.stack(weights)[mode], offsets, carried, keep=False)[0]
        # The leak grew from RESTART just as a reward of 1 a step would have, so it is the clock.
        return list(last[1:] * (RESTART / last[0]))

    return _in_tiles(tile, chains, operands, offsets, cpu)


def solve(
    chains: int, offsets: Offsets, transposed: bool, *operands: Array, cpu: bool
) -> list[Array]:
    """See `backend.solve`."""

    def tile(diagonals: Array, leak: Array, right: Array) -> list[Array]:
        carried = jnp.stack([leak] if transposed else [leak, right], 1)[::-1]
        moves = diagonals.swapaxes(0, 1)[::-1]
        _, (pivots, rows, columns, carried) = _eliminate(moves, offsets, carried, keep=True)
        if transposed:
            x = _substitute(_spread(right[::-1], rows, pivots), columns, pivots)
        else:
            x = _substitute(carried[:, 1], rows, pivots)
        return [x[::-1], pivots[::-1]]

    return _in_tiles(tile, chains, operands, offsets, cpu)


def _in_tiles(
    function: Callable[..., list[Array]],
    chains: int,
    operands: tuple[Array, ...],
    offsets: Offsets,
    cpu: bool,
) -> list[Array]:
    """Applies a function that wants the chains last. The final operand marks the active ones."""
    *inputs, active = (jnp.repeat(x, chains // len(x), axis=0) for x in operands)

    def tile(inputs: list[Array]) -> list[Array]:
        return [jnp.moveaxis(y, -1, 0) for y in function(*(jnp.moveaxis(x, 0, -1) for x in inputs))]

    size = min(chains, max(16, 1 << (_CPU_TILE_VALUES // (width(offsets) + 2) ** 2).bit_length()))
    if not cpu or size == chains:
        outputs = tile(inputs)
    else:

        def store(index: Array, outputs: list[Array]) -> list[Array]:
            # The last tile overlaps the one before it: dynamic slices are clamped to the array.
            parts = tile([lax.dynamic_slice_in_dim(x, index * size, size) for x in inputs])
            put = functools.partial(
                lax.dynamic_update_slice_in_dim, start_index=index * size, axis=0
            )
            return list(map(put, outputs, parts))

        empty = [jnp.zeros(y.shape) for y in jax.eval_shape(tile, inputs)]
        outputs = lax.fori_loop(0, -(-chains // size), store, empty)
    return [jnp.where(active.reshape(-1, *[1] * (y.ndim - 1)), y, 0.0) for y in outputs]


def _eliminate(
    moves: Array, offsets: Offsets, carried: Array, keep: bool
) -> tuple[Array, tuple[Array, ...]]:
    """GTH on moves (S, K, chains) and carried columns (S, E, chains), the leak first.

    Returns what the last position carries at the end. With `keep`, also gives for each position
    its pivot, its row and column towards the next w positions, and what it carried.
    """
    states, _, chains = moves.shape
    w = width(offsets)

    # Step t brings in position t with its row and column, and removes position t - w. Positions
    # outside the chain have no moves, and a leak of 1 that keeps their pivots away from zero.
    step, slot = np.arange(states + w)[:, None], np.arange(w)
    diagonal = np.full(2 * w + 1, len(offsets))
    diagonal[list(offsets)] = np.arange(len(offsets))
    moves = jnp.pad(moves, ((w, w), (0, 1), (0, 0)))
    carried = jnp.pad(carried, ((0, w), (0, 0), (0, 0)), constant_values=1.0)

    def pivot(window: tuple[Array, Array], entering: tuple[Array, Array]) -> tuple:
        t, carried = entering
        recent = lax.dynamic_slice_in_dim(moves, t[0], w + 1)
        row, column = recent[w, diagonal[w - slot]], recent[slot, diagonal[slot - w]]
        block = jnp.concatenate([window[0], row[None]])
        block = jnp.concatenate([block, jnp.pad(column, ((0, 1), (0, 0)))[:, None]], 1)
        carried = jnp.concatenate([window[1], carried[None]])
        total = block[0, 1:].sum(0) + carried[0, 0]
        shares = (block[1:, 0] / total)[:, None]
        window = block[1:, 1:] + shares * block[0, 1:], carried[1:] + shares * carried[0]
        return window, (total, block[0, 1:], block[1:, 0], carried[0]) if keep else ()

    start = jnp.zeros((w, w, chains)), jnp.ones((w, *carried.shape[1:]))
    steps = states + w - (not keep)
    factors: tuple[Array, ...]
    window, factors = lax.scan(pivot, start, (jnp.asarray(step[:steps]), carried[:steps]))
    return window[1][0], tuple(factor[w:] for factor in factors)


def _spread(right: Array, rows: Array, pivots: Array) -> Array:
    """z[p] = right[p] + the sum over q < p of z[q] · rows[q, p - q - 1] / pivots[q]."""

    def step(pending: Array, entry: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        value, row, pivot = entry
        value += pending[0]
        return jnp.pad(pending[1:], ((0, 1), (0, 0))) + value / pivot * row, value

    return lax.scan(step, jnp.zeros_like(rows[0]), (right, rows, pivots))[1]


def _substitute(right: Array, rows: Array, pivots: Array) -> Array:
    """x[p] = (right[p] + the sum over d of rows[p, d] · x[p + 1 + d]) / pivots[p]."""

    def step(later: Array, entry: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        value, row, pivot = entry
        value = (value + (row * later).sum(0)) / pivot
        return jnp.concatenate([value[None], later[:-1]]), value

    return lax.scan(step, jnp.zeros_like(rows[0]), (right, rows, pivots), reverse=True)[1]
