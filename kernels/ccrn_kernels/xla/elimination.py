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
    w = max(below, above)

    # Step t removes the t-th state from the top, less w. It first brings in the row of the farthest
    # state that may move to that one, and the column of the farthest that it may move to. Padding
    # states have no moves, and a leak that keeps their pivots from 0.
    diagonal = np.full(2 * w + 1, len(offsets))
    diagonal[list(offsets)] = np.arange(len(offsets))
    down, up = np.arange(below), np.arange(above + 1)
    moves = each(lambda x: jnp.pad(x[::-1], ((w, w), (0, 1), (0, 0))), moves)
    padding: Numbers = jnp.ones((w, *jax.tree.leaves(carried)[0].shape[1:]))
    padding = Extended.flags(padding > 0) if isinstance(moves, Extended) else padding
    carried = _join(_join(padding, carried[::-1]), padding[:above])

    def step(window: tuple[Numbers, Numbers], entering: tuple[Array, Numbers]) -> tuple:
        t, carried = entering
        recent = each(lambda x: lax.dynamic_slice_in_dim(x, t, above + 1), moves)
        row, column = recent[above, diagonal[above - down]], recent[up, diagonal[up - below]]
        block = _join(_join(window[0], row[None]), column[:, None], axis=1)
        carried, closed = _join(window[1], carried[None]), None
        own = carried[0]
        pivot = block[0, 1:].sum(0) + own[0]
        if drain:
            closed = pivot.mantissa == 0
            leak = Extended.flags(closed & np.eye(len(own.parts), 1, dtype=bool))
            pivot, own = pivot + leak[0], own + leak
        shares = (block[1:, 0] / pivot)[:, None]
        window = block[1:, 1:] + shares * block[0, 1:], carried[1:] + shares * own
        return window, Factors(pivot, own, block[0, 1:], block[1:, 0], closed)

    start = each(lambda x: jnp.zeros((above, below, chains), x.dtype), moves), carried[:above]
    scan = _long_scan if drain and states * above * below > _MOST_SAVED else _scan
    factors = scan(step, start, (jnp.arange(states + w), carried[above:]))
    return each(lambda x: x[w:][::-1], factors)


def ascend(values: Numbers, links: Numbers, pivots: Numbers) -> Numbers:
    """x[s] = (values[s] + the sum over d of links[s, d] · x[s - 1 - d]) / pivots[s]."""

    def step(below: Numbers, entry: tuple[Numbers, Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        value, link, pivot = entry
        value = (value + (link * below).sum(0)) / pivot
        return _join(value[None], below[:-1]), value

    return _scan(step, each(jnp.zeros_like, links[0]), (values, links, pivots))


def _descend(values: Numbers, links: Numbers, pivots: Numbers) -> Numbers:
    """z[s] = values[s] + the sum over t > s of z[t] · links[t, t - 1 - s] / pivots[t]."""

    def step(pending: Numbers, entry: tuple[Numbers, Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        value, link, pivot = entry
        value += pending[0]
        return _shifted(pending, 1) + value / pivot * link, value

    return _scan(step, each(jnp.zeros_like, links[0]), (values, links, pivots), reverse=True)


def _join(first: Numbers, second: Numbers, axis: int = 0) -> Numbers:
    return each(lambda *parts: jnp.concatenate(parts, axis), first, second)


def _shifted(values: Numbers, first: int) -> Numbers:
    """The rows from `first` on, and one of zeros."""
    return each(lambda x: jnp.pad(x, ((0, 1), (0, 0))), values[first:])


def _scan(step: Callable, start: Any, inputs: Any, reverse: bool = False) -> Any:
    """The outputs of a scan whose derivative keeps only its state at each step."""
    return lax.scan(jax.checkpoint(step, prevent_cse=False), start, inputs, reverse=reverse)[1]


def _long_scan(step: Callable, start: Any, inputs: Any) -> Any:
    """The same, keeping only some 2√steps states."""
    steps = len(jax.tree.leaves(inputs)[0])
    length = math.isqrt(steps) + 1
    index = np.minimum(np.arange(length * length), steps - 1).reshape(length, length)
    run = jax.checkpoint(functools.partial(lax.scan, jax.checkpoint(step)))
    outputs = lax.scan(run, start, each(lambda x: x[index], inputs))[1]
    return each(lambda x: x.reshape(-1, *x.shape[2:])[:steps], outputs)
