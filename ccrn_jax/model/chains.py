"""A system's table of moves, laid out as the two kinds of Markov chain that the kernels solve."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from ccrn_jax.model.state_order import longest_first, strides, to_lattice, to_states
from ccrn_jax.model.structure import structure_of
from ccrn_jax.model.system import System, states, table_of
from ccrn_jax.model.table import ByChoice, Moves, MoveTable, combined
from ccrn_kernels.chains.queue_chain import QueueChain
from ccrn_kernels.chains.two_mode_chain import TwoModeChain
from ccrn_kernels.execution.arrays import EitherArray, xp
from ccrn_kernels.execution.caching import cached_for_floats
from ccrn_kernels.formulas.equation import capped_weights


@cached_for_floats
def slot_chain(system: System) -> TwoModeChain:
    """The chain of the decoupled model, in which each slot is busy or idle by chance.

    Its two modes are the busy and the idle slot. Their rewards are the table's `extra_service`,
    whose mean is μp less `least_service`, and `delivered`, whose mean is μs for each idle slot.
    """
    table = table_of(system)
    axes = longest_first(system.shape)
    busy = _diagonals(system, table.busy, axes)
    idle = _diagonals(system, table.idle, axes)
    rewards = _stacked(system, [table.extra_service, table.delivered], axes)
    # The number of states in a row of the lattice. 1 promises the kernel no lattice.
    row = max(strides(system.shape, axes)) if structure_of(system).on_a_grid else 1
    return TwoModeChain.of(busy, idle, row, rewards)


def slot_weights(
    system: System, rho: Float[EitherArray, "*batch"]
) -> tuple[Float[EitherArray, "*batch"], Float[EitherArray, "*batch"]]:
    """The probabilities of the busy and of the idle moves: ρ, and min(1 - ρ, `most_idle`)."""
    return capped_weights(rho, table_of(system).most_idle)


@cached_for_floats
def queue_chain(system: System) -> QueueChain:
    """The chain of the coupled model: the primary queue, with the system's states as its phases.

    The phases are in the order of `phases`, and each costs the primary packets that it holds. The
    chain is *rising* if no busy slot lowers the phase: `Structure` has the full premise.
    """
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
        _stacked(system, [service, table.delivered], axes),
        held.astype(float),
    )


def phases(system: System) -> Int[np.ndarray, "states"]:
    """The number of the state that each phase of `queue_chain` stands for."""
    numbers = to_lattice(system, np.arange(states(system)))
    return numbers.transpose(_phase_axes(system)).ravel()


def to_phases(system: System, values: Float[EitherArray, "*batch_and_lattice"]) -> EitherArray:
    """From (..., *lattice), or a shape that broadcasts to it, to (..., S) in order of phase."""
    by_state = to_states(system, values)
    if _phase_axes(system) == longest_first(system.shape):
        return by_state
    return by_state[..., phases(system)]


def from_phases(system: System, values: Float[EitherArray, "*batch states"]) -> EitherArray:
    """From (..., S) in order of phase to (..., *lattice): the inverse of `to_phases`."""
    return to_lattice(system, values[..., np.argsort(phases(system))])


def _phase_axes(system: System) -> tuple[int, ...]:
    """The lattice's axes, from the one that varies most slowly among the phases to the fastest.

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
    system: System, moves: Moves, axes: tuple[int, ...]
) -> tuple[Float[EitherArray, "answer steps states"], tuple[int, ...]]:
    """The moves as diagonals of a matrix, and how far each is from the main one.

    The step of all zeros comes first, and then the others from the shortest to the longest.
    """
    along = strides(system.shape, axes)
    offsets = {step: int(np.dot(step, along)) for step in moves}
    steps = sorted(moves, key=lambda step: (any(step), abs(offsets[step])))
    probabilities = _stacked(system, [moves[step] for step in steps], axes)
    return probabilities, tuple(offsets[step] for step in steps)


def _stacked(
    system: System, values: Sequence[ByChoice], axes: tuple[int, ...]
) -> Float[EitherArray, "answer values states"]:
    """The values in one array, with the states numbered along these axes."""
    full = xp.stack([xp.broadcast_to(value, (2, *system.shape)) for value in values], 1)
    in_order = full.transpose(0, 1, *(2 + axis for axis in axes))
    return in_order.reshape(2, len(values), math.prod(system.shape))
