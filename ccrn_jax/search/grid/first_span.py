"""The first positions of a grid, searched with no compiled program.

A compilation can outlast a short time limit. So under a limit these are evaluated directly, and
there is an answer even if the program is never ready.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from ccrn_jax.analysis.interface import Throughput
from ccrn_jax.analysis.results import OperatingPoint
from ccrn_jax.runtime import spans
from ccrn_jax.search import evaluations
from ccrn_jax.search.grid import keys
from ccrn_jax.search.grid.numbering import Numbering
from ccrn_jax.search.method import Problem, Solution
from ccrn_kernels.execution import chunks


class FirstSpan:
    """Evaluates up to `length` positions at every load, for as long as the problem allows.

    Attributes:
        done: how many positions were evaluated at all the loads. With little time it is 0.
    """

    def __init__(self, problem: Problem, numbering: Numbering, length: int) -> None:
        self._problem = problem
        self._loads = len(problem.lambda_p)
        count = min(length, numbering.count)
        self._policies = numbering.policies_at(problem.net, list(range(count)))
        rows = chunks.take(self._policies, np.repeat(np.arange(count), self._loads))
        loads = np.tile(problem.lambda_p, count)
        # In order of position, and then of load.
        self._points = evaluations.evaluate_until(
            problem.net, problem.model, rows, loads, problem.last_moment
        )
        self.done = len(self._points.stable) // self._loads

    def state(self) -> spans.State:
        """The search after those positions, of which there must be some."""
        scores = keys.score(Throughput(self._points.stable, self._points.mu_s))
        by_position = np.reshape(scores[: self.done * self._loads], (self.done, self._loads))
        winners = by_position.argmax(axis=0).tolist()
        best = spans.Best(by_position.max(axis=0).tolist(), winners, solved=self.done)
        return spans.State(self.done, best)

    def unfinished_solution(self) -> Solution:
        """The grid's first policy at the loads that were reached, if no position is `done`."""
        reached = len(self._points.stable)
        policy = chunks.take(self._policies, np.zeros(reached, int))
        solution = Solution(policy, self._points, converged=np.zeros(reached, bool), evaluated=0)
        return dataclasses.replace(solution.padded(self._loads), solved=0)

    def points_at(self, positions: list[int]) -> OperatingPoint:
        """The point of each load's position. One beyond this span is marked as unstable."""
        is_known = np.array([position < self.done for position in positions])
        nearest = np.array([min(position, self.done - 1) for position in positions])
        points = chunks.take(self._points, nearest * self._loads + np.arange(self._loads))
        return dataclasses.replace(points, stable=points.stable & is_known)
