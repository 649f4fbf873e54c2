"""GTH elimination as a scan over the states, in floats or in extended numbers.

It factorises A = diag(leak + the sum of each state's moves) - moves, from the last state down to
state 0, with no subtraction. Arrays have the states first and the chains last.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ccrn_kernels.operation import Pattern
from ccrn_kernels.xla.extended import Extended

Numbers = Any  # an array, or Extended
each = jax.tree.map

_MOST_SAVED = 1 << 18  # values of a chain's windows that a derivative may keep, one a step


class Factors(NamedTuple):
    """For each state as it is eliminated. Entry d of a row or column is the state d + 1 below."""

    pivots: Numbers  # (S, chains)
    carried: Numbers  # (S, columns, chains), the leak first
    rows: Numbers  # (S, width, chains): its moves to the states that are left
    columns: Numbers  # their moves to it
    closed: Any  # with `drain`, whether it had no way out

    @property
    def last(self) -> Numbers:
        return self.carried[0]

    @property
    def restarts(self) -> Array:
        return (self.carried[1:, 0] / self.pivots[1:]).sum(0)

    def log_z(self) -> Array:
        return jnp.log(self.pivots[1:]).sum(0)

    def right(self, values: Numbers) -> Numbers:
        """The x with A x = values."""
        return ascend(_descend(values, self.columns, self.pivots), self.rows, self.pivots)

    def left(self, values: Numbers, carried: bool = False) -> Numbers:
        """The y with y A = values."""
        values = values if carried else _descend(values, self.rows, self.pivots)
        return ascend(values, self.columns, self.pivots)


def factorise(moves: Numbers, pattern: Pattern, carried: Numbers, drain: bool = False) -> Factors:
    """Eliminates moves (S, K, chains), and takes the carried columns (S, E, chains) along.

    With `drain`, in extended numbers, a state that has no way out gets a leak of 1.
    """
    states, _, chains = jax.tree.leaves(moves)[0].shape
    offsets, (below, above) = pattern.offsets, pattern.reach
    diagonal = np.full(2 * max(below, above) + 1, len(offsets))  # of each offset, or one of zeros
    diagonal[list(offsets)] = np.arange(len(offsets))
    down, up = np.arange(1, below + 1), np.arange(1, above + 1)
    moves = each(lambda x: jnp.pad(x[::-1], ((0, above), (0, 1), (0, 0))), moves)

    def step(window: tuple[Numbers, Numbers], entry: tuple[Array, Numbers]) -> tuple:
        """The window holds what has been added to the next states' moves and carried columns."""
        (fill, sides), (position, own) = window, entry
        near = each(lambda x: lax.dynamic_slice_in_dim(x, position, above + 1), moves)
        row = near[0, diagonal[-down]] + _shifted(fill[0])
        column = near[up, diagonal[up]] + _shifted(fill[:, 0])
        own, closed = own + sides[0], None
        pivot = row.sum(0) + own[0]
        if drain:
            closed = pivot.mantissa == 0
            leak = Extended.flags(closed & np.eye(len(own.parts), 1, dtype=bool))
            pivot, own = pivot + leak[0], own + leak
        shares = (column / pivot)[:, None]
        window = _shifted(fill, 2) + shares * row, _shifted(sides) + shares * own
        return window, Factors(pivot, own, row, column, closed)

    start = (
        each(lambda x: jnp.zeros((above, below, chains), x.dtype), moves),
        each(lambda x: jnp.zeros((above, *x.shape[1:]), x.dtype), carried),
    )
    run = long_scan if drain and states * above * below > _MOST_SAVED else scan
    return each(lambda x: x[::-1], run(step, start, (jnp.arange(states), carried[::-1])))


def ascend(values: Numbers, links: Numbers, pivots: Numbers) -> Numbers:
    """x[s] = (values[s] + the sum over d of links[s, d] · x[s - 1 - d]) / pivots[s]."""

    def step(below: Numbers, entry: tuple[Numbers, Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        value, link, pivot = entry
        value = (value + (link * below).sum(0)) / pivot
        return each(lambda *parts: jnp.concatenate(parts), value[None], below[:-1]), value

    return scan(step, each(jnp.zeros_like, links[0]), (values, links, pivots))


def _descend(values: Numbers, links: Numbers, pivots: Numbers) -> Numbers:
    """z[s] = values[s] + the sum over t > s of z[t] · links[t, t - 1 - s] / pivots[t]."""

    def step(pending: Numbers, entry: tuple[Numbers, Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        value, link, pivot = entry
        value += pending[0]
        return _shifted(pending) + value / pivot * link, value

    return scan(step, each(jnp.zeros_like, links[0]), (values, links, pivots), reverse=True)


def _shifted(values: Numbers, axes: int = 1) -> Numbers:
    """Along the first axes, the first entry leaves and a zero enters."""
    shift = [(-1, 1, 0)] * axes
    return each(
        lambda x: lax.pad(x, x.dtype.type(0), shift + [(0, 0, 0)] * (x.ndim - axes)), values
    )


def scan(step: Callable, start: Any, inputs: Any, reverse: bool = False) -> Any:
    """The outputs of a scan whose derivative keeps only its state at each step."""
    return lax.scan(jax.checkpoint(step, prevent_cse=False), start, inputs, reverse=reverse)[1]


def long_scan(step: Callable, start: Any, inputs: Any) -> Any:
    """The same, keeping only some 2√steps states."""
    steps = len(jax.tree.leaves(inputs)[0])
    length = math.isqrt(steps) + 1
    index = np.minimum(np.arange(length * length), steps - 1).reshape(length, length)
    run = jax.checkpoint(functools.partial(lax.scan, jax.checkpoint(step)))
    outputs = lax.scan(run, start, each(lambda x: x[index], inputs))[1]
    return each(lambda x: x.reshape(-1, *x.shape[2:])[:steps], outputs)
