"""A whole run of the gradient relaxation: from random starts to one policy at each load.

The first round of ascents begins at random points. Later rounds begin at hops from the best so far
(see `hops.py`), for as long as they gain. θ is a vector of probabilities, and its score is its μs,
or at most -1 if it is unstable or breaks a constraint.
"""

from __future__ import annotations

import dataclasses
import functools
import time

import jax
import numpy as np
from jaxtyping import Float

from ccrn_jax.model import families
from ccrn_jax.model.policy import Policy
from ccrn_jax.search.gradient import box, hops
from ccrn_jax.search.gradient.ascent import Advanced
from ccrn_jax.search.gradient.climber import Climber, Piece
from ccrn_jax.search.gradient.rounds import Incumbent, Round, Starts
from ccrn_jax.search.gradient.state import NONE_HELD, Options
from ccrn_jax.search.method import Problem, Solution
from ccrn_kernels.execution.caching import cached_jit
from ccrn_kernels.execution.precision import in_float64
from ccrn_kernels.sharing.team import Team

_MOST_ROUNDS = 8


@dataclasses.dataclass(frozen=True)
class Multistart:
    """One run on one problem."""

    problem: Problem
    options: Options
    seed: int
    starts: int  # random ones at each load
    hops: int  # at each load, in each later round
    deadline: float  # on the clock of `time.monotonic`

    def search(self, cpu_batch: int) -> Incumbent:
        """The best of all rounds, in which the CPU takes `cpu_batch` ascents at once."""
        problem = self.problem
        most_ascents = max(self.starts, self.hops + 1) * len(problem.lambda_p)
        climber = Climber(
            problem.net, problem.model, problem.lambda_p, self.options, most_ascents, cpu_batch
        )
        with Team(climber, problem.cards) as team:
            return self._rounds(climber, team)

    def _rounds(self, climber: Climber, team: Team[Piece, Advanced]) -> Incumbent:
        began = time.monotonic()

        def seconds_left() -> float:
            """A search of unknown length is taken to last as long again as it has so far."""
            now = time.monotonic()
            return min(now - began, self.deadline - now)

        loads = len(self.problem.lambda_p)
        # Progress is in steps, out of the most that the first two rounds can take.
        hop_steps = self.hops * loads * self.options.steps
        total = self.starts * loads * self.options.steps + hop_steps
        done = 0
        mu_s = np.zeros(loads)

        starts = self._random_starts()
        earlier: Incumbent | None = None
        for number in range(1, _MOST_ROUNDS + 1):
            this_round = Round(climber, starts)
            solution_so_far = functools.partial(self._solution_so_far, this_round, earlier)
            later_steps = hop_steps if earlier is None else 0
            for _ in this_round.advance(team, seconds_left):
                done = max(done, total - later_steps - int(this_round.steps_left.sum()))
                mu_s = np.maximum(mu_s, this_round.mu_s)
                self.problem.report(done, total, mu_s, solution_so_far)
                if time.monotonic() > self.deadline:
                    return self._cut_short(this_round.incumbent(earlier))

            best = this_round.incumbent(earlier)
            promising = best.converged if earlier is None else best.score > earlier.score
            worth_hopping = promising & (best.score > 0)
            if self.hops == 0 or not worth_hopping.any() or number == _MOST_ROUNDS:
                break
            starts = hops.starts(self.problem, self._sharing(), best, worth_hopping, self.hops)
            earlier = best
        return best

    def solution(self, best: Incumbent) -> Solution:
        """The policy to return at each load, evaluated afresh.

        The ascent saw θ moved just inside the box. θ itself, with its exact 0s and 1s, is returned
        unless it is worse.
        """
        problem = self.problem
        loads = len(problem.lambda_p)
        policies = self._policy(np.stack([best.theta, box.interior(best.theta)]))
        points = problem.model.evaluate(problem.net, policies, problem.lambda_p)
        exact_score, interior_score = np.where(points.stable, points.mu_s, -1.0)
        winner = np.where(interior_score > exact_score + self.options.tolerance, 1, 0)
        policy, point = jax.tree.map(lambda x: x[winner, np.arange(loads)], (policies, points))
        evaluated = best.steps + 2 * loads
        return Solution(policy, point, best.converged, evaluated, history=self._history(best))

    def _random_starts(self) -> Starts:
        """The same at every load, so that its answer does not depend on the other loads."""
        loads = len(self.problem.lambda_p)
        parameters = max(self._sharing().parameters, 2)  # even with no choice, a and b take one
        theta = np.random.default_rng(self.seed).uniform(0.1, 0.9, (self.starts, 1, parameters))
        return Starts(
            theta=theta.repeat(loads, axis=1),
            held=np.full((self.starts, loads), NONE_HELD),
            wanted=np.ones((self.starts, loads), bool),
        )

    def _cut_short(self, best: Incumbent) -> Incumbent:
        """The best when time has run out. No load has converged if hops might still raise it."""
        if self.hops == 0:
            return best
        return best._replace(converged=np.zeros_like(best.converged))

    def _solution_so_far(self, this_round: Round, earlier: Incumbent | None) -> Solution:
        """A quick solution from the middle of a round, for a run that is interrupted."""
        best = this_round.incumbent(earlier)
        policy = self._policy(box.interior(best.theta))
        point = self.problem.point_so_far(policy, best.score)
        return Solution(policy, point, best.converged, best.steps, history=self._history(best))

    def _policy(self, theta: Float[np.ndarray, "*batch loads parameters"]) -> Policy:
        """The policies whose μs is the score of each θ: see `Model.settle`."""
        problem = self.problem
        policy = self._sharing().policy(theta)
        settle = cached_jit(type(problem.model).settle)
        return in_float64(settle, problem.model, problem.net, policy, problem.lambda_p)

    def _history(self, best: Incumbent) -> Float[np.ndarray, "steps loads"]:
        """The best μs after each step, cut to `options.steps` rows but ending on the final μs."""
        early = best.history[:-1][: self.options.steps - 1]
        return np.concatenate([early, best.history[-1:]])

    def _sharing(self) -> families.Sharing:
        return families.sharing(self.problem.net, self.options.settings.family)
