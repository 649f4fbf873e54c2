"""Which states of a chain can be reached."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph


def reachable(moves: Any) -> np.ndarray:
    """From state 0, by the entries of a dense or sparse matrix that are not zero."""
    graph = sparse.csr_array(moves != 0)
    found = np.zeros(graph.shape[0], bool)
    found[csgraph.breadth_first_order(graph, 0, return_predecessors=False)] = True
    return found
