"""The sets of states in which some policy can keep a chain for ever: its end components.

In an *end component*, each state has an answer whose moves all stay in the set, and those answers
connect its states both ways. The largest such sets do not overlap. Under any policy, each closed
class of the chain lies within one of them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ccrn_jax.model.played.listing import Moves


class EndComponents(NamedTuple):
    """The largest end components.

    Attributes:
        stays: whether an answer keeps a state in its component. Neither does if it is in none.
        labels: a number for each state, which is the same within a component.
    """

    stays: Bool[np.ndarray, "answer states"]
    labels: Int[np.ndarray, "states"]

    def members(self) -> list[Int[np.ndarray, "members"]]:
        """The states of each component, in rising order."""
        states = np.flatnonzero(self.stays.any(axis=0))
        states = states[np.argsort(self.labels[states], kind="stable")]
        return np.split(states, np.flatnonzero(np.diff(self.labels[states])) + 1)


def end_components(moves: Moves, allowed: Bool[np.ndarray, "answer states"]) -> EndComponents:
    """Those of these moves, if only the `allowed` answers may be given.

    An answer that can leave its strongly connected part is struck out, until none is left that can.
    """
    stays = allowed.copy()
    while True:
        left = moves.where(stays[moves.answers, moves.sources])
        labels = strong_parts(left, size=allowed.shape[1])
        leaving = left.where(labels[left.sources] != labels[left.targets])
        if len(leaving.sources) == 0:
            return EndComponents(stays, labels)
        stays[leaving.answers, leaving.sources] = False


def strong_parts(moves: Moves, size: int) -> Int[np.ndarray, "states"]:
    """A number for each state, which is the same for those that these moves connect both ways."""
    from scipy.sparse import csgraph, csr_array  # slow to import

    graph = csr_array((moves.chances, (moves.sources, moves.targets)), (size, size))
    _, labels = csgraph.connected_components(graph, connection="strong")
    return labels
