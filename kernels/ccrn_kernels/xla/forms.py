"""What every form of GTH elimination gives, and which form suits a platform and a size of chain.

The three forms factorise the same matrix, and differ in the program that they compile to:

    elimination     a loop over the states, for a CPU
    straight_line   no loop at all, for a small chain on a GPU
    panels          a loop over blocks of states, for any other chain on a GPU
"""

from __future__ import annotations

import typing
from collections.abc import Callable, Sequence

from jax import Array
from jaxtyping import Float

from ccrn_kernels.operations import Operation
from ccrn_kernels.xla import elimination, panels, straight_line
from ccrn_kernels.xla.chains import ALL_STATES, CarriedColumns, Chain
from ccrn_kernels.xla.shapes import PerChain, PerState

# Longer straight-line code takes too long to compile, and does not fit a GPU's registers.
_MOST_STRAIGHT_LINE_STATES = 36
_MOST_STRAIGHT_LINE_MULTIPLY_ADDS = 1200
# Even short code takes seconds for each copy in a program, and saves a smaller batch little.
_LEAST_HURRIED_BATCH = 1 << 17


class Factors(typing.Protocol):
    """The factors of A = diag(leak + the sum of each state's moves) - moves, for each chain.

    The *leak* of a state is a rate at which it leaves the chain altogether, which makes A regular.
    State 0 is eliminated last. The elimination also takes some *carried* columns along, as Gaussian
    elimination does its right-hand sides: the leak first, and then any rewards.
    """

    @property
    def last(self) -> Float[Array, "columns chains"] | Sequence[PerChain]:
        """The entry of state 0 in each carried column, once it is the only state left.

        It then has no moves, so the first entry, its leak, is also its pivot.
        """

    @property
    def restarts(self) -> PerChain:
        """The sum of leak / pivot over the other states, each as it is eliminated.

        It bounds the chance that the chain leaks before it reaches state 0, from any state.
        """

    def log_z(self) -> PerChain:
        """Returns the logarithm of the product of the pivots, without that of state 0."""

    def right(self, values: PerState) -> PerState:
        """Returns the column vector x with A·x = values."""

    def left(self, values: PerState, carried: bool = False) -> PerState:
        """Returns the row vector y with y·A = values.

        `carried` says that the elimination would leave the values as they are, as it does if only
        state 0 has one. That saves the first of the two substitutions.
        """


Form = Callable[[Chain, CarriedColumns], Factors]


def choose(operation: Operation, gpu: bool, chains: int) -> Form:
    """Returns the function that factorises this operation's chains best on this platform."""
    if not gpu:
        return _state_by_state
    repays_compiling = chains >= _LEAST_HURRIED_BATCH or not operation.hurried
    if repays_compiling and _fits_straight_line(operation):
        return straight_line.factorise
    return panels.factorise


def _fits_straight_line(operation: Operation) -> bool:
    if operation.states > _MOST_STRAIGHT_LINE_STATES:
        return False
    plan = straight_line.plan(operation.eliminated, operation.states)
    # Higher derivatives repeat the solves, and so the code.
    copies = max(len(operation.derivatives), 1) ** 2
    return plan.multiply_adds * copies <= _MOST_STRAIGHT_LINE_MULTIPLY_ADDS


def _state_by_state(chain: Chain, carried: CarriedColumns) -> Factors:
    moves = chain.moves
    return elimination.factorise(moves, chain.pattern, chain.stack_columns(carried(ALL_STATES)))
