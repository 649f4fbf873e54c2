"""What a back end is asked to do, as plain data.

A chain has the states 0 to S - 1 and K moves. Move k takes state s to s + offsets[k]. An
`Operation` says which function of each chain in a batch is wanted, and holds no array. The arrays
are its operands, which the tuples below name in the order that both back ends take them.

| operation      | operands           | results                                            |
|----------------|--------------------|----------------------------------------------------|
| distribution   | the diagonals      | the long-run distribution π                        |
| averages       | `AveragesOperands` | the two mean rewards, and log Z if it is asked for |
| smallest_root  | `RootOperands`     | the root, the two mean rewards there, and a flag   |
| queue_averages | `QueueOperands`    | the fields of `queue_chain.Averages`               |
| queue_levels   | `QueueOperands`    | the fields of `queue_chain.Levels`                 |

`simd/signatures.h` is the same list for the C++. docs/kernel.md describes the methods.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

Offsets = tuple[int, ...]
Shape = tuple[int, ...]

# `table[s, k]` is the chance of move k from state s, if that state's yes-or-no choice is (taken,
# declined). The last few columns are no moves: each kind of chain keeps its rewards there.
Table = Float[Array | np.ndarray, "states columns 2"]
# The probability that the choice is taken, in each state of each chain.
Choices = Float[Array | np.ndarray, "*batch states"]
PerChain = Float[Array | np.ndarray, "*batch"]
# Which chains of a batch are wanted. The results of the others are 0.
Active = Bool[Array | np.ndarray | np.bool, "*batch"]


class Move(NamedTuple):
    """One move of one state: `end` is `state + offsets[diagonal]`."""

    state: int
    diagonal: int
    end: int


class Pattern(NamedTuple):
    """Which moves a chain can have.

    Attributes:
        offsets: how far each move goes. One that is positive goes *up*, to a later state.
        row: the states may form a lattice with rows of this length. A move up then never goes left,
            a move down never goes right, and none passes the end of a row. 1 promises nothing.
    """

    offsets: Offsets
    row: int = 1

    @property
    def reach(self) -> tuple[int, int]:
        """The longest move down and the longest up. Each counts as at least 1."""
        down = max(1, -min(self.offsets))
        up = max(1, *self.offsets)
        return down, up

    def moves(self, states: int) -> list[Move]:
        """Every move that stays among so many states and obeys the lattice, state by state."""
        found = []
        for state in range(states):
            for diagonal, offset in enumerate(self.offsets):
                end = state + offset
                to_the_right = end % self.row - state % self.row
                if 0 <= end < states and to_the_right * offset >= 0:
                    found.append(Move(state, diagonal, end))
        return found


class Derivative(NamedTuple):
    """One differentiation of an operation.

    Attributes:
        varied: the positions of the operands that it is taken along.
        fixed: how many operands the operation had before. Those that follow are tangents or
            cotangents, and the derivative is linear in them.
        reverse: False if it takes a tangent for each varied operand and gives one for each result.
            True if it takes a cotangent for each result and gives one for each varied operand.
    """

    varied: tuple[int, ...]
    fixed: int
    reverse: bool = False


@dataclasses.dataclass(frozen=True)
class Operation:
    """A function of each chain of a batch, or a derivative of one.

    Attributes:
        name: one of those in the table at the top of this module.
        pattern: the moves that the chains share.
        first_mode_moves: how many of the moves, from the first on, belong to the first mode. That
            of a queue is a busy slot. It is 0 for a chain that has no modes.
        operands: the shape of each operand for one chain, without the axes of the batch.
        results: the same for each result.
        derivatives: the differentiations that were applied to the function, in their order.
        tail: how many entries of the tail of a queue's length are wanted.
        quick: whether NaN may stand for a result that fails the checks of the quick method. The
            xla back end then need not compile the exact method.
        hurried: whether the time to compile counts, as for a GPU that is to join a running job.
        transposed_row: if not 0, the choices are as in `table.Transposed`, with this `row`. Only
            a direct call of the C++ kernel takes that.
    """

    name: str
    pattern: Pattern
    first_mode_moves: int
    operands: tuple[Shape, ...]
    results: tuple[Shape, ...]
    derivatives: tuple[Derivative, ...] = ()
    tail: int = 0
    quick: bool = False
    hurried: bool = False
    transposed_row: int = 0

    @property
    def states(self) -> int:
        """S, which for a queue is the number of its phases."""
        if self.name == "distribution":
            diagonals = self.operands[0]
            return diagonals[-1]
        table = self.operands[0]
        return table[0]

    @property
    def queue(self) -> bool:
        """Whether the chains are queues."""
        return self.name.startswith("queue")

    @property
    def rising(self) -> bool:
        """Whether no move of the first mode goes down."""
        return all(offset >= 0 for offset in self.pattern.offsets[: self.first_mode_moves])

    @property
    def eliminated(self) -> Pattern:
        """The pattern of the chain that is solved, with each offset once.

        For a queue, that chain steps from the phase of one idle slot to that of the next.
        """
        if not self.queue:
            distinct = tuple(dict.fromkeys(self.pattern.offsets))
            return self.pattern._replace(offsets=distinct)
        # A busy period can rise by any amount. If it can fall, that is to the start of its row.
        longest_fall, _ = self.pattern.reach
        if not self.rising:
            longest_fall += self.pattern.row - 1
        down = range(-min(longest_fall, self.states), 0)
        up = range(1, self.states)
        return Pattern((*down, *up))

    def differentiated(self, varied: tuple[int, ...]) -> "Operation":
        """Its forward derivative, which also takes a tangent for each operand in `varied`."""
        results = self.results
        if self.name == "averages" and not self.derivatives:
            results = results[:2]  # log Z has no derivative
        tangents = tuple(self.operands[position] for position in varied)
        derivative = Derivative(varied, fixed=len(self.operands))
        return dataclasses.replace(
            self,
            operands=self.operands + tangents,
            results=results,
            derivatives=(*self.derivatives, derivative),
        )

    def gradient_shapes(self) -> tuple[Shape, ...]:
        """For a first derivative, the shape of the gradient in each of the function's operands.

        One that is not varied gets empty rows, which the C++ kernel skips.
        """
        (derivative,) = self.derivatives
        return tuple(
            shape if position in derivative.varied else (0,)
            for position, shape in enumerate(self.operands[: derivative.fixed])
        )

    def transposed(self) -> "Operation":
        """The same derivative in the other direction: linear operands and results trade places."""
        *earlier, last = self.derivatives
        return dataclasses.replace(
            self,
            operands=self.operands[: last.fixed] + self.results,
            results=self.operands[last.fixed :],
            derivatives=(*earlier, last._replace(reverse=not last.reverse)),
        )


class AveragesOperands(NamedTuple):
    """Two-mode chains, and the weight of each mode."""

    table: Table
    first_choices: Choices
    second_choices: Choices
    first_weight: PerChain
    second_weight: PerChain


class RootOperands(NamedTuple):
    """Two-mode chains, and the fields of the `Equation` that their weights are to solve."""

    table: Table
    first_choices: Choices
    second_choices: Choices
    cap: PerChain | float
    base: PerChain | float
    target: PerChain
    start: PerChain
    end: PerChain


class QueueOperands(NamedTuple):
    """Queues, with the choices of a busy slot first and those of an idle slot second."""

    table: Table
    first_choices: Choices
    second_choices: Choices
    costs: Float[Array | np.ndarray, "states"]
    load: PerChain
    bypassed: Float[Array | np.ndarray, "*batch states"]


@functools.lru_cache(maxsize=64)
def on_table(
    name: str,
    pattern: Pattern,
    first_mode_moves: int,
    operands: tuple[str, ...],
    table: Shape,
    results: tuple[Shape, ...],
    tail: int = 0,
    quick: bool = False,
    transposed_row: int = 0,
) -> Operation:
    """An operation on chains that share a table of this shape, with operands of these names."""
    states = table[:1]
    not_scalar = {
        "table": table,
        "first_choices": states,
        "second_choices": states,
        "costs": states,
        "bypassed": states,
    }
    shapes = tuple(not_scalar.get(name, ()) for name in operands)
    return Operation(
        name,
        pattern,
        first_mode_moves,
        shapes,
        results,
        tail=tail,
        quick=quick,
        transposed_row=transposed_row,
    )
