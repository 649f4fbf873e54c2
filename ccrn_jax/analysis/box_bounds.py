"""Bounds on μs over a whole box of policies at once, as branch and bound needs them.

A box holds every policy whose entries lie between those of a low policy and a high one. Entries
are numbered as in `model/state_order.py`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float

from ccrn_jax.model.played.explored import Explored
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.model.state_order import from_entries, summed_by_entry, to_entries
from ccrn_jax.model.tabulated import Tabulated

Boxes: TypeAlias = Float[np.ndarray, "boxes low_or_high a_or_b entries"]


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
    guess: Float[np.ndarray, "boxes a_or_b entries"]
    branching_score: Float[np.ndarray, "boxes a_or_b entries"]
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


def all_policies(system: Tabulated) -> Boxes:
    """The one box that holds every policy. The entries that are no choice are 0 at both ends."""
    high = to_entries(system, np.stack(system._free_entries()))
    low = np.zeros(high.shape, int)
    return np.stack([low, high])[None]


def as_policy(system: Tabulated, entries: Float[np.ndarray, "*batch a_or_b entries"]) -> Policy:
    """The policy with these probabilities, which rounding may have put just outside 0 to 1."""
    a, b = np.moveaxis(np.clip(entries, 0.0, 1.0), -2, 0)
    return unchecked(from_entries(system, a), from_entries(system, b))


def mean_by_entry(
    system: Tabulated,
    yes: Float[np.ndarray, "*batch a_or_b states"],
    weights: Float[np.ndarray, "*#batch a_or_b states"] | float = 1.0,
) -> Float[np.ndarray, "*batch a_or_b entries"]:
    """The policy that is nearest to one with a probability for each state.

    Each entry takes the weighted mean of those of its states in which a choice is made.
    """
    if not isinstance(system, Explored):
        return yes
    weights = (weights + 1e-200) * system._listing.chooses
    total = summed_by_entry(system, weights)
    return summed_by_entry(system, weights * yes) / np.where(total > 0, total, 1)
