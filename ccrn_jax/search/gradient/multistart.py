"""A whole run of the gradient relaxation: from its starts to one policy at each load.

1. A warm start first tries simple policies, with no ascent: see `first_policies.py`. So does a run
   with a time limit, which evaluates its first random start in case there is time for no more.
2. The first round of ascents begins at random points, and with a warm start at the best of those
   policies too: see `starts.py`.
3. Later rounds begin at *hops* from the best so far, each of which turns one nearly tied admission
   the other way (see `hops.py`). With a warm start they also begin at the answers of neighbouring
   loads. They go on for as long as they gain.

θ is a vector of probabilities, and the *box* is the set of them all. The score of a θ is its μs, or
at most -1 if it is unstable or breaks a constraint. An ascent scores θ just inside the box.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import time

import jax
import numpy as np
from jaxtyping import Bool, Float

from ccrn_jax.analysis.rough_ceiling import NO_POLICY
from ccrn_jax.model import families
from ccrn_jax.model.policy import Policy
from ccrn_jax.runtime.deadlines import OutOfTime
from ccrn_jax.search import evaluations
from ccrn_jax.search.gradient import hops, starts
from ccrn_jax.search.gradient.ascent import Advanced
from ccrn_jax.search.gradient.climber import Climber, Piece, cpu_batch
from ccrn_jax.search.gradient.effort import Effort
from ccrn_jax.search.gradient.first_policies import CORNERS, FirstPolicies
from ccrn_jax.search.gradient.rounds import Incumbent, Round, Starts
from ccrn_jax.search.gradient.state import NO_SCORE, Options
from ccrn_jax.search.method import Problem, Solution
from ccrn_kernels.execution.memory import fitting_memory
from ccrn_kernels.sharing.card import CPU_ONLY
from ccrn_kernels.sharing.team import Team

_MOST_ROUNDS = 8


@dataclasses.dataclass(frozen=True)
class Multistart:
    """One run on one problem.

    Attributes:
        warm: whether to start from simple policies and from the neighbouring loads too.
        compiles: whether the steps are JAX's programs, or else those of `uncompiled.py`.
    """

    problem: Problem
    options: Options
    seed: int
    effort: Effort
    warm: bool
    compiles: bool

    def run(self) -> Solution:
        """The best policy that it finds at each load."""
        problem = self.problem
        first = self._before_any_ascent()
        # A compiled program has one size of batch, which the first round should fill.
        ascents = self._first_ascents if self.compiles else self._most_ascents
        batch = cpu_batch(problem.net, problem.model, ascents, problem.deadline < math.inf)
        best, _ = fitting_memory(functools.partial(self._ascend, first), batch)
        if not self.warm:
            best = self._with_corners_where_unstable(best)
        return self._solution(best)

    @property
    def _loads(self) -> int:
        return len(self.problem.lambda_p)

    @property
    def _first_ascents(self) -> int:
        """How many the first round has."""
        return (self.effort.starts_per_load + self.warm) * self._loads

    @property
    def _most_ascents(self) -> int:
        """How many any round can have."""
        return max(self._first_ascents, (1 + self.effort.hops + self.warm) * self._loads)

    @property
    def _total_steps(self) -> int:
        """Progress is in steps, out of the most that the first two rounds can take."""
        return (self._first_ascents + self.effort.hops * self._loads) * self.options.steps

    @property
    def _least_gain(self) -> float:
        """What a policy must gain to replace a simpler one."""
        return min(self.options.tolerance, 1e-8) if self.warm else self.options.tolerance

    @functools.cached_property
    def _deadline(self) -> float:
        """When the ascents must end, to leave time for evaluating their best."""
        problem = self.problem
        needed = evaluations.seconds_for(problem.net, problem.model, self._loads)
        seconds_left = max(problem.deadline - time.monotonic(), 0)
        return problem.deadline - min(needed, seconds_left / 4)

    @functools.cached_property
    def _sharing(self) -> families.Sharing:
        return families.sharing(self.problem.net, self.options.settings.family)

    @functools.cached_property
    def _random_starts(self) -> Starts:
        return starts.at_random(self.problem, self._sharing, self.effort, self.seed)

    @functools.cached_property
    def _first_policies(self) -> FirstPolicies:
        return FirstPolicies(self.problem, self._sharing, self._deadline)

    # The search.

    def _before_any_ascent(self) -> Incumbent | None:
        """The best simple policy, or under a time limit the first random start, or nothing."""
        first = self._first_policies

        def report() -> None:
            best = first.incumbent()
            so_far = functools.partial(self._quick_solution, best)
            self.problem.report(0, self._total_steps, best.history[-1], so_far)

        if self.warm:
            for _ in first.search_simple_policies():
                report()
        elif self._deadline < math.inf:
            first.consider(self._random_starts.theta[0], np.arange(self._loads), is_first=True)
            report()
        else:
            return None
        return first.incumbent()

    def _ascend(self, first: Incumbent | None, batch: int) -> Incumbent:
        """The best of all rounds, in which the CPU takes `batch` ascents at once."""
        problem = self.problem
        climber = Climber(
            problem.net,
            problem.model,
            problem.lambda_p,
            self.options,
            self._most_ascents,
            batch,
            gives_up_at=self._deadline,
            compiles=self.compiles,
        )
        with Team(climber, problem.cards if self.compiles else CPU_ONLY) as team:
            return self._rounds(climber, team, first)

    def _rounds(
        self, climber: Climber, team: Team[Piece, Advanced], first: Incumbent | None
    ) -> Incumbent:
        began = time.monotonic()

        def seconds_left() -> float:
            """A search of unknown length is taken to last as long again as it has so far."""
            now = time.monotonic()
            return min(now - began, self._deadline - now)

        total = self._total_steps
        done = 0
        mu_s = np.zeros(self._loads) if first is None else first.history[-1]
        next_starts = self._random_starts
        if self.warm and first is not None:
            next_starts = starts.warm(self.problem, first, next_starts)

        best = first
        earlier: Incumbent | None = None  # the best of the rounds that have ended
        for number in range(1, _MOST_ROUNDS + 1):
            later_steps = total - self._first_ascents * self.options.steps if number == 1 else 0
            this_round = None
            try:
                this_round = Round(climber, next_starts)
                so_far = functools.partial(self._solution_so_far, this_round, earlier, first)
                for _ in this_round.advance(team, seconds_left):
                    done = max(done, total - later_steps - int(this_round.steps_left.sum()))
                    mu_s = np.maximum(mu_s, this_round.mu_s)
                    self.problem.report(done, total, mu_s, so_far)
            except OutOfTime:
                if this_round is not None:
                    best = self._best_of(this_round.incumbent(earlier), first)
                assert best is not None  # under a time limit there is a first policy
                return self._cut_short(best)

            latest = this_round.incumbent(earlier)
            best = self._best_of(latest, first)
            if time.monotonic() >= self._deadline:
                return self._cut_short(best)
            if number == _MOST_ROUNDS:
                break
            if earlier is None:
                is_new = latest.converged | self.warm
            else:
                is_new = latest.score > earlier.score
            next_starts = self._later_starts(latest, is_new)
            if not next_starts.wanted.any():
                break
            earlier = latest
        assert best is not None
        return best

    def _later_starts(self, best: Incumbent, is_new: Bool[np.ndarray, "loads"]) -> Starts:
        """Hops from each best that is new, and with a warm start, any better θ of a neighbour."""
        problem = self.problem
        worth_hopping = is_new & (best.score > 0) & (self.effort.hops > 0)
        from_hops = hops.starts(problem, self._sharing, best, worth_hopping, self.effort.hops)
        if not self.warm:
            return from_hops
        tolerance = self.options.tolerance
        nearby = starts.from_neighbours(problem, self._sharing, best, is_new, tolerance)
        return from_hops.followed_by(nearby)

    def _with_corners_where_unstable(self, best: Incumbent) -> Incumbent:
        """Tries the four policies of one a and one b, each 0 or 1, where no ascent got stable.

        No gradient leads to them if all the inside of the box fails alike, as when a relay that
        cannot send keeps whatever it admits.
        """
        problem = self.problem
        may_be_stable = problem.model.rough_ceiling(problem.net, problem.lambda_p) > NO_POLICY
        failed = (best.score < 0) & (best.score > NO_SCORE) & may_be_stable
        if not failed.any():
            return best
        corners = FirstPolicies(problem, self._sharing, self._deadline)
        corners.consider_constants(CORNERS, np.flatnonzero(failed))
        return best.or_unclimbed(corners.incumbent(), self._least_gain)

    # The best so far.

    def _best_of(self, climbed: Incumbent, first: Incumbent | None) -> Incumbent:
        """The best of the ascents and the first policies, which open a warm start's history."""
        if first is None:
            return climbed
        if self.warm or len(climbed.history) == 0:
            history = np.maximum.accumulate(np.concatenate([first.history, climbed.history]))
            climbed = climbed._replace(history=history, steps=climbed.steps + first.steps)
        return climbed.or_unclimbed(first._replace(steps=0), self._least_gain)

    def _cut_short(self, best: Incumbent) -> Incumbent:
        """The best when time has run out. No load has converged if later rounds might raise it."""
        if self.effort.hops == 0 and not self.warm:
            return best
        return best._replace(converged=np.zeros_like(best.converged))

    def _solution(self, best: Incumbent) -> Solution:
        """The policy to return at each load, evaluated afresh.

        The ascent saw θ moved just inside the box. θ itself, with its exact 0s and 1s, is returned
        unless it is worse. If time is short, only the θ that gave the score is evaluated.
        """
        problem = self.problem
        loads = self._loads
        seconds = evaluations.seconds_for(problem.net, problem.model, 2 * loads)
        if time.monotonic() + seconds > problem.last_moment:
            policy = self._policy(best.scored_theta)
            first = self._first_policies
            is_first = (first.incumbent().theta == best.scored_theta).all(axis=1)
            known = dataclasses.replace(first.point, stable=first.point.stable & is_first)
            point = problem.point_in_time(policy, best.score, known)
            return Solution(policy, point, best.converged, best.steps, self._history(best))

        policies = self._policy(np.stack([best.theta, best.scored_theta]))
        points = problem.model.evaluate(problem.net, policies, problem.lambda_p)
        exact_score, interior_score = evaluations.score(points)
        winner = np.where(interior_score > exact_score + self._least_gain, 1, 0)
        policy, point = jax.tree.map(lambda x: x[winner, np.arange(loads)], (policies, points))
        return Solution(policy, point, best.converged, best.steps + 2 * loads, self._history(best))

    def _solution_so_far(
        self, this_round: Round, earlier: Incumbent | None, first: Incumbent | None
    ) -> Solution:
        return self._quick_solution(self._best_of(this_round.incumbent(earlier), first))

    def _quick_solution(self, best: Incumbent) -> Solution:
        """For a run that is interrupted."""
        policy = self._policy(best.scored_theta)
        point = self.problem.point_so_far(policy, best.score)
        return Solution(policy, point, best.converged, best.steps, self._history(best))

    def _policy(self, theta: Float[np.ndarray, "*batch loads parameters"]) -> Policy:
        """The policies whose μs is the score of each θ: see `Model.settle`."""
        problem = self.problem
        return problem.model.settle(problem.net, self._sharing.policy(theta), problem.lambda_p)

    def _history(self, best: Incumbent) -> Float[np.ndarray, "steps loads"]:
        """The best μs after each step, cut to `options.steps` rows but ending on the final μs."""
        early = best.history[:-1][: self.options.steps - 1]
        return np.concatenate([early, best.history[-1:]])
