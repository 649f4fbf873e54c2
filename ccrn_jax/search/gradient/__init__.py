"""Gradient ascent on the probabilities themselves, from random starts."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from ccrn_jax import checks
from ccrn_jax.analysis.model import Model
from ccrn_jax.model import families
from ccrn_jax.model.network import Network, states
from ccrn_jax.runtime import devices
from ccrn_jax.search.gradient import ascent
from ccrn_jax.search.method import Method, Problem, Solution
from ccrn_kernels import placement
from ccrn_kernels.dispatch import compiled
from ccrn_kernels.precision import in_float64

MAX_STEPS = 100_000
MAX_VALUES = 1 << 26  # parameters over all starts and loads, and likewise entries of the history
_SIGN_DESCENT = ascent.sign_descent()


@dataclasses.dataclass(frozen=True)
class Gradient(Method):
    """Projected gradient ascent, with all loads and starts in one compiled batch.

    Args:
        family: "full", "identical", "battery" or "relay".
        seed: of the starts, which are random and inside the box.
        steps: the most that a start may take.
        starts: how many for each load.
        optimizer: any optax transformation. The default is Rprop, which uses only signs.
        tolerance: a start has converged when, to first order, no policy is better by more.
    """

    family: str = "full"
    seed: int = 0
    steps: int = 300
    starts: int = 4
    optimizer: Any = None
    tolerance: float = 1e-8

    _name = "gradient"

    def __post_init__(self) -> None:
        checks.one_of("family", self.family, families.CONTINUOUS)
        vars(self).update(
            seed=checks.whole("seed", self.seed, 0, 2**63 - 1),
            steps=checks.whole("steps", self.steps, 1, MAX_STEPS),
            starts=checks.whole("starts", self.starts, 1, 10_000),
            tolerance=checks.positive("tolerance", self.tolerance),
        )
        parts = (getattr(self.optimizer, name, None) for name in ("init", "update"))
        if self.optimizer is not None and not all(map(callable, parts)):
            problem = f"must be an optax transformation, as optax.adam(0.1); got {self.optimizer!r}"
            raise checks.BadValue("optimizer", problem)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"optimizer": "rprop" if self.optimizer is None else "custom"}

    def _check(self, net: Network, model: Model, loads: int) -> None:
        for name, values in (("starts", 2 * states(net) * self.starts), ("steps", self.steps)):
            if values * loads > MAX_VALUES:
                problem = f"needs {values * loads:,} numbers here, and the limit is {MAX_VALUES:,}"
                raise checks.BadValue(name, f"= {getattr(self, name)} {problem}")

    def _solve(self, problem: Problem) -> Solution:
        net, model, loads = problem.net, problem.model, len(problem.lambda_p)
        sharing = families.sharing(net, self.family)
        # Every load has the same starts, so its answer does not depend on its company.
        shape = self.starts, max(sharing.parameters, 2)
        starts = np.random.default_rng(self.seed).uniform(0.1, 0.9, shape)

        climbs = loads * self.starts
        with placement.suiting(climbs, model.work(net) * self.steps), jax.enable_x64():
            most = devices.batch_size(model.footprint(net) + 80 * states(net), 1, cached=False)
            size = min(most, -(-climbs // devices.mesh().size))
            run = functools.partial(self._climb, problem, starts)
            (ends, history), _ = devices.fitting_memory(run, size)

        ends = jax.tree.map(lambda x: x[:climbs].reshape(loads, self.starts, *x.shape[1:]), ends)
        level = ends.best_score.max(1, keepdims=True) - 10 * self.tolerance
        converged = (ends.converged & (ends.last_score >= level)).any(1)
        best = ends.best[np.arange(loads), ends.best_score.argmax(1)]

        # The climb saw the softened policy. The one with exact 0s and 1s wins unless it is worse.
        both = sharing.policy(np.stack([best, ascent.softened(best)]))
        with placement.on_cpu():
            both = in_float64(compiled(type(model).settle), model, net, both, problem.lambda_p)
        points = model.evaluate(net, both, problem.lambda_p)
        hard, soft = np.where(points.stable, points.mu_s, -1.0)
        winner = (soft > hard + self.tolerance).astype(int), np.arange(loads)
        policy, point = jax.tree.map(lambda x: x[winner], (both, points))
        evaluated = int(ends.steps.sum()) + 2 * loads
        return Solution(policy, point, converged, evaluated, history[: ends.steps.max()])

    def _climb(self, problem: Problem, starts: np.ndarray, size: int) -> tuple[Any, np.ndarray]:
        """Runs every climb, `size` on each device at a time. Also gives the best μs by step."""
        mesh, loads = devices.mesh(), len(problem.lambda_p)
        settings = ascent.Settings(self.family, self.optimizer or _SIGN_DESCENT)
        shared = problem.net, problem.model, self.tolerance, self.steps
        total, batch = loads * self.starts, size * mesh.size
        history, ends = np.zeros((self.steps + ascent.BLOCK, loads)), []
        for first in range(0, total, batch):
            index = first + np.arange(batch)
            load, start = np.divmod(np.minimum(index, total - 1), self.starts)
            climbs = ascent.begin(settings, starts[start], index >= total)
            climbs = devices.spread(mesh, climbs)
            for step in range(0, self.steps, ascent.BLOCK):
                climbs, scores = ascent.advance(
                    mesh, settings, shared, problem.lambda_p[load], climbs
                )
                np.fmax.at(history[step : step + ascent.BLOCK].T, load, np.asarray(scores))
                done = np.asarray(climbs.converged)
                finished = first + int(done[: total - first].sum())
                problem.progress(finished, total, history.max(0))
                if done.all():
                    break
            ends.append(jax.device_get(climbs._replace(optimizer=None)))
        return jax.tree.map(lambda *x: np.concatenate(x), *ends), np.maximum.accumulate(history)
