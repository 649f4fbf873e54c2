"""Reduces a queue with a phase to a finite chain: that of the phase in idle slots.

A step of this chain is a *cycle*: an idle slot, and the busy period that follows it if a packet
arrives, which has probability λ. If the phase moves by E in an idle slot, and a busy period begun
in phase s ends in t with probability G[s, t], then a cycle moves the phase by

    E·((1 - λ)·I + λ·G)

Each chain's cycle is worked out alone, under `jax.vmap`. The chains of a tile then come together
again as one `Chain`, for the eliminations of `long_run`.
"""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ccrn_kernels.formulas import band
from ccrn_kernels.operations import Offsets, Operation
from ccrn_kernels.xla import tiles
from ccrn_kernels.xla.chains import DECLINED, TAKEN, AtStates, Chain, States
from ccrn_kernels.xla.extended import Extended, Numbers
from ccrn_kernels.xla.queue.busy_period import BusyPeriod
from ccrn_kernels.xla.queue.busy_slot import BusySlot
from ccrn_kernels.xla.queue.series import Matrix, Vector
from ccrn_kernels.xla.shapes import Band, Operand, PerState, Results

# The rows of a `QueueChain`'s table are the moves that serve, those that keep and those of an idle
# slot. Then come the chance to serve and the rewards of a busy slot and of an idle one.
Table = Float[Array, "phases rows 2"]


class Cycle(NamedTuple):
    """A cycle of one chain, from each phase."""

    # The chance to end in each phase, times `scale`. It is in extended numbers for the exact way.
    rates: Matrix | Float[Extended, "phases phases"]
    scale: Vector
    # Its mean busy slots, its mean reward, and its mean sum over slots of the packets and costs.
    totals: Float[Array, "3 phases"]
    begins: Matrix  # λ·E, the chance that a busy period begins in each phase
    period: BusyPeriod


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Cycles(Chain):
    """The chains whose states are the phases, and whose steps are cycles."""

    operation: Operation = dataclasses.field(metadata={"static": True})
    cycle: Cycle  # with the chains stacked on a first axis

    @classmethod
    def of(cls, operation: Operation, operands: Sequence[Operand], exact: bool) -> "Cycles":
        """Returns chains that have `extended_moves` if `exact`, and otherwise `moves`."""
        cycle_of_each = jax.vmap(functools.partial(_cycle, operation, exact))
        return cls(operation.eliminated, operation, cycle_of_each(*tiles.unshared(operands)))

    @property
    def shape(self) -> tuple[int, int]:
        chains, phases = self.cycle.scale.shape
        return phases, chains

    @property
    def moves(self) -> Band:
        assert not isinstance(self.cycle.rates, Extended)
        return self._as_band(self.cycle.rates)

    @property
    def extended_moves(self) -> Float[Extended, "states diagonals chains"]:
        assert isinstance(self.cycle.rates, Extended)
        return Extended(self._as_band(self.cycle.rates.parts))

    def move(self, states: States, diagonal: int) -> AtStates:
        return self.moves[states, diagonal]

    def net_inflow(self, mass: PerState) -> PerState:
        assert not isinstance(self.cycle.rates, Extended)
        to_itself = jnp.eye(len(mass), dtype=bool)
        flows = jnp.where(to_itself, 0.0, mass.T[..., None] * self.cycle.rates)  # [chain, from, to]
        return (flows.sum(1) - flows.sum(2)).T

    def results(self, pi: PerState) -> Results:
        return jax.vmap(functools.partial(_results, self.operation))(self.cycle, pi.T)

    def _as_band(self, matrices: Float[Array, "chains phases phases"]) -> Band:
        """Returns the diagonals of the pattern: those in reach below the main one, and all above.

        If a matrix is laid out row after row, and read back in rows that are one longer, each
        diagonal becomes a column.
        """
        phases, chains = self.shape
        down, _ = self.pattern.reach
        flat = jnp.pad(matrices, ((0, 0), (0, 0), (down, 0))).reshape(chains, -1)
        skewed = jnp.pad(flat, ((0, 0), (0, phases))).reshape(chains, phases, -1)
        below_main = skewed[..., :down]
        above_main = skewed[..., down + 1 : -1]
        return jnp.concatenate([below_main, above_main], 2).transpose(1, 2, 0)


