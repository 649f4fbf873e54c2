"""The forms of the quick elimination, and which one suits a platform and a shape."""

import typing
from collections.abc import Callable
from typing import Any

from jax import Array

from ccrn_kernels.operation import Operation
from ccrn_kernels.xla import elimination, panels, straight_line
from ccrn_kernels.xla.chains import ALL, Chain, Columns

# Longer straight-line code takes too long to compile, and no longer fits a GPU's registers.
_MOST_STATES, _MOST_WORK = 36, 1200


class Factors(typing.Protocol):
    """Of A = diag(leak + the sum of each state's moves) - moves, with state 0 eliminated last."""

    @property
    def last(self) -> Any:
        """What has been carried to state 0, column by column. The first is its pivot."""

    @property
    def restarts(self) -> Array:
        """Over the other states, the sum of each one's chance to leak as it is eliminated."""

    def log_z(self) -> Array:
        """The logarithm of the product of their pivots."""

    def right(self, values: Array) -> Array:
        """The x with A x = values."""

    def left(self, values: Array, carried: bool = False) -> Array:
        """The y with y A = values. Those are `carried` already if only state 0 has one."""


Form = Callable[[Chain, Columns], Factors]


def choose(operation: Operation, gpu: bool) -> Form:
    if not gpu:
        return _state_by_state
    states, copies = operation.states, max(len(operation.derivatives), 1) ** 2
    if (
        states <= _MOST_STATES
        and straight_line.plan(operation.eliminated, states)[1] * copies <= _MOST_WORK
    ):
        return straight_line.factorise
    return panels.factorise


def _state_by_state(chain: Chain, columns: Columns) -> Factors:
    return elimination.factorise(chain.moves, chain.pattern, chain.columns(columns(ALL)))
