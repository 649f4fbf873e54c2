"""A wave of climbs: some from each load's starts, advanced in turn a few steps at a time."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ccrn_jax.runtime import devices
from ccrn_jax.search.gradient import ascent, optimizers
from ccrn_jax.search.method import Problem

_CALL_SECONDS = 0.3  # so that a time limit or a signal is soon heard


class Starts(NamedTuple):
    """Each is (starts, loads, ...)."""

    theta: np.ndarray
    held: np.ndarray  # the parameter that stays as it is, or -1
    wanted: np.ndarray


class Summit(NamedTuple):
    """The best of all climbs so far, at each load."""

    theta: np.ndarray
    slope: np.ndarray
    score: np.ndarray
    converged: np.ndarray  # some climb with nothing held has converged about as high
    steps: int  # of all climbs
    history: np.ndarray  # (steps, loads)


class Wave:
    def __init__(self, method: Any, problem: Problem, starts: Starts, size: int) -> None:
        """In batches of `size` climbs on each device."""
        self._method, self._problem, self._starts = method, problem, starts
        self._settings = ascent.Settings(method.family, optimizers.rule(method.optimizer))
        self._rate = method.learning_rate or optimizers.FIRST_STEP
        self._mesh, count = devices.mesh(), starts.held.size
        batch = size * self._mesh.size
        index = np.arange(-(-count // batch) * batch).reshape(-1, batch)
        start, self._load = np.divmod(np.minimum(index, count - 1), len(problem.lambda_p))
        theta, held, wanted = (x[start, self._load] for x in starts)
        self.left = (wanted & (index < count)) * method.steps
        self._batches = [
            devices.spread(self._mesh, ascent.begin(self._settings, self._rate, *each))
            for each in zip(theta, held, self.left == 0, strict=True)
        ]
        self._history = np.zeros((method.steps, len(problem.lambda_p)))
        self.mu_s = np.zeros(len(problem.lambda_p))

    def advance(self) -> Iterator[None]:
        """Yields after each compiled call, until every climb has ended."""
        method, problem, step, block = self._method, self._problem, 0, 1
        while self.left.any():
            stop, slowest = min(step + block, method.steps), 0.0
            for k in np.flatnonzero(self.left.any(1)):
                began, load = time.monotonic(), self._load[k]
                shared = (
                    problem.net._without_defaults(),
                    problem.model,
                    self._rate,
                    method.tolerance,
                    stop,
                )
                climbs, scores = ascent.advance(
                    self._mesh, self._settings, shared, problem.lambda_p[load], self._batches[k]
                )
                np.fmax.at(self._history[step:stop].T, load, np.asarray(scores)[:, : stop - step])
                self.mu_s = np.maximum(self.mu_s, self._history[stop - 1])
                self._batches[k] = climbs
                self.left[k] = ~np.asarray(climbs.converged) * (method.steps - stop)
                slowest = max(slowest, time.monotonic() - began)
                yield
            step, block = stop, int(np.clip(block * _CALL_SECONDS / slowest, 1, ascent.BLOCK))

    def summit(self, before: Summit | None) -> Summit:
        """With that of the waves before this one."""
        method, (_, held, wanted) = self._method, self._starts

        def by_start(*parts: Any) -> np.ndarray:
            whole = np.concatenate(parts)[: held.size]
            return whole.reshape(*held.shape, *whole.shape[1:])

        ends = jax.tree.map(by_start, *(each._replace(optimizer=None) for each in self._batches))
        best = ends.best_score.argmax(0), np.arange(held.shape[1])
        level = ends.best_score[best] - 10 * method.tolerance
        converged = (ends.converged & (held < 0) & (ends.last_score >= level)).any(0)
        found: tuple = (
            ends.best[best],
            ends.last_plane.slope[best],
            ends.best_score[best],
            converged,
        )
        history, steps = self._history[: ends.steps.max()], int(ends.steps.sum())
        if before is not None:
            # A gain within the tolerance counts for nothing, but may show that the last converged.
            higher = found[2] > before.score + method.tolerance
            earlier = *before[:3], before.converged | (converged & wanted[0])
            found = tuple(np.where(higher, x.T, y.T).T for x, y in zip(found, earlier, strict=True))
            history, steps = np.concatenate([before.history, history]), before.steps + steps
        cut_short = (~ends.converged & (ends.steps < method.steps)).any(0)
        theta, slope, score, converged = found
        return Summit(
            theta, slope, score, converged & ~cut_short, steps, np.maximum.accumulate(history)
        )
