"""Running a function on some chains of a batch, packed into tiles of a fixed size."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ccrn_kernels.band import Offsets, width

_CPU_TILE_VALUES = 1 << 13  # in a tile's windows, so that they stay in cache
_FEW = 32  # a tile of rare chains is this many times smaller
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def size(chains: int, offsets: Offsets, cpu: bool) -> int:
    fitting = 1 << (_CPU_TILE_VALUES // (width(offsets) + 2) ** 2).bit_length()
    return min(chains, max(16, fitting)) if cpu else chains


def update(
    function: Callable[..., Any], wanted: Array, operands: Sequence, results: Any, size: int
) -> Any:
    """`results`, with the rows of the wanted chains replaced by `function` of their operands.

    An operand with fewer rows than there are chains has each row for a run of consecutive chains.
    One with a single row is passed as it is, unless all are such.
    """
    chains = len(wanted)
    if size == chains:
        parts = function(*_rows(operands, chains, jnp.arange(chains)))
        return jax.tree.map(lambda old, new: jnp.where(wanted, new.T, old.T).T, results, parts)

    places = jnp.where(wanted, jnp.cumsum(wanted) - 1, chains)
    order = jnp.full(chains, wanted.argmax()).at[places].set(jnp.arange(chains), mode="drop")

    def tile(index: Array, results: Any) -> Any:
        rows = lax.dynamic_slice_in_dim(order, index * size, size)  # the last overlaps if it must
        return _replaced(results, rows, function(*_rows(operands, chains, rows)))

    return lax.fori_loop(0, -(-wanted.sum() // size), tile, results)


def update_few(
    function: Callable[..., Any], wanted: Array, operands: Sequence, results: Any
) -> Any:
    """The same where nearly always none is wanted, and `function` needs much memory."""
    chains = len(wanted)

    def tile(state: tuple[Array, Any]) -> tuple[Array, Any]:
        left, rows = lax.top_k(state[0], max(chains // _FEW, 1))
        rows = jnp.where(left > 0, rows, rows[0])
        parts = function(*_rows(operands, chains, rows))
        return _replaced(state, rows, (jnp.zeros_like(left), parts))

    start = wanted.astype("float32"), results
    return lax.while_loop(lambda state: state[0].any(), tile, start)[1]


def _rows(operands: Sequence, chains: int, rows: Array) -> Any:
    alike = all(len(x) == 1 for x in jax.tree.leaves(operands))

    def own(x: Array) -> Array:
        if len(x) == len(rows) == chains or (len(x) == 1 and not alike):
            return x
        return x.at[lax.div(rows, jnp.array(chains // len(x), rows.dtype))].get(**_IN_RANGE)

    return jax.tree.map(own, operands)


def _replaced(results: Any, rows: Array, parts: Any) -> Any:
    return jax.tree.map(lambda whole, part: whole.at[rows].set(part, **_IN_RANGE), results, parts)
