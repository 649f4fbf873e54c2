"""The highest mean reward of a Markov decision process, with a bound that holds wherever it stops.

`processes.py` defines the terms. The C++ kernel does the work, or without it SciPy. Either way it
runs on the host, and JAX cannot trace it.
"""

from __future__ import annotations

import math
import time

import numpy as np
from jaxtyping import Float, Int

from ccrn_kernels.native import decisions as native
from ccrn_kernels.primitive import backend
from ccrn_kernels.processes import DecisionProcess, Limits, Questions, Solved

_MOST_ROUNDS = 200
_PLAIN_ROUNDS = 16
_SECONDS_A_CALL = 0.25  # Python hears a signal only between calls


def solve(
    process: DecisionProcess,
    questions: Questions,
    *,
    enough: float = -math.inf,
    tolerance: float = 0.0,
    deadline: float = math.inf,
) -> Solved:
    """The best policy of each box at its prices, by policy iteration.

    Args:
        process, questions: what to solve.
        enough: a box is left as soon as its bound is this low.
        tolerance: or is this near the mean reward of its policy.
        deadline: the `time.monotonic()` after which only a box's first round begins.
    """
    if backend.cpu_backend().name == "native":
        iterate = native.solve
    else:
        from ccrn_kernels.chains.policy_iteration import solve as iterate  # SciPy is slow to import

    rounds = 0
    bound = np.inf
    while True:
        seconds = min(deadline - time.monotonic(), _SECONDS_A_CALL)
        limits = Limits(enough, tolerance, _MOST_ROUNDS - rounds, _PLAIN_ROUNDS - rounds, seconds)
        solved = iterate(process, questions, limits)
        bound = np.fmin(solved.bound, bound)
        rounds += int(solved.rounds.max())
        if solved.finished.all() or rounds >= _MOST_ROUNDS or time.monotonic() >= deadline:
            return solved._replace(bound=bound)
        questions = questions._replace(chosen=solved.chosen)


def compressed(
    rows: Int[np.ndarray, "listed"],
    targets: Int[np.ndarray, "listed"],
    chances: Float[np.ndarray, "*tables listed"],
    row_count: int,
) -> tuple[Int[np.ndarray, "rows+1"], Int[np.ndarray, "moves"], Float[np.ndarray, "*tables moves"]]:
    """The first three fields of a `DecisionProcess`, from moves that are listed in any order.

    Moves with the same row and target are added up, and those with no chance are left out.
    """
    possible = np.atleast_2d(chances).any(axis=0)
    width = int(targets.max(initial=0)) + 1
    keys, move = np.unique(rows[possible] * width + targets[possible], return_inverse=True)
    totals = np.zeros((*chances.shape[:-1], len(keys)))
    np.add.at(totals.T, move, chances[..., possible].T)
    row_starts = np.searchsorted(keys, np.arange(row_count + 1) * width)
    return row_starts, keys % width, totals
