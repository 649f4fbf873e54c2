"""Gradient ascent on the probabilities themselves, from random starts."""

import dataclasses
import functools
import itertools
import time
from typing import Any

import jax
import numpy as np

from ccrn_jax import checks
from ccrn_jax.analysis.interface import HasOptimum, Model
from ccrn_jax.model import families
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.system import states
from ccrn_jax.runtime import devices
from ccrn_jax.search.gradient import ascent, hops, optimizers
from ccrn_jax.search.gradient.waves import Starts, Summit, Wave
from ccrn_jax.search.method import Method, Problem, Solution
from ccrn_kernels.execution import placement
from ccrn_kernels.execution.caching import cached_jit
from ccrn_kernels.execution.precision import float64, in_float64
from ccrn_kernels.execution.threads import cores

MAX_STEPS = 100_000
MAX_VALUES = 1 << 26  # parameters over all starts and loads, and likewise entries of the history
_SOLVES_A_STEP, _MOST_WAVES = 4, 8


@dataclasses.dataclass(frozen=True)
class Gradient(Method):
    """Projected gradient ascent, with its loads and starts in compiled batches.

    Args:
        family: "full", "identical", "battery" or "relay".
        seed: of the starts, which are random and inside the box.
        steps: the most that a start may take.
        starts: how many for each load.
        optimizer: an optax transformation, as `optax.adam(0.1)`, or a function that makes one from
            `learning_rate`, as `optax.adam`. The default is Rprop, which uses only signs.
        tolerance: a start has converged when, to first order, no policy is better by more.
        time_limit: seconds after which to return the best so far.
        hops: in the coupled model, how many nearly tied admissions to try the other way, each with
            a new climb, to leave a local optimum.
        learning_rate: for such a function, or Rprop's first step (0.1). A new rate compiles
            nothing, whereas each new transformation does.
    """

    family: str = "full"
    seed: int = 0
    steps: int = 300
    starts: int = 4
    optimizer: Any = None
    tolerance: float = 1e-8
    _: dataclasses.KW_ONLY
    time_limit: float | None = None
    hops: int = 8
    learning_rate: float | None = None

    _name, _unit = "gradient", "steps"

    def __post_init__(self) -> None:
        checks.one_of("family", self.family, families.CONTINUOUS)
        vars(self).update(
            seed=checks.whole("seed", self.seed, 0, 2**63 - 1),
            steps=checks.whole("steps", self.steps, 1, MAX_STEPS),
            starts=checks.whole("starts", self.starts, 1, 10_000),
            hops=checks.whole("hops", self.hops, 0, 64),
            tolerance=checks.positive("tolerance", self.tolerance),
        )
        for name in ("time_limit", "learning_rate"):
            if (value := getattr(self, name)) is not None:
                vars(self)[name] = checks.positive(name, value)
        rated = self.learning_rate is not None
        if optimizers.is_transformation(self.optimizer):
            if rated:
                problem = "needs a function as the optimizer: optax.adam, and not optax.adam(0.1)"
                raise checks.BadValue("learning_rate", problem)
        elif self.optimizer is not None and not (rated and callable(self.optimizer)):
            allowed = "as optax.adam(0.1), or a function, as optax.adam, with a learning_rate"
            problem = f"must be an optax transformation, {allowed}; got {self.optimizer!r:.60}"
            raise checks.BadValue("optimizer", problem)

    def _settings(self) -> dict[str, Any]:
        settings = super()._settings()
        if self.learning_rate is None:
            settings.pop("learning_rate", None)
        return settings | {"optimizer": "rprop" if self.optimizer is None else "custom"}

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> Method:
        fields: Any = {"hops": 0} | settings | {"optimizer": None}  # the first release had none
        method = cls(**fields)
        if settings["optimizer"] != "rprop":
            vars(method)["optimizer"] = settings["optimizer"]
        return method

    def _check(self, net: Network, model: Model, loads: int) -> None:
        if isinstance(self.optimizer, str):
            raise checks.BadValue("optimizer", "was not saved with the result; give it again")
        optimizers.rule(self.optimizer)
        for name, values in (("starts", 2 * states(net) * self.starts), ("steps", self.steps)):
            if values * loads > MAX_VALUES:
                problem = f"needs {values * loads:,} numbers here, and the limit is {MAX_VALUES:,}"
                raise checks.BadValue(name, f"= {getattr(self, name)} {problem}")

    def _solve(self, problem: Problem) -> Solution:
        net, model, climbs = problem.net, problem.model, len(problem.lambda_p) * self.starts
        deadline = self._deadline()
        with placement.on_cpu_unless_large(climbs, model.work(net) * self.steps), float64():
            values, work = model.footprint(net) + 80 * states(net), _SOLVES_A_STEP * model.work(net)
            most = max(devices.batch_size(values, work, cached=False), cores())
            size = min(most, -(-climbs // devices.mesh().size))
            summit, _ = devices.fitting_memory(
                functools.partial(self._climb, problem, deadline), size
            )
        return self._solution(problem, summit)

    def _climb(self, problem: Problem, deadline: float, size: int) -> Summit:
        """One wave from random starts, and then waves of hops for as long as they gain."""
        sharing, loads = families.sharing(problem.net, self.family), len(problem.lambda_p)
        # Every load has the same starts, so its answer does not depend on its company.
        shape = self.starts, 1, max(sharing.parameters, 2)
        theta = np.random.default_rng(self.seed).uniform(0.1, 0.9, shape).repeat(loads, 1)
        starts = Starts(theta, np.full(theta.shape[:2], -1), np.ones(theta.shape[:2], bool))
        hopping = 0 if isinstance(problem.model, HasOptimum) else self.hops
        total, done = (self.starts + hopping) * loads * self.steps, 0
        before, best = None, np.zeros(loads)
        for number in itertools.count(1):
            wave = Wave(self, problem, starts, size)
            so_far = functools.partial(self._so_far, problem, wave, before)
            for _ in wave.advance():
                waiting = hopping * loads * self.steps * (before is None)
                done, best = (
                    max(done, total - waiting - wave.left.sum()),
                    np.maximum(best, wave.mu_s),
                )
                problem.report(int(done), total, best, so_far)
                if time.monotonic() > deadline:
                    summit = wave.summit(before)
                    return summit._replace(converged=summit.converged & (not hopping))
            summit = wave.summit(before)
            gained = summit.converged if before is None else summit.score > before.score
            wanted = gained & (summit.score > 0)
            if not hopping or not wanted.any() or number == _MOST_WAVES:
                break
            starts, before = hops.starts(problem, sharing, summit, wanted, hopping), summit
        return summit

    def _so_far(self, problem: Problem, wave: Wave, before: Summit | None) -> Solution:
        summit = wave.summit(before)
        policy = self._settled(problem, ascent.softened(summit.theta))
        point = problem.point_so_far(policy, summit.score)
        return Solution(policy, point, summit.converged, summit.steps, self._history(summit))

    def _solution(self, problem: Problem, summit: Summit) -> Solution:
        """The climb saw the softened policy. That with exact 0s and 1s wins unless it is worse."""
        both = self._settled(problem, np.stack([summit.theta, ascent.softened(summit.theta)]))
        points, loads = (
            problem.model.evaluate(problem.net, both, problem.lambda_p),
            len(summit.score),
        )
        hard, soft = np.where(points.stable, points.mu_s, -1.0)
        winner = (soft > hard + self.tolerance).astype(int), np.arange(loads)
        policy, point = jax.tree.map(lambda x: x[winner], (both, points))
        evaluated = summit.steps + 2 * loads
        return Solution(policy, point, summit.converged, evaluated, self._history(summit))

    def _settled(self, problem: Problem, theta: np.ndarray) -> Policy:
        net, model = problem.net, problem.model
        policy = families.sharing(net, self.family).policy(theta)
        with placement.on_cpu():
            return in_float64(cached_jit(type(model).settle), model, net, policy, problem.lambda_p)

    def _history(self, summit: Summit) -> np.ndarray:
        """With any steps past the most for one start counted in its last."""
        return np.concatenate([summit.history[:-1][: self.steps - 1], summit.history[-1:]])
