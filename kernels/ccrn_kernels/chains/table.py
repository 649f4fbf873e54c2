"""Builds the table of moves and rewards that all the chains of a batch share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from jaxtyping import Float

from ccrn_kernels.execution.arrays import EitherArray, xp
from ccrn_kernels.formulas import band
from ccrn_kernels.operations import Offsets, Table

# The chances of some moves if the choice is (taken, declined), and how far each of them goes.
Moves = tuple[Float[EitherArray, "2 moves states"], Offsets]
# One array for the first mode and one for the second.
Pair = tuple[EitherArray, EitherArray]


class Transposed(NamedTuple):
    """Choices whose states form a grid with rows of length `row`, listed a column at a time.

    The C++ kernel reads them as they lie, since a copy in order can take longer than the solve.
    """

    choices: Pair  # each (..., S)
    row: int

    def in_order(self) -> Pair:
        """The same choices, listed by the number of their state."""

        def by_rows(values: EitherArray) -> EitherArray:
            *batch, states = values.shape
            by_column = values.reshape(*batch, self.row, states // self.row)
            return by_column.swapaxes(-1, -2).reshape(values.shape)

        return by_rows(self.choices[0]), by_rows(self.choices[1])


def tabulate(
    groups: Sequence[Moves], rewards: Float[EitherArray, "2 rewards states"]
) -> tuple[Table, list[Offsets]]:
    """The table with each group's moves in turn and then the rewards, and each group's offsets.

    `rewards` is (taken or declined, which reward, state). Within a group, moves with the same
    offset are added up.
    """
    canonical = [band.canonical(chances, offsets) for chances, offsets in groups]
    columns = xp.concat([*(chances for chances, _ in canonical), rewards], axis=1)
    table = columns.transpose(2, 1, 0).copy()  # contiguous, or the kernel would copy it each call
    return table, [offsets for _, offsets in canonical]
