"""Gradient ascent on the probabilities themselves, from random starts."""

import dataclasses
import functools
import time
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
from ccrn_kernels.native import cores
from ccrn_kernels.precision import in_float64

MAX_STEPS = 100_000
MAX_VALUES = 1 << 26  # parameters over all starts and loads, and likewise entries of the history
_SOLVES_A_STEP = 4
_CALL_SECONDS = 0.3  # so that a time limit or a signal is soon heard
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
        time_limit: seconds after which to return the best so far.
    """

    family: str = "full"
    seed: int = 0
    steps: int = 300
    starts: int = 4
    optimizer: Any = None
    tolerance: float = 1e-8
    _: dataclasses.KW_ONLY
    time_limit: float | None = None

    _name = "gradient"

    def __post_init__(self) -> None:
        checks.one_of("family", self.family, families.CONTINUOUS)
        vars(self).update(
            seed=checks.whole("seed", self.seed, 0, 2**63 - 1),
            steps=checks.whole("steps", self.steps, 1, MAX_STEPS),
            starts=checks.whole("starts", self.starts, 1, 10_000),
            tolerance=checks.positive("tolerance", self.tolerance),
        )
        if self.time_limit is not None:
            vars(self).update(time_limit=checks.positive("time_limit", self.time_limit))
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
        deadline, climbs = self._deadline(), loads * self.starts
        # Every load has the same starts, so its answer does not depend on its company.
        shape = self.starts, max(families.sharing(net, self.family).parameters, 2)
        starts = np.random.default_rng(self.seed).uniform(0.1, 0.9, shape)

        with placement.suiting(climbs, model.work(net) * self.steps), jax.enable_x64():
            values, work = model.footprint(net) + 80 * states(net), _SOLVES_A_STEP * model.work(net)
            most = max(devices.batch_size(values, work, cached=False), cores())
            size = min(most, -(-climbs // devices.mesh().size))
            run = functools.partial(self._climb, problem, starts, deadline)
            (batches, history), _ = devices.fitting_memory(run, size)
        return self._solution(problem, batches, history)

    def _climb(
        self, problem: Problem, starts: np.ndarray, deadline: float, size: int
    ) -> tuple[list[ascent.Climb], np.ndarray]:
        """Advances batches of `size` climbs a device in turn. Also gives the best μs by step."""
        mesh, loads = devices.mesh(), len(problem.lambda_p)
        settings = ascent.Settings(self.family, self.optimizer or _SIGN_DESCENT)
        total, batch = loads * self.starts, size * mesh.size
        index = np.arange(-(-total // batch) * batch).reshape(-1, batch)
        start, load = np.divmod(np.minimum(index, total - 1), loads)
        batches = [
            devices.spread(mesh, ascent.begin(settings, starts[own], spare))
            for own, spare in zip(start, index >= total, strict=True)
        ]
        history, left = np.zeros((self.steps + ascent.BLOCK, loads)), (index < total) * self.steps
        step, block = 0, 1
        while left.any():
            stop, slowest = min(step + block, self.steps), 0.0
            for k in np.flatnonzero(left.any(1)):
                began, shared = time.monotonic(), (problem.net, problem.model, self.tolerance, stop)
                climbs, scores = ascent.advance(
                    mesh, settings, shared, problem.lambda_p[load[k]], batches[k]
                )
                np.fmax.at(history[step:stop].T, load[k], np.asarray(scores)[:, : stop - step])
                batches[k], left[k] = climbs, ~np.asarray(climbs.converged) * (self.steps - stop)
                slowest = max(slowest, time.monotonic() - began)

                so_far = functools.partial(self._solution, problem, [*batches], history, True)
                whole = total * self.steps
                problem.report(whole - int(left.sum()), whole, history[:stop].max(0), so_far)
                if time.monotonic() > deadline:
                    return batches, history
            step, block = stop, int(np.clip(block * _CALL_SECONDS / slowest, 1, ascent.BLOCK))
        return batches, history

    def _solution(
        self, problem: Problem, batches: list, history: np.ndarray, so_far: bool = False
    ) -> Solution:
        net, model, loads = problem.net, problem.model, len(problem.lambda_p)

        def by_load(*parts: Any) -> np.ndarray:
            whole = np.concatenate(parts)[: loads * self.starts]
            return whole.reshape(self.starts, loads, *whole.shape[1:]).swapaxes(0, 1)

        ends = jax.tree.map(by_load, *(climbs._replace(optimizer=None) for climbs in batches))
        level = ends.best_score.max(1, keepdims=True) - 10 * self.tolerance
        converged = (ends.converged & (ends.last_score >= level)).any(1)
        converged &= (ends.converged | (ends.steps == self.steps)).all(1)  # none was cut short
        best = ends.best[np.arange(loads), ends.best_score.argmax(1)]
        history = np.maximum.accumulate(history[: ends.steps.max()])

        # The climb saw the softened policy. The one with exact 0s and 1s wins unless it is worse.
        both = families.sharing(net, self.family).policy(np.stack([best, ascent.softened(best)]))
        with placement.on_cpu():
            both = in_float64(compiled(type(model).settle), model, net, both, problem.lambda_p)
        if so_far:
            policy = jax.tree.map(lambda x: x[1], both)
            point = problem.point_so_far(policy, ends.best_score.max(1))
            return Solution(policy, point, converged, int(ends.steps.sum()), history)
        points = model.evaluate(net, both, problem.lambda_p)
        hard, soft = np.where(points.stable, points.mu_s, -1.0)
        winner = (soft > hard + self.tolerance).astype(int), np.arange(loads)
        policy, point = jax.tree.map(lambda x: x[winner], (both, points))
        return Solution(policy, point, converged, int(ends.steps.sum()) + 2 * loads, history)
