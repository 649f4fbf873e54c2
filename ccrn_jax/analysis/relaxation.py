"""What a model can say about a whole box of policies at once. Branch and bound asks that.

Boxes are (B, low or high, a or b, S), with the states in the slot's order.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ccrn_jax.model import slot
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import free_entries


class Estimates(NamedTuple):
    """For each box."""

    bound: np.ndarray  # no policy in it has a higher μs
    guess: np.ndarray  # (B, a or b, S): one in it that may come near that
    # How much it would tell to split it at each of those entries. Negative where one cannot matter.
    doubt: np.ndarray
    starts: Sequence[Any]  # these make the estimate of a similar box, or at a similar load, quicker


class Relaxation(Protocol):
    """Of one network at one load."""

    batch: int  # how many boxes are worth one call

    def estimate(self, boxes: np.ndarray, starts: Sequence[Any], enough: float) -> Estimates:
        """A start may be None. Where the bound is no more than `enough`, the rest may be rough."""


def all_policies(net: Network) -> np.ndarray:
    """As one box. The fixed entries, which the slot ignores, are 0."""
    free = slot.to_states(net, np.stack(free_entries(net)))
    return np.stack([0 * free, free])[None]
