"""What a back end is asked to do, as plain data."""

import dataclasses
from typing import NamedTuple

Offsets = tuple[int, ...]  # `diagonals[k, s]` moves s to s + offsets[k]
Shape = tuple[int, ...]

PRIMITIVE_NAME = "markov_chains"  # of every operation, in a JAX program


class Pattern(NamedTuple):
    """Which moves a chain can have."""

    offsets: Offsets
    # The states may form a lattice with rows of this length. A move up then never goes left, a move
    # down never goes right, and none passes the end of a row.
    row: int = 1

    @property
    def reach(self) -> tuple[int, int]:
        """The longest move down and the longest up. Each counts as at least 1."""
        return max(1, -min(self.offsets)), max(1, *self.offsets)

    def moves(self, states: int) -> list[tuple[int, int, int]]:
        """Each as its state, its diagonal and its end."""
        return [
            (s, k, s + offset)
            for s in range(states)
            for k, offset in enumerate(self.offsets)
            if 0 <= s + offset < states and ((s + offset) % self.row - s % self.row) * offset >= 0
        ]


class Derivative(NamedTuple):
    """It is linear in the operands from `fixed` on: tangents, or cotangents if `reverse`."""

    varied: tuple[int, ...]  # the operands that it is taken along
    fixed: int
    reverse: bool = False


@dataclasses.dataclass(frozen=True)
class Operation:
    """A function of each chain of a batch, or a derivative of one. Shapes are those of one chain.

    | name           | operands                                          | results                 |
    | distribution   | diagonals, of a canonical band                    | π                       |
    | averages       | table, two choices, two weights                   | two rewards, any log Z  |
    | smallest_root  | table, two choices, cap, base, target, start, end | x, two rewards, found   |
    | queue_averages | table, two choices, costs, load                   | `queue_chain.Averages`  |
    | queue_levels   | the same                                          | `queue_chain.Levels`    |
    | queue_informed | table, box, choices, costs, three numbers         | `informed.Informed`     |
    """

    name: str
    pattern: Pattern
    split: int  # how many moves belong to the first mode
    operands: tuple[Shape, ...]
    results: tuple[Shape, ...]
    derivatives: tuple[Derivative, ...] = ()
    tail: int = 0  # how many levels of a queue are wanted
    quick: bool = False  # whether NaN may stand for a result that the quick way cannot vouch for

    @property
    def states(self) -> int:
        return self.operands[0][-1 if self.name == "distribution" else 0]

    @property
    def queue(self) -> bool:
        return self.name.startswith("queue")

    @property
    def rising(self) -> bool:
        """Whether no move of the first mode goes down."""
        return min(self.pattern.offsets[: self.split], default=0) >= 0

    @property
    def eliminated(self) -> Pattern:
        """The pattern of the chain that is solved. For a queue, that is of its idle phases."""
        if not self.queue:
            return self.pattern._replace(offsets=tuple(dict.fromkeys(self.pattern.offsets)))
        falls = self.pattern.reach[0] + (0 if self.rising else self.pattern.row - 1)
        return Pattern((*range(-min(falls, self.states), 0), *range(1, self.states)))

    def differentiated(self, varied: tuple[int, ...]) -> "Operation":
        """Takes a tangent for each varied operand too. log Z has no derivative, and is left out."""
        plain = self.name == "averages" and not self.derivatives
        return dataclasses.replace(
            self,
            operands=self.operands + tuple(self.operands[k] for k in varied),
            results=self.results[:2] if plain else self.results,
            derivatives=(*self.derivatives, Derivative(varied, len(self.operands))),
        )

    def transposed(self) -> "Operation":
        *earlier, last = self.derivatives
        return dataclasses.replace(
            self,
            operands=self.operands[: last.fixed] + self.results,
            results=self.operands[last.fixed :],
            derivatives=(*earlier, last._replace(reverse=not last.reverse)),
        )
