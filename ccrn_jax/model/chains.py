"""A system's table of moves, laid out as the two kinds of Markov chain that the kernels solve."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from ccrn_jax.model.played import orders, phase_order
from ccrn_jax.model.played.explored import Explored
from ccrn_jax.model.state_order import (
    from_entries,
    in_each_state,
    longest_first,
    strides,
    to_entries,
)
from ccrn_jax.model.structure import structure_of
from ccrn_jax.model.table import ByChoice, Moves, MoveTable, Step, combined
from ccrn_jax.model.tabulated import Tabulated, entries, states, table_of
from ccrn_kernels.chains.queue_chain import QueueChain
from ccrn_kernels.chains.two_mode_chain import TwoModeChain
from ccrn_kernels.execution.arrays import EitherArray, stack_broadcast, sums_by_group, xp
from ccrn_kernels.execution.caching import cached_for_floats
from ccrn_kernels.formulas.equation import capped_weights


@cached_for_floats
def slot_chain(system: Tabulated) -> TwoModeChain:
    """The chain of the decoupled model, in which each slot is busy or idle by chance.

    Its two modes are the busy and the idle slot. Their rewards are the table's `extra_service`,
    whose mean is μp less `least_service`, and `delivered`, whose mean is μs for each idle slot.
    """
    table = table_of(system)
    return _two_mode_chain(system, [table.extra_service, table.delivered])


@cached_for_floats
def delivery_chain(system: Tabulated) -> TwoModeChain:
    """The same chain, whose rewards are the packets that a busy slot and an idle one deliver."""
    table = table_of(system)
    if_busy = 0.0 if table.delivered_if_busy is None else table.delivered_if_busy
    return _two_mode_chain(system, [if_busy, table.delivered])


def _two_mode_chain(system: Tabulated, rewards: Sequence[ByChoice]) -> TwoModeChain:
    table = table_of(system)
    axes = longest_first(system._lattice)
    busy = _diagonals(system, table.busy, axes)
    idle = _diagonals(system, table.idle, axes)
    # The number of states in a row of the lattice. 1 promises the kernel no lattice.
    if isinstance(system, Explored):
        listing = system._listing
        row = orders.lattice_row(listing, listing.moves.sources, listing.moves.targets)
    else:
        row = max(strides(system.shape, axes)) if structure_of(system).on_a_grid else 1
    return TwoModeChain.of(busy, idle, row, _stacked(system, rewards, axes))


def slot_weights(
    system: Tabulated, rho: Float[EitherArray, "*batch"]
) -> tuple[Float[EitherArray, "*batch"], Float[EitherArray, "*batch"]]:
    """The probabilities of the busy and of the idle moves: ρ, and min(1 - ρ, `most_idle`)."""
    return capped_weights(rho, table_of(system).most_idle)


@cached_for_floats
def queue_chain(system: Tabulated) -> QueueChain:
    """The chain of the coupled model: the primary queue, with the system's states as its phases.

    The phases are in the order of `phases`, and each costs the primary packets that it holds. The
    chain is *rising* if no busy slot lowers the phase: `Structure` has the full premise.
    """
    if isinstance(system, Explored):
        return phase_order.queue_chain(system)
    table = _serving_where_unreachable(table_of(system))
    structure = structure_of(system)
    axes = _phase_axes(system)
    kept = table.kept
    if not structure.rising and min(map(min, table.busy)) >= 0:
        # The kernel takes a chain for rising unless it lists a step down, so list one of no chance.
        down = tuple(-1 if axis == axes[-1] else 0 for axis in range(len(axes)))
        kept = combined(kept, {down: 0.0})

    # No busy slot may move to an earlier row of phases. If no axis ensures that, all are one row.
    whole_lattice = not structure.rising and structure.leading_axis is None
    row = states(system) if whole_lattice else strides(system.shape, axes)[axes[0]]
    service = table.least_service + table.extra_service
    held = np.broadcast_to(table.held, system.shape).transpose(axes).ravel()
    return QueueChain.of(
        _diagonals(system, table.served, axes),
        _diagonals(system, kept, axes),
        _diagonals(system, table.idle, axes),
        row,
        _stacked(system, [service, 0.0, table.delivered], axes),
        held.astype(float),
    )


def phases(system: Tabulated) -> Int[np.ndarray, "phases"]:
    """The number of the state that each phase of `queue_chain` stands for.

    A user's system may have more phases than states. Those that the long run never sees count as 0.
    """
    if isinstance(system, Explored):
        return np.maximum(phase_order.layout(system).states, 0)
    numbers = from_entries(system, np.arange(states(system)))
    return numbers.transpose(_phase_axes(system)).ravel()


def entries_of_phases(system: Tabulated) -> Int[np.ndarray, "phases"]:
    """The entry of a policy that decides each phase."""
    return in_each_state(system, np.arange(entries(system)))[phases(system)]


def to_phases(system: Tabulated, values: Float[EitherArray, "*batch_and_shape"]) -> EitherArray:
    """From a policy's (..., *shape), or a shape that broadcasts to it, to (..., phases)."""
    by_entry = to_entries(system, values)
    if _phases_are_entries(system):
        return by_entry
    return xp.take(by_entry, entries_of_phases(system), axis=-1)


