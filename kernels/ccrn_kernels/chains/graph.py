"""Which states of a chain can be reached."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse import csgraph


def reachable(
    moves: Float[np.ndarray, "states states"] | sparse.sparray,
) -> Bool[np.ndarray, "states"]:
    """Whether each state can be reached from state 0, by the entries that are not zero."""
    graph = sparse.csr_array(moves != 0)
    reached = csgraph.breadth_first_order(graph, 0, return_predecessors=False)
    is_reached = np.zeros(graph.shape[0], bool)
    is_reached[reached] = True
    return is_reached
