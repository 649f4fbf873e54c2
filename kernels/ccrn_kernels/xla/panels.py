"""GTH elimination of a wide band on a GPU, a *panel* of several consecutive states at each step.

A GPU writes to memory whatever one step leaves for the next, so a window of the matrix that every
step updates would be costly. Here a step instead brings just its own panel's rows and columns up to
date, with one matrix product for each earlier panel in reach, and inverts the panel's small block.

With P the states of the panel and R those that are left after it, a step finds

    inverse = A[P, P]⁻¹        exits = inverse · moves[P, R]        entries = moves[R, P]

and eliminating the panel adds entries · exits to moves[R, R]. Nothing is subtracted, and the pivots
are those of `elimination`.

A is diag(leak + the sum of each state's moves) - moves, where a state's *leak* is the rate at which
it leaves the chain altogether. The *carried* columns go through the elimination as right-hand sides
do: the leak first, and then any rewards.

Arrays are in the order of elimination, so *position* 0 is the highest state and state 0 comes last.
The axis `size` is the states of a panel. `down` and `up` are the positions after it, as far as the
longest move down and the longest move up reach.
"""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ccrn_kernels.operations import Pattern
from ccrn_kernels.xla.chains import ALL_STATES, CarriedColumns, Chain
from ccrn_kernels.xla.shapes import PerChain, PerState

# A panel has between these many states. Within that range, it is just large enough that a step
# takes products with no more than `_MOST_PANELS_IN_REACH` earlier ones.
_SMALLEST_PANEL = 4
_LARGEST_PANEL = 16
_MOST_PANELS_IN_REACH = 8

Matrix = Float[Array, "rows columns chains"]
InPanel = Float[Array, "size chains"]
AfterPanel = Float[Array, "reach chains"]
ByPanel = Float[Array, "panels size chains"]


class Panel(NamedTuple):
    """What the elimination of one panel leaves."""

    pivots: InPanel
    leak_chances: InPanel  # leak / pivot, for each state as it is eliminated
    inverse: Float[Array, "size size chains"]
    exits: Float[Array, "size down chains"]
    entries: Float[Array, "up size chains"]


class Factors(NamedTuple):
    """The factors of A, by panels. `forms.Factors` is the interface that this meets."""

    panels: Panel  # with the panels stacked on a first axis
    last: Float[Array, "columns chains"]  # state 0's carried columns, once it alone is left

    @property
    def restarts(self) -> PerChain:
        """The sum of leak / pivot over every state but 0."""
        return _by_position(self.panels.leak_chances)[:-1].sum(0)

    def log_z(self) -> PerChain:
        """Returns the logarithm of the product of the pivots, without that of state 0."""
        return jnp.log(_by_position(self.panels.pivots)[:-1]).sum(0)

    def right(self, values: PerState) -> PerState:
        """Returns the column vector x with A·x = values."""

        def pass_on(value: InPanel, panel: Panel) -> tuple[InPanel, AfterPanel]:
            partial = _times_vector(panel.inverse, value)
            return partial, _times_vector(panel.entries, partial)

        def finish(partial: InPanel, x_after: AfterPanel, panel: Panel) -> InPanel:
            return partial + _times_vector(panel.exits, x_after)

        down, up = self._reach
        partials = self._substitute_down(self._by_panel(values), pass_on, reach=up)
        return self._substitute_up(partials, finish, reach=down)[: len(values)]

    def left(self, values: PerState, carried: bool = False) -> PerState:
        """Returns the row vector y with y·A = values. Set `carried` if only state 0 has a value."""

        def pass_on(value: InPanel, panel: Panel) -> tuple[InPanel, AfterPanel]:
            return value, _vector_times(value, panel.exits)

        def finish(partial: InPanel, y_after: AfterPanel, panel: Panel) -> InPanel:
            inflow = partial + _vector_times(y_after, panel.entries)
            return _vector_times(inflow, panel.inverse)

        down, up = self._reach
        partials = self._by_panel(values)
        if not carried:
            partials = self._substitute_down(partials, pass_on, reach=down)
        return self._substitute_up(partials, finish, reach=up)[: len(values)]

    @property
    def _reach(self) -> tuple[int, int]:
        """The lengths of the axes `down` and `up`."""
        return self.panels.exits.shape[2], self.panels.entries.shape[1]

    def _by_panel(self, values: PerState) -> ByPanel:
        """Returns the values in the order of elimination, with zeros for the filler states."""
        count, size, chains = self.panels.pivots.shape
        fillers = count * size - len(values)
        return _padded(values[::-1], before=fillers).reshape(count, size, chains)

    def _substitute_down(
        self,
        values: ByPanel,
        pass_on: Callable[[InPanel, Panel], tuple[InPanel, AfterPanel]],
        reach: int,
    ) -> ByPanel:
        """Goes from the first panel to the last, and returns the partial solution of each.

        `pass_on` takes a panel's values, with all that earlier panels have added to them. It
        returns the partial solution, and what to add to the `reach` positions after the panel.
        """

        def step(pending: AfterPanel, given: tuple[InPanel, Panel]) -> tuple[AfterPanel, InPanel]:
            value, panel = given
            size = len(value)
            pending = _padded(pending, after=size)
            partial, passed_on = pass_on(value + pending[:size], panel)
            return pending[size:] + passed_on, partial

        return self._scan(step, values, reach)

    def _substitute_up(
        self, partials: ByPanel, finish: Callable[[InPanel, AfterPanel, Panel], InPanel], reach: int
    ) -> Float[Array, "states_and_fillers chains"]:
        """Goes from the last panel to the first, and returns the solution from state 0 up.

        `finish` solves a panel from its partial solution and the solution at the `reach` positions
        after it.
        """

        def step(after: AfterPanel, given: tuple[InPanel, Panel]) -> tuple[AfterPanel, InPanel]:
            partial, panel = given
            solved = finish(partial, after, panel)
            return jnp.concatenate([solved, after])[:reach], solved

        return _by_position(self._scan(step, partials, reach, reverse=True))[::-1]

    def _scan(
        self,
        step: Callable[[AfterPanel, tuple[InPanel, Panel]], tuple[AfterPanel, InPanel]],
        values: ByPanel,
        reach: int,
        reverse: bool = False,
    ) -> ByPanel:
        """Returns the outputs of `step` over the panels, from a carry of `reach` zeros."""
        zeros = jnp.zeros((reach, values.shape[-1]))
        # With two steps a turn the carry alternates between two buffers, and need not be copied.
        _, outputs = lax.scan(step, zeros, (values, self.panels), reverse=reverse, unroll=2)
        return outputs


