"""Policies that are evaluated as they are, before any ascent and with nothing compiled.

θ is a vector of probabilities. Its score is its μs, or -1 if it is unstable or breaks a constraint.
A *threshold* policy has b = 0, and a = 1 just where the battery is at least some k.
For a `Network` it always relays first, and admits once the battery holds k quanta.
"""

from __future__ import annotations

import dataclasses
import itertools
import time
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from ccrn_jax.model import families
from ccrn_jax.model.families import Sharing
from ccrn_jax.search import evaluations
from ccrn_jax.search.gradient.rounds import Incumbent
from ccrn_jax.search.gradient.state import NO_SCORE
from ccrn_jax.search.method import Problem
from ccrn_kernels.execution import chunks

# (a, b). The first is the greedy policy, which carries the most and has the least delay. The
# first two are threshold policies too.
CORNERS = (1.0, 0.0), (0.0, 0.0), (0.0, 1.0), (1.0, 1.0)
_INNER_CONSTANTS = tuple(itertools.product((0.25, 0.5, 0.75), (0.0, 0.25, 0.5, 0.75)))
_FIRST_THRESHOLDS = 4  # then the steps between them are halved, around the best
_CHEAP_WORK = 1e6  # multiply-adds of an evaluation that is worth making on the off chance


@dataclasses.dataclass
class FirstPolicies:
    """The best of the policies that have been tried, at each load.

    Attributes:
        deadline: the `time.monotonic()` after which only a first policy at each load is evaluated.
        point: the operating point of each best.
    """

    problem: Problem
    sharing: Sharing
    deadline: float

    def __post_init__(self) -> None:
        loads = len(self.problem.lambda_p)
        self._theta = np.zeros((loads, self.sharing.length))
        self._score = np.full(loads, NO_SCORE)
        self._evaluated = 0
        self.point = self.problem.point_of_just(self._score)

    def incumbent(self) -> Incumbent:
        """The best so far, with a history of one step. A load not yet reached has `NO_SCORE`."""
        return Incumbent(
            theta=self._theta.copy(),
            scored_theta=self._theta.copy(),
            slope=np.zeros_like(self._theta),
            score=self._score.copy(),
            converged=np.zeros(len(self._score), bool),
            steps=self._evaluated,
            history=np.maximum(self._score, 0)[None],
        )

    def consider(
        self,
        theta: Float[np.ndarray, "rows parameters"],
        load: Int[np.ndarray, "rows"],
        is_first: bool = False,
    ) -> Float[np.ndarray, "rows"]:
        """Evaluates each θ at the load of that number, while there is time. Returns the scores."""
        problem = self.problem
        scores = np.full(len(load), NO_SCORE)
        if len(load) == 0 or (not is_first and time.monotonic() >= self.deadline):
            return scores
        deadline = problem.last_moment if is_first else self.deadline
        loads = problem.lambda_p[load]
        policies = problem.model.settle(problem.net, self.sharing.policy(theta), loads)
        points = evaluations.evaluate_until(problem.net, problem.model, policies, loads, deadline)
        reached = len(points.stable)
        scores[:reached] = evaluations.score(points)
        self._evaluated += reached
        best_rows = {}
        for row, k in enumerate(load[:reached].tolist()):
            if scores[row] > self._score[k] + 1e-13:  # rounding does not decide between equals
                self._score[k] = scores[row]
                best_rows[k] = row
        improved, rows = np.array([[*best_rows], [*best_rows.values()]], int)
        self._theta[improved] = theta[rows]
        chunks.store(self.point, improved, chunks.take(points, rows))
        return scores

    def consider_constants(
        self, constants: tuple[tuple[float, float], ...], load: Int[np.ndarray, "rows"]
    ) -> None:
        """Tries each (a, b), the same in every state, at each of these loads."""
        for a, b in constants:
            self.consider(np.tile(self.sharing.values_of(a, b), (len(load), 1)), load)

    def search_simple_policies(self) -> Iterator[None]:
        """Tries the greedy policy, the thresholds and other constants, and yields between."""
        problem = self.problem
        every_load = np.arange(len(problem.lambda_p))
        yield from self._search_thresholds()
        if (sturdiest := problem.model.sturdiest(problem.net)) is not None:
            theta = self.sharing.values_of(sturdiest.a, sturdiest.b)
            self.consider(np.tile(theta, (len(every_load), 1)), every_load)
        self.consider_constants(CORNERS[2:], every_load)
        if problem.model.evaluation_work(problem.net) <= _CHEAP_WORK:
            self.consider_constants(_INNER_CONSTANTS, every_load)
        yield

    def _search_thresholds(self) -> Iterator[None]:
        """μs usually has one peak in k, so this goes from coarse steps to fine ones."""
        shape = self.problem.net.shape
        variable = families.threshold_variable(self.problem.net)
        highest = int(variable.max()) + 1  # which admits nothing
        loads = len(self._score)
        scores = np.full((loads, highest + 1), np.nan)

        def try_thresholds(k: Int[np.ndarray, "loads each"], is_first: bool = False) -> None:
            wanted = np.zeros(scores.shape, bool)
            np.put_along_axis(wanted, k.clip(0, highest), True, axis=1)
            threshold, load = np.nonzero((wanted & np.isnan(scores)).T)
            a = variable >= threshold.reshape(-1, *[1] * len(shape))
            scores[load, threshold] = self.consider(self.sharing.values_of(a, 0.0), load, is_first)

        try_thresholds(np.zeros((loads, 1), int), is_first=True)
        yield
        step = -(-highest // _FIRST_THRESHOLDS)  # rounded up
        try_thresholds(np.tile(step * np.arange(1, _FIRST_THRESHOLDS + 1), (loads, 1)))
        yield
        while step > 1:
            step = -(-step // 2)
            try_thresholds(np.nanargmax(scores, axis=1)[:, None] + [-step, step])
            yield
