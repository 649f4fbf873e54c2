"""Bounds on μs over a whole box of policies at once, as branch and bound needs them.

A box holds every policy whose entries lie between those of a low policy and a high one. States are
numbered as in `model/state_order.py`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float

from ccrn_jax.model.state_order import to_states
from ccrn_jax.model.system import System

Boxes: TypeAlias = Float[np.ndarray, "boxes low_or_high a_or_b states"]


class Estimates(NamedTuple):
    """What is known of each box.

    Attributes:
        bound: no policy in the box has a higher μs. If it is negative, the box has no stable policy
            that meets any bound on delay.
        guess: a policy in it that may come near the bound.
        branching_score: how much splitting the box at each entry would tell. It is negative where
            the entry cannot matter.
        starts: hints that make the estimate of a similar box, or at a similar load, quicker. Only
            the `BoxBounds` that gave them can read them.
    """

    bound: Float[np.ndarray, "boxes"]
    guess: Float[np.ndarray, "boxes a_or_b states"]
    branching_score: Float[np.ndarray, "boxes a_or_b states"]
    starts: Sequence[object]

    @classmethod
    def uninformed(cls, boxes: Boxes, bound: float, starts: Sequence[object]) -> Estimates:
        """The same bound for each box, with its low policy as the guess and all entries alike."""
        low = boxes[:, 0]
        return cls(np.full(len(boxes), bound), low, np.ones(low.shape), starts)


class BoxBounds(Protocol):
    """The bounds for one system at one load."""

    batch: int  # how many boxes are worth one call

    def estimate(self, boxes: Boxes, starts: Sequence[object], enough: float) -> Estimates:
        """Bounds each box, from a start that may be None.

        Where the bound is no more than `enough` the box will be dropped, so the rest may be rough.
        """


def all_policies(system: System) -> Boxes:
    """The one box that holds every policy. The entries that are no choice are 0 at both ends."""
    high = to_states(system, np.stack(system._free_entries()))
    low = np.zeros(high.shape, int)
    return np.stack([low, high])[None]
