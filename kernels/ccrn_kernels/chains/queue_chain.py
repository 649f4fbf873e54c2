"""Batches of quasi-birth-death chains: a queue, and a phase that decides how it is served.

A slot is *busy* if the queue holds a packet, and then either *serves* or *keeps* that packet. Any
other slot is *idle*. In every slot one more packet arrives with the probability `load`.

As in `TwoModeChain`, the chains share their moves and differ in a yes-or-no choice for each phase.
`choices` is a pair of (..., S) arrays: the probability of taking it in a busy slot, and in an idle
one. `active` says which chains are wanted.

The kernel solves the busy period of every phase, whether or not the queue can get there. One that
never ends would spoil all the results. So `bypassed`, (..., S), may flag phases that a chain never
reaches in a busy slot. The kernel then takes those to serve at once, and to stay where they are.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from ccrn_kernels.chains.table import Moves, Pair, tabulate
from ccrn_kernels.execution.arrays import EitherArray
from ccrn_kernels.native import direct
from ccrn_kernels.operations import (
    Active,
    Operation,
    Pattern,
    PerChain,
    QueueOperands,
    Shape,
    Table,
    on_table,
)
from ccrn_kernels.primitive import calls, flat_batch

Flags = Bool[EitherArray, "*batch phases"]


class Averages(NamedTuple):
    """Means over all slots, in the long run from an empty queue in phase 0.

    Attributes:
        busy: the share of slots that are busy.
        reward: the reward a slot.
        held: the queue's length plus the phase's cost.
    """

    busy: PerChain
    reward: PerChain
    held: PerChain


class Levels(NamedTuple):
    """Where the queue spends its time, in the long run from an empty queue in phase 0.

    Attributes:
        idle: the share of all slots that are idle and in each phase.
        busy: the share that are busy and in each phase.
        length: the queue's mean length.
        tail: the chance that the queue is longer than 0, 1, and so on.
    """

    idle: Float[EitherArray, "*batch phases"]
    busy: Float[EitherArray, "*batch phases"]
    length: PerChain
    tail: Float[EitherArray, "*batch count"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class QueueChain:
    """What the queues of a batch share.

    The phases form a lattice, and a busy slot never moves to an earlier row of it. If it never
    lowers the phase at all, the chain is *rising*: that is far quicker, and needs every chance to
    serve above the load. Any other chain need only be stable, and may have all phases in one row.
    Its idle slots go down by at most as many rows as fit whole into its longest move down, or one.

    Attributes:
        table: `table[s, k]` is the chance of move k from phase s if the choice is (taken,
            declined). The moves are those that serve, those that keep, and those of an idle slot.
            Then come the chance to serve, which is given apart so that it is exact, and the rewards
            of a busy slot and of an idle one.
        costs: what each phase adds to `Averages.held`.
        pattern: the offset of each move. Each of the three kinds begins with the offset 0.
        first_mode_moves: how many moves belong to a busy slot.
    """

    table: Table
    costs: Float[EitherArray, "phases"]
    pattern: Pattern = dataclasses.field(metadata={"static": True})
    first_mode_moves: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        served: Moves,
        kept: Moves,
        idle: Moves,
        row: int,
        rewards: Float[EitherArray, "2 3 phases"],
        costs: Float[EitherArray, "phases"],
    ) -> "QueueChain":
        """The queue with these three kinds of move. The first offset of each kind must be 0.

        `row` is as in `Pattern`. `rewards` is (taken or declined, the table's last three columns,
        phase).
        """
        table, (served_offsets, kept_offsets, idle_offsets) = tabulate(
            [served, kept, idle], rewards
        )
        busy_offsets = served_offsets + kept_offsets
        pattern = Pattern(busy_offsets + idle_offsets, row)
        return cls(table, costs, pattern, first_mode_moves=len(busy_offsets))

    @property
    def service(self) -> Float[EitherArray, "phases 2"]:
        return self.table[:, -3]

    @property
    def busy_reward(self) -> Float[EitherArray, "phases 2"]:
        return self.table[:, -2]

    @property
    def idle_reward(self) -> Float[EitherArray, "phases 2"]:
        return self.table[:, -1]

    def averages(
        self, choices: Pair, load: PerChain, active: Active, bypassed: Flags | None = None
    ) -> Averages:
        """The means. They are zero where not `active`, and NaN where a choice is no probability."""
        operands = self._operands(choices, load, bypassed)
        operation = self._operation("queue_averages", results=((), (), ()))
        return Averages(*calls.run(operation, active, *operands))

    def native_gradient(
        self,
        choices: Pair,
        load: PerChain,
        cotangents: Averages,
        active: Active,
        rough: bool,
        bypassed: Flags | None = None,
    ) -> Pair:
        """The gradient in the choices of the means, each weighted by its cotangent.

        It takes NumPy arrays and needs the C++ kernel. Elsewhere, let JAX differentiate `averages`.

        A `rough` gradient is never redone in extended numbers, which can take a hundred times as
        long. Its error is then about 1e-16 times the mean time to reach the likeliest phase.
        """
        operands = self._operands(choices, load, bypassed)
        name = "queue_averages_rough" if rough else "queue_averages"
        operation = self._operation(name, results=((), (), ()))
        in_choices = operation.differentiated(varied=(1, 2)).transposed()
        arrays = [np.asarray(active, bool)]
        arrays += [np.asarray(array, float) for array in (*operands, *cotangents)]
        first, second = flat_batch.call(direct.gradients, in_choices, arrays)
        return first, second

    def levels(
        self,
        choices: Pair,
        load: PerChain,
        count: int,
        active: Active,
        bypassed: Flags | None = None,
    ) -> Levels:
        """The distribution over phases and lengths, with `count` entries of the tail."""
        # With no costs, what the kernel finds to be held is just the queue's length.
        operands = self._operands(choices, load, bypassed)._replace(costs=0 * self.costs)
        phases = len(self.table)
        results = (phases,), (phases,), (), (count,)
        operation = self._operation("queue_levels", results, tail=count)
        return Levels(*calls.run(operation, active, *operands))

    def _operands(self, choices: Pair, load: PerChain, bypassed: Flags | None) -> QueueOperands:
        as_numbers = np.zeros(len(self.table)) if bypassed is None else bypassed.astype(float)
        return QueueOperands(self.table, *choices, self.costs, load, as_numbers)

    def _operation(self, name: str, results: tuple[Shape, ...], tail: int = 0) -> Operation:
        """The operation of this name, whose results have these shapes for one chain."""
        moves = self.first_mode_moves
        return on_table(
            name, self.pattern, moves, QueueOperands._fields, self.table.shape, results, tail
        )
