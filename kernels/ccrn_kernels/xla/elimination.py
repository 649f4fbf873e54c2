"""GTH elimination as a loop over the states, in floats or in extended numbers.

It factorises A = diag(leak + the sum of each state's moves) - moves, from the last state down to
state 0. `forms.Factors` explains the leak and the carried columns. To eliminate state p is to send
every move into p on to wherever p goes next:

    pivot = leak[p] + the sum over t < p of moves[p, t]
    moves[s, t] += moves[s, p] / pivot · moves[p, t]        for s, t < p
    carried[s]  += moves[s, p] / pivot · carried[p]

Nothing is subtracted. If no move goes more than `down` states down or `up` states up, a step
changes only up × down entries. So the loop carries just that *window* of the matrix.
"""

from __future__ import annotations

import dataclasses
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ccrn_kernels.operations import Pattern
from ccrn_kernels.xla.extended import Extended, Numbers
from ccrn_kernels.xla.scans import flipped, long_scan, scan

# A derivative stores the window of every step, unless those of a chain hold more values than this.
_MOST_STORED_VALUES = 1 << 18


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factors(Generic[Numbers]):
    """What each state s is like when it is eliminated. The methods are those of `forms.Factors`."""

    pivots: Float[Numbers, "states chains"]
    carried: Float[Numbers, "states columns chains"]
    rows: Float[Numbers, "states down chains"]  # [s, d] is the move from s to s - 1 - d
    columns: Float[Numbers, "states up chains"]  # [s, d] is the move from s - 1 - d to s
    closed: Bool[Array, "states chains"] | None  # with `drain`, whether it had no way out

    @property
    def last(self) -> Float[Numbers, "columns chains"]:
        return self.carried[0]

    @property
    def restarts(self) -> Float[Numbers, "chains"]:
        leaks = self.carried[1:, 0]
        return (leaks / self.pivots[1:]).sum(0)

    def log_z(self) -> Float[Array, "chains"]:
        assert not isinstance(self.pivots, Extended)
        return jnp.log(self.pivots[1:]).sum(0)

    def right(self, values: Float[Numbers, "states chains"]) -> Float[Numbers, "states chains"]:
        """Returns the column vector x with A·x = values."""
        values = _substitute_down(values, self.columns, self.pivots)
        return substitute_up(values, self.rows, self.pivots)

    def left(
        self, values: Float[Numbers, "states chains"], carried: bool = False
    ) -> Float[Numbers, "states chains"]:
        """Returns the row vector y with y·A = values. Set `carried` if only state 0 has a value."""
        if not carried:
            values = _substitute_down(values, self.rows, self.pivots)
        return substitute_up(values, self.columns, self.pivots)


class _Window(NamedTuple, Generic[Numbers]):
    """What the steps so far have added to the state p that is next, and to those below it."""

    # [i, j] is added to the move from p - i to p - j.
    fill: Float[Numbers, "up down chains"]
    # [i] is added to the carried columns of p - i.
    carried: Float[Numbers, "up columns chains"]


