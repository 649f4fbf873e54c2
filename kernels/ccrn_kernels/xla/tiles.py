"""Running a function on the chains of a batch, in tiles of a fixed size.

An operand with fewer rows than there are chains has each row for a run of consecutive chains. One
with a single row is passed as it is, unless all are such.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ccrn_kernels.operation import Pattern

_CPU_TILE_VALUES = 1 << 13  # in a tile's windows, so that they stay in cache
_GPU_TILE_VALUES = 1 << 22  # and on a GPU, so that their work outlasts their launches
_GPU_TILES = 8  # at most, in the batch of a search
_FEW = 32  # a tile of rare chains is this many times smaller
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def size(chains: int, pattern: Pattern, gpu: bool, searching: bool) -> int:
    """A GPU takes a whole batch at once, unless a search will finish some chains before others."""
    window = math.prod(reach + 2 for reach in pattern.reach)
    if not gpu:
        return min(chains, max(16, 1 << (_CPU_TILE_VALUES // window).bit_length()))
    tiles = min(max(chains * window // _GPU_TILE_VALUES, 1), _GPU_TILES) if searching else 1
    return -(-chains // tiles)


def over_all(function: Callable[..., Any], chains: int, operands: Sequence, size: int) -> Any:
    """`function` of the operands of every chain."""
    operands = _rows(operands, chains, jnp.arange(chains))
    if size == chains:
        return function(*operands)

    def solved(start: Any) -> Any:  # the last tile overlaps if it must
        own = (x if len(x) == 1 else lax.dynamic_slice_in_dim(x, start, size) for x in operands)
        return function(*own)

    def tile(index: Array, results: Any) -> Any:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=index * size, axis=0)
        return jax.tree.map(put, results, solved(index * size))

    solved = jax.jit(solved)  # so that it is traced once
    kinds = jax.eval_shape(solved, jnp.int64(0))
    empty = jax.tree.map(lambda x: jnp.zeros((chains, *x.shape[1:]), x.dtype), kinds)
    return lax.fori_loop(jnp.int64(0), -(-chains // size), tile, empty)


def update(
    function: Callable[..., Any], wanted: Array, operands: Sequence, results: Any, size: int
) -> Any:
    """`results`, with the rows of the wanted chains replaced by `function` of their operands.

    Those are packed into as few tiles as they need. The function first takes which chains of a
    tile are wanted, and their results so far.
    """
    chains = len(wanted)
    if size == chains:
        parts = function(wanted, results, *_rows(operands, chains, jnp.arange(chains)))
        return jax.tree.map(lambda old, new: jnp.where(wanted, new.T, old.T).T, results, parts)

    places = jnp.where(wanted, jnp.cumsum(wanted) - 1, chains + size)
    order = jnp.full(chains + size, chains).at[places].set(jnp.arange(chains), mode="drop")

    def tile(index: Array, results: Any) -> Any:
        rows = lax.dynamic_slice_in_dim(order, index * size, size)
        real = jnp.minimum(rows, chains - 1)
        own, given = _rows(results, chains, real), _rows(operands, chains, real)
        return _replaced(results, rows, function(rows < chains, own, *given))

    with jax.named_scope("each_tile"):
        return lax.fori_loop(0, -(-wanted.sum() // size), tile, results)


def update_few(
    function: Callable[..., Any], wanted: Array, operands: Sequence, results: Any, size: int
) -> Any:
    """The same where nearly always none is wanted, and `function` needs much memory."""

    def of_operands(_: Array, __: Any, *operands: Array) -> Any:
        return function(*operands)

    def once(state: tuple) -> tuple:  # unlike `cond`, a loop copies nothing
        return False, update(of_operands, wanted, operands, state[1], max(size // _FEW, 1))

    with jax.named_scope("hard_chains"):
        return lax.while_loop(lambda state: state[0], once, (wanted.any(), results))[1]


def _rows(operands: Sequence, chains: int, rows: Array) -> Any:
    alike = all(len(x) == 1 for x in jax.tree.leaves(operands))

    def own(x: Array) -> Array:
        if len(x) == len(rows) == chains or (len(x) == 1 and not alike):
            return x
        return x.at[lax.div(rows, jnp.array(chains // len(x), rows.dtype))].get(**_IN_RANGE)

    return jax.tree.map(own, operands)


def _replaced(results: Any, rows: Array, parts: Any) -> Any:
    """Rows past the end are left out."""
    options: dict[str, Any] = {"mode": "drop", "wrap_negative_indices": False}
    return jax.tree.map(lambda whole, part: whole.at[rows].set(part, **options), results, parts)