def _cycle(
    operation: Operation,
    exact: bool,
    table: Table,
    busy_choices: Vector,
    idle_choices: Vector,
    costs: Vector,
    load: Float[Array, ""],
    bypassed: Vector,
) -> Cycle:
    """Returns the cycle of one chain, from its operands."""
    move_rows = len(operation.pattern.offsets)
    idle_offsets = operation.pattern.offsets[operation.first_mode_moves :]
    idle_moves = _mean_over_choice(idle_choices, table[:, operation.first_mode_moves : move_rows])
    slot = _busy_slot(operation, table, busy_choices, load).serving_at_once(bypassed > 0)
    period, ends = BusyPeriod.of(operation, slot, exact)

    begins = load * band.dense(idle_moves, idle_offsets)
    busy_reward = _mean_over_choice(busy_choices, table[:, move_rows + 1])
    period_length, period_reward, period_held = period.totals(busy_reward, costs)
    busy_slots = begins @ period_length
    busy_held = begins @ period_held
    reward = _mean_over_choice(idle_choices, table[:, move_rows + 2]) + begins @ period_reward
    totals = jnp.stack([busy_slots, reward, costs + busy_held])

    rates: Array | Extended
    if isinstance(ends, Extended):
        # Dividing each row by its cycle's length weights any closed classes by time.
        scale = 1 / (1 + busy_slots)
        rates = _rates(idle_moves, idle_offsets, scale, load, ends, Extended.of)
    else:
        scale = jnp.ones_like(busy_slots)
        rates = _rates(idle_moves, idle_offsets, scale, load, ends, jnp.asarray)
    return Cycle(rates, scale, totals, begins, period)


def _busy_slot(
    operation: Operation, table: Table, choices: Vector, load: Float[Array, ""]
) -> BusySlot:
    offsets = operation.pattern.offsets
    first_kept = offsets.index(0, 1)  # each kind of move begins with the offset 0
    served_rows = slice(first_kept)
    kept_rows = slice(first_kept, operation.first_mode_moves)
    moves = _mean_over_choice(choices, table[:, : operation.first_mode_moves])
    return BusySlot(
        served=band.dense(moves[served_rows], offsets[served_rows]),
        kept=band.dense(moves[kept_rows], offsets[kept_rows]),
        # The load is subtracted before any rounding, so no digits are lost when the two are close.
        slack=_mean_over_choice(choices, table[:, len(offsets)] - load),
        load=load,
    )


def _mean_over_choice(
    choices: Vector, rows: Float[Array, "phases *rows 2"]
) -> Float[Array, "*rows phases"]:
    """Returns rows of a table, averaged over the choice. They are NaN if it is no probability."""
    choices = jnp.where(choices * (1 - choices) < 0, jnp.nan, choices)
    return choices * rows[..., TAKEN].T + (1 - choices) * rows[..., DECLINED].T


def _rates(
    idle_moves: Float[Array, "diagonals phases"],
    idle_offsets: Offsets,
    scale: Vector,
    load: Float[Array, ""],
    ends: Float[Numbers, "phases phases"],
    as_numbers: Callable[[Array], Numbers],
) -> Float[Numbers, "phases phases"]:
    """Returns E·((1 - λ)·I + λ·G) with each row times its scale, a diagonal of E at a time."""
    no_arrival = as_numbers(jnp.diag(jnp.full(len(scale), 1 - load)))
    after_idle_slot = no_arrival + as_numbers(load) * ends
    terms = []
    for move, offset in zip(idle_moves, idle_offsets, strict=True):
        scaled_move = as_numbers((scale * move)[:, None])
        # Row s becomes that of s + offset. One that wraps around meets a move of 0.
        roll = functools.partial(jnp.roll, shift=-offset, axis=0)
        terms.append(scaled_move * jax.tree.map(roll, after_idle_slot))
    return functools.reduce(operator.add, terms)


def _results(operation: Operation, cycle: Cycle, pi: Vector) -> list[Array]:
    """Returns the `Averages` or the `Levels` of one `QueueChain`, given π of its cycles' rates."""
    # Cycles begin in each phase in proportion to π·scale. Each has one idle slot, so the number of
    # them per slot is the share of all slots that are idle and in that phase.
    cycle_length = 1 + cycle.totals[0]
    idle = pi * cycle.scale / ((pi * cycle.scale) @ cycle_length)
    busy, reward, held = cycle.totals @ idle
    if operation.name == "queue_averages":
        return [busy, reward, held]
    entering = idle @ cycle.begins
    return [idle, cycle.period.slots(entering), held, cycle.period.tail(entering, operation.tail)]