class _Update(NamedTuple):
    """An eliminated panel adds entries · exits to the moves among the positions after it."""

    entries: Float[Array, "up size chains"]
    exits: Float[Array, "size down+columns chains"]  # followed by inverse · its carried columns


class _Pending(NamedTuple):
    """What the panels so far have left for those to come."""

    carried: Float[Array, "up columns chains"]  # to add to the columns of the next positions
    updates: list[_Update]  # of the panels still in reach, with the newest first


def factorise(chain: Chain, columns: CarriedColumns) -> Factors:
    """Returns the factors of A. `columns(states)` gives the carried columns at those states."""
    states, chains = chain.shape
    down, up = chain.pattern.reach
    size = _panel_size(min(down, up))
    count = math.ceil(states / size)
    in_reach = math.ceil(min(down, up) / size)

    moves = chain.moves
    carried = chain.stack_columns(columns(ALL_STATES))
    width = carried.shape[1]
    # Filler states complete the first panel, so that state 0 ends the last. They have no moves and
    # a leak of 1, so their pivots of 1 add nothing to `log_z`.
    fillers = count * size - states
    moves = _padded(moves[::-1], before=fillers, after=up)
    carried = jnp.pad(carried[::-1], ((fillers, 0), (0, 0), (0, 0)), constant_values=1.0)

    def eliminate(pending: _Pending, index: Int[Array, ""]) -> tuple[_Pending, Factors]:
        """Returns what is pending after the panel `index`, and the factors of that panel alone."""
        near = lax.dynamic_slice_in_dim(moves, index * size, size + up)
        rows, entries = _up_to_date(near, chain.pattern, pending.updates, size)
        added = _padded(pending.carried, after=size)
        own_carried = added[:size] + lax.dynamic_slice_in_dim(carried, index * size, size)

        inverse, pivots, leak_chances = _invert_block(
            block=rows[:, :size], outflow=rows[:, size:].sum(1), leak=own_carried[:, 0]
        )
        # The carried columns go through the same products as the exits, as further columns.
        exits = _product(inverse, jnp.concatenate([rows[:, size:], own_carried], 1))
        exits, entries = lax.optimization_barrier((exits, entries))
        next_pending = _Pending(
            carried=added[size:] + _product(entries, exits[:, down:]),
            updates=[_Update(entries, exits), *pending.updates[:-1]],
        )
        # The inverse has divided the columns of the panel's last state by its pivot.
        last = exits[-1, down:] * pivots[-1]
        panel = Panel(pivots, leak_chances, inverse, exits[:, :down], entries)
        return next_pending, Factors(panel, last)

    no_update = _Update(
        entries=jnp.zeros((up, size, chains)), exits=jnp.zeros((size, down + width, chains))
    )
    nothing_pending = _Pending(jnp.zeros((up, width, chains)), [no_update] * in_reach)
    # A turn of `in_reach` steps leaves each update in the buffer where it began, so none is copied.
    unroll = in_reach if size == _SMALLEST_PANEL else 1
    _, steps = lax.scan(eliminate, nothing_pending, jnp.arange(count), unroll=unroll)

    is_state = (np.arange(count * size) >= fillers).reshape(count, size, 1)
    leak_chances = steps.panels.leak_chances * is_state  # 0 for the fillers
    return Factors(steps.panels._replace(leak_chances=leak_chances), last=steps.last[-1])


