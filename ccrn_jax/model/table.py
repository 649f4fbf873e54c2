"""The table of moves: all that the analyses know of a system.

A state is a point of a lattice, and the system starts at its origin. For a `Network` the axes are
the battery and the relay. A user's system has its states along one axis.

A slot is busy if the primary queue holds a packet, and idle if not. In each slot the policy makes
one yes-or-no choice: yes with the state's probability a if it is busy, and b if idle. The table
lists what follows from either answer, so one table serves every policy.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from ccrn_kernels.execution.arrays import EitherArray

# One number, which JAX may be tracing.
Scalar: TypeAlias = float | Float[EitherArray, ""]
# A value for each answer (yes, no) in each state, or anything that broadcasts to that.
ByChoice: TypeAlias = float | Float[EitherArray, "#answer *#lattice"]
# How much each state variable changes, as (+1, 0) for one more quantum and no more packets.
Step: TypeAlias = tuple[int, ...]
# The probability of each step. One that would leave the lattice has probability 0.
Moves: TypeAlias = dict[Step, ByChoice]


class MoveTable(NamedTuple):
    """One slot of a system.

    `served` and `kept` together add up to 1, and so does `idle`. Each lists the step of all zeros.

    Attributes:
        served: the moves of a busy slot that take the packet off the primary queue.
        kept: the moves of a busy slot that leave it there.
        idle: the moves of an idle slot.
        least_service: a probability with which every busy slot serves, whatever the state and the
            choice. 0 is always right, and a larger one makes the solvers quicker.
        extra_service: the sum of `served`, less `least_service`. It is given apart so that no
            subtraction has to find it.
        delivered: the mean number of the secondary user's own packets that an idle slot delivers.
        held: the primary packets that each state holds.
        delivered_if_busy: as `delivered`, for a busy slot. None if it never delivers.
        most_idle: the largest share of the slots in which the idle moves can happen.
        least_service_is_rounded: false if `least_service` is a given number, and no product.
        unreachable: states that no policy reaches, and whose busy periods might never end.
    """

    served: Moves
    kept: Moves
    idle: Moves
    least_service: Scalar
    extra_service: ByChoice
    delivered: ByChoice
    held: Int[np.ndarray, "*#lattice"]
    delivered_if_busy: ByChoice | None = None
    most_idle: Scalar = 1.0
    least_service_is_rounded: bool | Bool[EitherArray, ""] = True
    unreachable: Bool[EitherArray, "*#lattice"] | None = None

    @property
    def busy(self) -> Moves:
        """The moves of a busy slot, whether or not they serve."""
        return combined(self.served, self.kept)


def combined(*parts: Moves) -> Moves:
    """The moves of several exclusive events, with the probabilities of each step added up."""
    total: Moves = {}
    for moves in parts:
        for step, probability in moves.items():
            total[step] = total[step] + probability if step in total else probability
    return total


def scaled(probability: ByChoice, moves: Moves) -> Moves:
    """The moves that follow an event of this probability."""
    return {step: probability * given_event for step, given_event in moves.items()}


def mean_change(moves: Moves, variable: int) -> ByChoice:
    """The expected change in one state variable."""
    return sum(probability * step[variable] for step, probability in moves.items())
