"""Runs a function on the chains of a batch a *tile* at a time: a fixed number of them.

Operands and results are pytrees of arrays whose first axis is the chains. An operand may have fewer
rows than there are chains, and each row then serves a run of consecutive chains. The function sees
one row for each chain of its tile, except that an operand with a single row is passed as it is.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int, PyTree, Shaped

from ccrn_kernels.operations import Pattern
from ccrn_kernels.xla.shapes import ChainMask, Operand

Operands = Sequence[PyTree]
Tree = TypeVar("Tree")  # a pytree of arrays with the chains first

# How many values the windows of a tile's eliminations should hold. On a CPU that keeps them in
# cache, and on a GPU it makes a kernel's work outlast its launch.
_CPU_TILE_VALUES = 1 << 13
_GPU_TILE_VALUES = 1 << 22
_SMALLEST_CPU_TILE = 16
_MOST_GPU_TILES = 8
_RARE_TILE_DIVISOR = 32  # a tile of `update_rare` is this many times smaller


def size(chains: int, pattern: Pattern, gpu: bool, searching: bool) -> int:
    """Returns the number of chains in a tile.

    A GPU takes a whole batch at once, unless it is `searching` for roots. Some chains then finish
    before others, and with several tiles it can skip them.
    """
    down, up = pattern.reach
    window_values = (down + 2) * (up + 2)
    if not gpu:
        fitting = _CPU_TILE_VALUES // window_values
        next_power_of_two = 1 << fitting.bit_length()
        return min(chains, max(_SMALLEST_CPU_TILE, next_power_of_two))
    if not searching:
        return chains
    full_tiles = chains * window_values // _GPU_TILE_VALUES
    tiles = min(max(full_tiles, 1), _MOST_GPU_TILES)
    return math.ceil(chains / tiles)


def over_all(function: Callable[..., Tree], chains: int, operands: Operands, size: int) -> Tree:
    """Returns `function(*operands)` for all the chains, computed `size` chains at a time."""
    operands = _rows_of(operands, jnp.arange(chains), chains)
    if size == chains:
        return function(*operands)

    # A slice that would pass the end is moved back, so the last tile overlaps the one before it.
    @jax.jit  # so that its two uses trace it once
    def tile_from(start: Int[Array, ""]) -> Tree:
        tile = [x if len(x) == 1 else lax.dynamic_slice_in_dim(x, start, size) for x in operands]
        return function(*tile)

    def fill_tile(index: Int[Array, ""], results: Tree) -> Tree:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=index * size, axis=0)
        return jax.tree.map(put, results, tile_from(index * size))

    tile_shapes = jax.eval_shape(tile_from, jnp.int64(0))
    zeros = jax.tree.map(lambda x: jnp.zeros((chains, *x.shape[1:]), x.dtype), tile_shapes)
    return lax.fori_loop(jnp.int64(0), math.ceil(chains / size), fill_tile, zeros)


def update(
    function: Callable[..., Tree], wanted: ChainMask, operands: Operands, results: Tree, size: int
) -> Tree:
    """Returns `results` with the rows of the wanted chains computed anew.

    Those chains are packed into as few tiles as they need. The new rows of a tile are
    `function(wanted, results, *operands)`, with each argument cut down to that tile.
    """
    chains = len(wanted)
    if size == chains:
        new = function(wanted, results, *_rows_of(operands, jnp.arange(chains), chains))
        return jax.tree.map(functools.partial(where, wanted), new, results)

    packed = _indices_of(wanted, length=chains + size)

    def update_tile(index: Int[Array, ""], results: Tree) -> Tree:
        members = lax.dynamic_slice_in_dim(packed, index * size, size)
        # Any empty places of the last tile repeat the last chain, and their results are dropped.
        in_range = jnp.minimum(members, chains - 1)
        tile_results = _rows_of(results, in_range, chains)
        tile_operands = _rows_of(operands, in_range, chains)
        new = function(members < chains, tile_results, *tile_operands)

        def store(whole: Array, tile: Array) -> Array:
            return whole.at[members].set(tile, mode="drop", wrap_negative_indices=False)

        return jax.tree.map(store, results, new)

    with jax.named_scope("each_tile"):
        tiles = -(-wanted.sum() // size)  # rounded up
        return lax.fori_loop(0, tiles, update_tile, results)


def update_rare(
    function: Callable[..., Tree], wanted: ChainMask, operands: Operands, results: Tree, size: int
) -> Tree:
    """Returns `results` with the rows of the wanted chains replaced by `function(*operands)`.

    This is for a function that needs much memory and is hardly ever wanted. So its tiles are much
    smaller than `size`, and nothing runs if no chain is wanted.
    """
    small_size = max(size // _RARE_TILE_DIVISOR, 1)

    def of_tile(_wanted: ChainMask, _results: Tree, *tile_operands: PyTree) -> Tree:
        return function(*tile_operands)

    def is_due(state: tuple[Bool[Array, ""], Tree]) -> Bool[Array, ""]:
        due, _ = state
        return due

    def run_once(state: tuple[Bool[Array, ""], Tree]) -> tuple[Bool[Array, ""], Tree]:
        _, old = state
        return jnp.bool(False), update(of_tile, wanted, operands, old, small_size)

    # A loop of at most one turn, because `lax.cond` would copy the results.
    with jax.named_scope("hard_chains"):
        _, updated = lax.while_loop(is_due, run_once, (wanted.any(), results))
    return updated


def unshared(operands: Sequence[Operand]) -> list[Operand]:
    """Returns the operands of a tile with a row for each chain, even where they had only one."""
    chains = max(len(operand) for operand in operands)
    return [jnp.broadcast_to(operand, (chains, *operand.shape[1:])) for operand in operands]


def where(
    mask: ChainMask, chosen: Shaped[Array, "chains ..."], otherwise: Array | float
) -> Shaped[Array, "chains ..."]:
    """Returns the rows of `chosen` where the mask is true, and of `otherwise` elsewhere."""
    # Transposing puts the chains last, where the mask broadcasts.
    chosen = chosen.T
    if isinstance(otherwise, Array):
        otherwise = otherwise.T
    return jnp.where(mask, chosen, otherwise).T


def _indices_of(wanted: ChainMask, length: int) -> Int[Array, "length"]:
    """Returns the indices of the wanted chains, padded to `length` with the number of chains."""
    chains = len(wanted)
    places = jnp.where(wanted, jnp.cumsum(wanted) - 1, length)  # the others fall off the end
    return jnp.full(length, chains).at[places].set(jnp.arange(chains), mode="drop")


def _rows_of(arrays: Tree, members: Int[Array, "tile"], chains: int) -> Tree:
    """Returns the row of each array for each of these chains, out of a batch of `chains`.

    An array with a single row stays as it is. But if all are such they are repeated, since the
    function could not otherwise tell how many chains it has.
    """
    all_shared = all(len(array) == 1 for array in jax.tree.leaves(arrays))

    def rows(array: Array) -> Array:
        is_whole_batch = len(array) == len(members) == chains
        stays_shared = len(array) == 1 and not all_shared
        if is_whole_batch or stays_shared:
            return array
        chains_per_row = jnp.array(chains // len(array), members.dtype)
        index = lax.div(members, chains_per_row)
        return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(rows, arrays)