def from_phases(system: Tabulated, values: Float[EitherArray, "*batch phases"]) -> EitherArray:
    """From (..., phases) to (..., *shape), with the sum over the phases that share an entry."""
    if not _phases_are_entries(system):
        values = sums_by_group(values, entries_of_phases(system), entries(system))
    return from_entries(system, values)


def is_rising(system: Tabulated) -> bool:
    """Whether one triangular pass solves a busy period."""
    if isinstance(system, Explored):
        return phase_order.layout(system).rising
    return structure_of(system).rising


def queue_work(system: Tabulated) -> int:
    """Roughly how many multiply-adds one solve of `queue_chain` takes."""
    if isinstance(system, Explored):
        return phase_order.layout(system).work + 500
    size = states(system)
    triangular_pass = size**2 * (size // 20 + system._band_width + 8) + 500
    return triangular_pass if is_rising(system) else 12 * triangular_pass


def _phases_are_entries(system: Tabulated) -> bool:
    if isinstance(system, Explored):
        return np.array_equal(entries_of_phases(system), np.arange(entries(system)))
    return _phase_axes(system) == longest_first(system.shape)


def _phase_axes(system: Tabulated) -> tuple[int, ...]:
    """A `Network`'s axes, from the one that varies most slowly among the phases to the fastest.

    A chain that is not rising is solved along its `leading_axis`, so that goes first if it has one.
    """
    structure = structure_of(system)
    axes = longest_first(system.shape)
    if structure.rising or structure.leading_axis is None:
        return axes
    return structure.leading_axis, *(axis for axis in axes if axis != structure.leading_axis)


def _serving_where_unreachable(table: MoveTable) -> MoveTable:
    """The table in which unreachable states serve at once, so that every busy period ends."""
    if table.unreachable is None:
        return table

    def replaced(value: ByChoice, if_unreachable: ByChoice) -> ByChoice:
        return xp.where(table.unreachable, if_unreachable, value)

    return table._replace(
        served={step: replaced(p, 0.0 if any(step) else 1.0) for step, p in table.served.items()},
        kept={step: replaced(p, 0.0) for step, p in table.kept.items()},
        extra_service=replaced(table.extra_service, 1 - table.least_service),
    )


def _diagonals(
    system: Tabulated, moves: Moves, axes: tuple[int, ...]
) -> tuple[Float[EitherArray, "answer steps states"], tuple[int, ...]]:
    """The moves as diagonals of a matrix, and how far each is from the main one.

    The step of all zeros comes first, and then the others from the shortest to the longest.
    """
    steps, offsets = _by_distance(tuple(moves), strides(system._lattice, axes))
    return _stacked(system, [moves[step] for step in steps], axes), offsets


@functools.lru_cache
def _by_distance(
    steps: tuple[Step, ...], strides: tuple[int, ...]
) -> tuple[list[Step], tuple[int, ...]]:
    """The steps in that order, and how far each moves a state's number."""
    offsets = {step: int(np.dot(step, strides)) for step in steps}
    in_order = sorted(steps, key=lambda step: (any(step), abs(offsets[step])))
    return in_order, tuple(offsets[step] for step in in_order)


def _stacked(
    system: Tabulated, values: Sequence[ByChoice], axes: tuple[int, ...]
) -> Float[EitherArray, "answer values states"]:
    """The values in one array, with the states numbered along these axes."""
    full = stack_broadcast(values, (2, *system._lattice))  # (values, answer, *lattice)
    in_order = full.transpose(1, 0, *[2 + axis for axis in axes])
    return in_order.reshape(2, len(values), -1)
