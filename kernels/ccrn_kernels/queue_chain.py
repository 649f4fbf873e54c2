"""Batches of quasi-birth-death chains: a queue, and a phase that decides how it is served.

A slot is busy if the queue holds a packet, and then either serves or keeps that packet. In every
slot one more arrives with the probability `load`. As in `TwoModeChain`, the chains share their
moves and differ in a yes-or-no choice for each phase: one in busy slots, and one in idle slots.
"""

import dataclasses
from typing import NamedTuple

import jax
from jax import Array

from ccrn_kernels import primitive
from ccrn_kernels.band import canonical
from ccrn_kernels.dispatch import xp
from ccrn_kernels.operation import Operation, Pattern, Shape
from ccrn_kernels.two_mode_chain import Moves, Pair


class Averages(NamedTuple):
    """Over all slots, in the long run from an empty queue in phase 0."""

    busy: Array
    reward: Array
    held: Array  # the queue's length plus the phase's cost


class Levels(NamedTuple):
    idle: Array  # the share of all slots that are idle and in each phase, (..., S)
    busy: Array
    length: Array  # the queue's mean
    tail: Array  # the chance that the queue is longer than 0, 1, and so on


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class QueueChain:
    """`table[s, k]` is move k of phase s if the choice is (taken, declined).

    The moves are those that serve, those that keep, and those of an idle slot. Then come the chance
    to serve, which is given apart so that it is exact, and the reward of an idle slot.

    The phases form a lattice, and a busy slot never moves to an earlier row of it. If it never
    lowers the phase at all, the chain is *rising*: that is far quicker, and needs every chance to
    serve above the load. Any other chain need only be stable, and may have all phases in one row.
    """

    table: Array
    costs: Array
    pattern: Pattern = dataclasses.field(metadata={"static": True})
    split: int = dataclasses.field(metadata={"static": True})  # moves of a busy slot

    @classmethod
    def of(
        cls, served: Moves, kept: Moves, idle: Moves, row: int, rewards: Array, costs: Array
    ) -> "QueueChain":
        """The first step of each kind is 0. `rewards` is (taken or declined, 2, S)."""
        moves, steps = zip(*(canonical(*each) for each in (served, kept, idle)), strict=True)
        table = xp.concat([*moves, rewards], axis=1).transpose(2, 1, 0).copy()
        return cls(table, costs, Pattern(sum(steps, ()), row), len(steps[0] + steps[1]))

    def averages(self, choices: Pair, load: Array, active: Array) -> Averages:
        """They are zero where not `active`, and NaN where a choice is not a probability."""
        operands = *choices, self.costs, load
        return Averages(*self._run("queue_averages", ((), (), ()), active, *operands))

    def levels(self, choices: Pair, load: Array, count: int, active: Array) -> Levels:
        """With `count` entries of the tail."""
        phases = self.table.shape[:1]
        results = phases, phases, (), (count,)
        return Levels(*self._run("queue_levels", results, active, *choices, 0 * self.costs, load))

    def _run(
        self, name: str, results: tuple[Shape, ...], active: Array, *operands: Array
    ) -> list[Array]:
        phases = self.table.shape[:1]
        shapes = self.table.shape, phases, phases, phases, ()
        tail = sum(results[-1])
        operation = Operation(name, self.pattern, self.split, shapes, results, tail=tail)
        return primitive.run(operation, active, self.table, *operands)
