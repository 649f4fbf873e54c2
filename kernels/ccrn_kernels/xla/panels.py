"""GTH elimination of a wide band, a panel of several states a step.

A GPU writes to memory whatever a step leaves for the next. So there is no window here: a step
brings one panel's rows and columns up to date, with a product of rank k for each earlier panel in
reach, and inverts its small block. Nothing is subtracted, and the pivots are those of
`elimination`. Arrays have the chains last, and count the states from the top down.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ccrn_kernels.operation import Pattern
from ccrn_kernels.xla.chains import ALL, Chain, Columns

_SMALLEST, _LARGEST = 4, 16  # states in a panel
_MOST_UNROLLED = 8


class Factors(NamedTuple):
    """Each array has the panels first."""

    pivots: Array
    chances: Array  # to leak, of each state as it is eliminated
    inverses: Array  # of the panel's own block
    exits: Array  # where the panel's states leave it for, among the states that are left
    entries: Array  # the moves of those into it
    last: Any

    @property
    def restarts(self) -> Array:
        return _flat(self.chances)[:-1].sum(0)

    def log_z(self) -> Array:
        return jnp.log(_flat(self.pivots)[:-1]).sum(0)

    def right(self, values: Array) -> Array:
        def down(value: Array, panel: Factors) -> tuple[Array, Array]:
            own = _applied(panel.inverses, value)
            return own, _applied(panel.entries, own)

        def up(own: Array, below: Array, panel: Factors) -> Array:
            return own + _applied(panel.exits, below)

        own = self._descend(self._in_panels(values), down, self.entries.shape[1])
        return self._ascend(own, up, self.exits.shape[2])[: len(values)]

    def left(self, values: Array, carried: bool = False) -> Array:
        def down(value: Array, panel: Factors) -> tuple[Array, Array]:
            return value, _applied(panel.exits.swapaxes(0, 1), value)

        def up(own: Array, below: Array, panel: Factors) -> Array:
            inflow = own + _applied(panel.entries.swapaxes(0, 1), below)
            return _applied(panel.inverses.swapaxes(0, 1), inflow)

        own = self._in_panels(values)
        own = own if carried else self._descend(own, down, self.exits.shape[2])
        return self._ascend(own, up, self.entries.shape[1])[: len(values)]

    def _in_panels(self, values: Array) -> Array:
        spare = len(_flat(self.pivots)) - len(values)
        return _padded(values[::-1], spare, 0).reshape(self.pivots.shape)

    def _descend(self, values: Array, down: Callable, reach: int) -> Array:
        def step(pending: Array, entry: tuple[Array, Factors]) -> tuple[Array, Array]:
            size = len(entry[0])
            pending = _padded(pending, 0, size)
            own, passed = down(entry[0] + pending[:size], entry[1])
            return pending[size:] + passed, own

        return self._scan(step, reach, values)

    def _ascend(self, values: Array, up: Callable, reach: int) -> Array:
        def step(below: Array, entry: tuple[Array, Factors]) -> tuple[Array, Array]:
            solved = up(entry[0], below, entry[1])
            return jnp.concatenate([solved, below])[:reach], solved

        return _flat(self._scan(step, reach, values, reverse=True))[::-1]

    def _scan(self, step: Callable, reach: int, values: Array, reverse: bool = False) -> Array:
        start, panels = jnp.zeros((reach, values.shape[-1])), self._replace(last=None)
        # With two steps a turn the vectors alternate, and neither has to be copied.
        return lax.scan(step, start, (values, panels), reverse=reverse, unroll=2)[1]


def factorise(chain: Chain, columns: Columns) -> Factors:
    pattern, (states, chains) = chain.pattern, chain.shape
    moves, carried = chain.moves, chain.columns(columns(ALL))
    below, above = pattern.reach
    size = min(max(-(-min(below, above) // _MOST_UNROLLED), _SMALLEST), _LARGEST)
    panels = -(-states // size)
    # States that only leak fill up the first panel, so that state 0 ends the last.
    spare = panels * size - states
    moves = _padded(moves[::-1], spare, above)
    carried = jnp.pad(carried[::-1], ((spare, 0), (0, 0), (0, 0)), constant_values=1.0)

    def step(state: tuple[Array, list], panel: Array) -> tuple[tuple[Array, list], Factors]:
        """Takes what has been carried to the next states, and the last panels, newest first."""
        near = lax.dynamic_slice_in_dim(moves, panel * size, size + above)
        rows = _dense(near[:size], pattern, 0, size + below)
        entries = _dense(near[size:], pattern, size, size)
        for age, (into, out) in enumerate(state[1]):
            into, out = into[age * size :], out[:, age * size : below]
            rows += _widened(_product(into[:size], out), rows)
            entries += _widened(_product(into[size:], out[:, :size]), entries)
        sides = _padded(state[0], 0, size)
        own = sides[:size] + lax.dynamic_slice_in_dim(carried, panel * size, size)

        inverse, pivots, chances = _inverted(rows[:, :size], rows[:, size:].sum(1), own[:, 0])
        exits = _product(inverse, jnp.concatenate([rows[:, size:], own], 1))
        exits, entries = lax.optimization_barrier((exits, entries))
        sides = sides[size:] + _product(entries, exits[:, below:])
        last = exits[-1, below:] * pivots[-1]
        factors = Factors(pivots, chances, inverse, exits[:, :below], entries, last)
        return (sides, [(entries, exits), *state[1][:-1]]), factors

    kept, width = -(-min(below, above) // size), carried.shape[1]
    nothing = jnp.zeros((above, size, chains)), jnp.zeros((size, below + width, chains))
    start = jnp.zeros((above, width, chains)), [nothing] * kept
    # A turn of that many steps leaves each kept panel where it was, so none has to be copied.
    unroll = kept if size == _SMALLEST else 1
    factors = lax.scan(step, start, jnp.arange(panels), unroll=unroll)[1]
    real = (np.arange(panels * size) >= spare).reshape(panels, size, 1)
    return factors._replace(chances=factors.chances * real, last=factors.last[-1])


def _inverted(block: Array, outer: Array, leak: Array) -> tuple[Array, Array, Array]:
    """Gauss-Jordan elimination in place. A pivot is the sum of what is left of its row."""
    size = len(block)
    table = jnp.concatenate([block, outer[:, None], leak[:, None]], 1)
    row_at, column_at = np.ogrid[:size, : size + 2]
    pivots, chances = [], []
    for p in range(size):
        pivots.append(functools.reduce(operator.add, table[p, p + 1 :]))
        row = jnp.where((column_at == p).T, 1.0, table[p]) / pivots[-1]
        chances.append(row[-1])
        kept = jnp.where(((row_at == p) | (column_at == p))[..., None], 0.0, table)
        table = kept + jnp.where(row_at == p, 1.0, table[:, p])[:, None] * row
    return table[:, :size], jnp.stack(pivots), jnp.stack(chances)


def _dense(moves: Array, pattern: Pattern, first: int, columns: int) -> Array:
    """The rows from `first` on of the matrix with these moves, up to so many columns."""
    offsets = np.arange(first, first + len(moves))[:, None] - np.arange(columns)
    found = offsets[..., None] == np.array(pattern.offsets)
    chosen = moves[np.arange(len(moves))[:, None], found.argmax(-1)]
    return jnp.where(found.any(-1)[..., None], chosen, 0.0)


def _product(left: Array, right: Array) -> Array:
    """Not a `dot`, because XLA would give that its own kernel and another layout."""
    return (left[:, :, None] * right).sum(1)


def _applied(matrix: Array, vector: Array) -> Array:
    return (matrix * vector).sum(1)


def _padded(rows: Array, before: int, after: int) -> Array:
    return jnp.pad(rows, [(before, after)] + [(0, 0)] * (rows.ndim - 1))


def _widened(corner: Array, like: Array) -> Array:
    return jnp.pad(corner, [(0, n - k) for k, n in zip(corner.shape, like.shape, strict=True)])


def _flat(panels: Array) -> Array:
    return panels.reshape(-1, panels.shape[-1])