def _panel_size(reach: int) -> int:
    """Returns the number of states in a panel, given the shorter of `down` and `up`."""
    wanted = math.ceil(reach / _MOST_PANELS_IN_REACH)
    return min(max(wanted, _SMALLEST_PANEL), _LARGEST_PANEL)


def _up_to_date(
    near: Float[Array, "size+up diagonals chains"],
    pattern: Pattern,
    updates: list[_Update],
    size: int,
) -> tuple[Float[Array, "size size+down chains"], Float[Array, "up size chains"]]:
    """Returns the moves out of a panel's states and those into them, after the earlier panels.

    They are moves[P, P and then R] and moves[R, P]. `near` has the original moves of the panel and
    of the positions after it, with one diagonal for each of the pattern's offsets.
    """
    down, _ = pattern.reach
    rows = _dense(near[:size], pattern, first_row=0, columns=size + down)
    entries = _dense(near[size:], pattern, first_row=size, columns=size)
    for panels_between, update in enumerate(updates):
        # An update starts right after its own panel, so it has to skip those in between.
        skipped = panels_between * size
        into = update.entries[skipped:]
        out_of = update.exits[:, skipped:down]
        rows += _padded_like(rows, _product(into[:size], out_of))
        entries += _padded_like(entries, _product(into[size:], out_of[:, :size]))
    return rows, entries


def _invert_block(
    block: Float[Array, "size size chains"], outflow: InPanel, leak: InPanel
) -> tuple[Float[Array, "size size chains"], InPanel, InPanel]:
    """Returns the inverse of a panel's block of A, its pivots, and each state's leak / pivot.

    `block` has the moves within the panel, and `outflow` the sum of those to later positions. This
    is Gauss-Jordan elimination in place: once state p is eliminated, column p belongs to the
    inverse. As in GTH, a pivot is the sum of what is left of its row.
    """
    size = len(block)
    table = jnp.concatenate([block, outflow[:, None], leak[:, None]], 1)
    row_number, column_number = np.ogrid[:size, : size + 2]
    pivots = []
    leak_chances = []
    for p in range(size):
        in_row = row_number == p
        in_column = column_number == p
        pivot = functools.reduce(operator.add, table[p, p + 1 :])
        pivot_row = jnp.where(in_column.T, 1.0, table[p]) / pivot
        pivots.append(pivot)
        leak_chances.append(pivot_row[-1])

        # Row p and column p are replaced, and every other entry is added to.
        others = jnp.where((in_row | in_column)[..., None], 0.0, table)
        multipliers = jnp.where(in_row, 1.0, table[:, p])
        table = others + multipliers[:, None] * pivot_row
    return table[:, :size], jnp.stack(pivots), jnp.stack(leak_chances)


def _dense(
    moves: Float[Array, "rows diagonals chains"], pattern: Pattern, first_row: int, columns: int
) -> Matrix:
    """Returns the matrix of moves from positions `first_row` and on to the first `columns`."""
    rows = np.arange(len(moves))[:, None]
    # Positions run against the states, so a move up goes to an earlier column.
    offsets = first_row + rows - np.arange(columns)
    on_diagonal = offsets[..., None] == np.array(pattern.offsets)
    gathered = moves[rows, on_diagonal.argmax(-1)]
    return jnp.where(on_diagonal.any(-1)[..., None], gathered, 0.0)


def _product(left: Matrix, right: Matrix) -> Matrix:
    """Multiplies each chain's matrices. XLA would give a `dot` its own kernel and layout."""
    return (left[:, :, None] * right).sum(1)


def _times_vector(
    matrix: Matrix, vector: Float[Array, "columns chains"]
) -> Float[Array, "rows chains"]:
    return (matrix * vector).sum(1)


def _vector_times(
    vector: Float[Array, "rows chains"], matrix: Matrix
) -> Float[Array, "columns chains"]:
    return _times_vector(matrix.swapaxes(0, 1), vector)


def _padded(array: Array, before: int = 0, after: int = 0) -> Array:
    """Returns the array with zeros added along its first axis."""
    return jnp.pad(array, [(before, after)] + [(0, 0)] * (array.ndim - 1))


def _padded_like(whole: Matrix, corner: Matrix) -> Matrix:
    """Returns a matrix of the shape of `whole`, with `corner` at the top left and else zeros."""
    lengths = zip(whole.shape, corner.shape, strict=True)
    return jnp.pad(corner, [(0, wanted - given) for wanted, given in lengths])


def _by_position(values: ByPanel) -> Float[Array, "positions chains"]:
    """Returns the values with the panels laid end to end."""
    return values.reshape(-1, values.shape[-1])