def factorise(
    moves: Float[Numbers, "states diagonals chains"],
    pattern: Pattern,
    carried: Float[Numbers, "states columns chains"],
    drain: bool = False,
) -> Factors[Numbers]:
    """Eliminates every state, and takes the carried columns along. The first of those is the leak.

    A state with no way out when its turn comes would have a pivot of 0. It is the lowest state of a
    closed class that does not leak. With `drain`, which needs extended numbers, it gets a leak of 1
    and is marked in `closed`.
    """
    states, _, chains = jax.tree.leaves(moves)[0].shape
    down, up = pattern.reach
    steps_down = np.arange(1, down + 1)
    steps_up = np.arange(1, up + 1)
    diagonal_of = _diagonal_of_each_offset(pattern)
    # In the order of elimination, with zeros for the states below 0 and for one more diagonal.
    padded = jax.tree.map(lambda x: jnp.pad(x[::-1], ((0, up), (0, 1), (0, 0))), moves)

    def eliminate(
        window: _Window[Numbers], state: tuple[Int[Array, ""], Numbers]
    ) -> tuple[_Window[Numbers], Factors[Numbers]]:
        position, given = state
        # near[i] has the original moves of the state i below this one.
        near = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, position, up + 1), padded)
        row = near[0, diagonal_of[-steps_down]] + _shifted(window.fill[0])
        column = near[steps_up, diagonal_of[steps_up]] + _shifted(window.fill[:, 0])
        own_carried = given + window.carried[0]
        pivot = row.sum(0) + own_carried[0]
        closed = None
        if drain:
            assert isinstance(pivot, Extended) and isinstance(own_carried, Extended)
            pivot, own_carried, closed = _drained(pivot, own_carried)

        multipliers = (column / pivot)[:, None]
        next_window = _Window(
            fill=_shifted(window.fill, axes=2) + multipliers * row,
            carried=_shifted(window.carried) + multipliers * own_carried,
        )
        return next_window, Factors(pivot, own_carried, row, column, closed)

    empty_window = _Window(
        fill=jax.tree.map(lambda x: jnp.zeros((up, down, chains), x.dtype), padded),
        carried=jax.tree.map(lambda x: jnp.zeros((up, *x.shape[1:]), x.dtype), carried),
    )
    inputs = (jnp.arange(states), carried[::-1])
    # JAX differentiates this loop only with `drain`.
    if drain and states * up * down > _MOST_STORED_VALUES:
        return flipped(long_scan(eliminate, empty_window, inputs))
    return flipped(scan(eliminate, empty_window, inputs))


def _diagonal_of_each_offset(pattern: Pattern) -> Int[np.ndarray, "offsets"]:
    """Returns a table that takes an offset, which may be negative, to the index of its diagonal.

    An offset that the pattern lacks gets the index after the last.
    """
    count = len(pattern.offsets)
    table = np.full(2 * max(pattern.reach) + 1, count)
    table[list(pattern.offsets)] = np.arange(count)
    return table


def _drained(
    pivot: Float[Extended, "chains"], carried: Float[Extended, "columns chains"]
) -> tuple[Extended, Extended, Bool[Array, "chains"]]:
    """Returns a state's pivot and carried columns, with a leak of 1 where the pivot was 0.

    The third result says where that was.
    """
    closed = pivot.mantissa == 0
    is_leak_column = np.eye(len(carried.parts), 1, dtype=bool)
    added = Extended.one_where(closed & is_leak_column)
    return pivot + added[0], carried + added, closed


def substitute_up(
    values: Float[Numbers, "states *batch"],
    links: Float[Numbers, "states width *batch"],
    pivots: Float[Numbers, "states *batch"],
) -> Float[Numbers, "states *batch"]:
    """Returns the x that solves, from state 0 up,

    x[s] = (values[s] + the sum over d of links[s, d]·x[s - 1 - d]) / pivots[s]
    """

    def step(x_below: Numbers, state: tuple[Numbers, Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        value, link, pivot = state
        x = (value + (link * x_below).sum(0)) / pivot
        x_below = jax.tree.map(lambda *parts: jnp.concatenate(parts), x[None], x_below[:-1])
        return x_below, x

    return scan(step, jax.tree.map(jnp.zeros_like, links[0]), (values, links, pivots))


def _substitute_down(
    values: Float[Numbers, "states chains"],
    links: Float[Numbers, "states width chains"],
    pivots: Float[Numbers, "states chains"],
) -> Float[Numbers, "states chains"]:
    """Returns the z that solves, from the last state down,

    z[s] = values[s] + the sum over t > s of z[t]·links[t, t - 1 - s] / pivots[t]
    """

    def step(pending: Numbers, state: tuple[Numbers, Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        """`pending[d]` is that sum so far, for the state d below this one."""
        value, link, pivot = state
        z = value + pending[0]
        return _shifted(pending) + z / pivot * link, z

    nothing_pending = jax.tree.map(jnp.zeros_like, links[0])
    return scan(step, nothing_pending, (values, links, pivots), reverse=True)


def _shifted(values: Numbers, axes: int = 1) -> Numbers:
    """Returns the values with the first entry dropped and a zero appended, along the first axes."""

    def shift(array: Array) -> Array:
        padding = [(-1, 1, 0)] * axes + [(0, 0, 0)] * (array.ndim - axes)
        return lax.pad(array, array.dtype.type(0), padding)

    return jax.tree.map(shift, values)
