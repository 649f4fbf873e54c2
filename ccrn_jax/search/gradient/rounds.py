"""A round of the gradient relaxation: some ascents at each load, run to their ends.

An ascent is one start at one load. The ascents are cut into batches that fit the devices, and the
batches advance in turn, a few steps at a time. So every load has an answer when time runs out.

θ is a vector of probabilities. Its score is its μs, or at most -1 if it is unstable or breaks a
constraint.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from ccrn_jax.analysis.interface import PerLoad
from ccrn_jax.runtime import devices
from ccrn_jax.search.gradient import ascent
from ccrn_jax.search.gradient.optimizers import RuleState
from ccrn_jax.search.gradient.state import NONE_HELD, Ascent, Operands, Settings
from ccrn_jax.search.method import Problem

_CALL_SECONDS = 0.3  # so that a time limit or a signal is soon heard
_NEAR_BEST = 10  # in tolerances: an ascent that converges this near the best vouches for it


class Options(NamedTuple):
    """What every round takes from the fields of `Gradient`."""

    settings: Settings
    learning_rate: float
    steps: int  # the most that an ascent may take
    tolerance: float


class Starts(NamedTuple):
    """Where the ascents of a round begin."""

    theta: Float[np.ndarray, "starts loads parameters"]
    held: Int[np.ndarray, "starts loads"]  # the parameter that stays as it is, or NONE_HELD
    wanted: Bool[np.ndarray, "starts loads"]  # the others are skipped


class Incumbent(NamedTuple):
    """The best that the ascents have found so far, at each load."""

    theta: Float[np.ndarray, "loads parameters"]
    slope: Float[np.ndarray, "loads parameters"]  # the last gradient of the ascent that found it
    score: PerLoad
    converged: Bool[np.ndarray, "loads"]  # an ascent with nothing held converged about as high
    steps: int  # of all ascents together
    history: Float[np.ndarray, "steps loads"]  # the best μs after each step


class Round:
    """The ascents from some starts, and how far they have come.

    Attributes:
        steps_left: the most that each ascent may still take, as (batches, ascents).
        mu_s: the best of this round at each load, or 0 while no policy has a positive score.
    """

    def __init__(self, options: Options, problem: Problem, starts: Starts, batch_size: int) -> None:
        """Begins the ascents, in batches that have `batch_size` on each device."""
        self._options = options
        self._problem = problem
        self._starts = starts
        self._mesh = devices.mesh()
        loads = len(problem.lambda_p)

        # Ascent number n is start n // loads at load n % loads. Skipped copies of the last one fill
        # the last batch.
        count = starts.held.size
        per_batch = batch_size * self._mesh.size
        batches = -(-count // per_batch)  # rounded up
        number = np.arange(batches * per_batch).reshape(batches, per_batch)
        start, load = np.divmod(np.minimum(number, count - 1), loads)
        skipped = ~starts.wanted[start, load] | (number >= count)
        theta = starts.theta[start, load]
        held = starts.held[start, load]

        self._load = load
        self._batches: list[Ascent] = []
        for k in range(batches):
            begun = ascent.begin(
                options.settings, options.learning_rate, theta[k], held[k], skipped[k]
            )
            self._batches.append(devices.spread(self._mesh, begun))
        self._history = np.zeros((options.steps, loads))
        self.steps_left = np.where(skipped, 0, options.steps)
        self.mu_s = np.zeros(loads)

    def advance(self) -> Iterator[None]:
        """Runs every ascent to its end, and yields after each compiled call."""
        done = 0
        steps_per_call = 1
        while self.steps_left.any():
            stop = min(done + steps_per_call, self._options.steps)
            slowest_call = 0.0
            for batch in np.flatnonzero(self.steps_left.any(axis=1)).tolist():
                began = time.monotonic()
                self._advance_batch(batch, done, stop)
                slowest_call = max(slowest_call, time.monotonic() - began)
                yield
            done = stop
            affordable = steps_per_call * _CALL_SECONDS / slowest_call
            steps_per_call = int(np.clip(affordable, 1, ascent.MOST_STEPS_PER_CALL))

    def _advance_batch(self, batch: int, done: int, stop: int) -> None:
        """Takes one batch from step `done` to step `stop`, and notes the scores on the way."""
        options = self._options
        problem = self._problem
        load = self._load[batch]
        operands = Operands(
            system=problem.net._without_defaults(),
            model=problem.model,
            learning_rate=options.learning_rate,
            tolerance=options.tolerance,
            step_limit=stop,
        )
        ascents, best_scores = ascent.advance(
            self._mesh, options.settings, operands, problem.lambda_p[load], self._batches[batch]
        )
        history_by_load = self._history[done:stop].T  # a view, which the next line writes to
        np.fmax.at(history_by_load, load, np.asarray(best_scores)[:, : stop - done])
        self.mu_s = np.maximum(self.mu_s, self._history[stop - 1])
        self._batches[batch] = ascents
        self.steps_left[batch] = np.where(np.asarray(ascents.converged), 0, options.steps - stop)

    def incumbent(self, earlier: Incumbent | None) -> Incumbent:
        """The best of this round so far, and of the `earlier` rounds.

        A load at which some ascent is still under way does not count as converged.
        """
        ascents = self._by_start_and_load()
        best = self._best_of(ascents)
        if earlier is not None:
            best = self._merged(earlier, best)
        under_way = ~ascents.converged & (ascents.steps < self._options.steps)
        return best._replace(
            converged=best.converged & ~np.asarray(under_way).any(axis=0),
            history=np.maximum.accumulate(best.history),
        )

    def _by_start_and_load(self) -> Ascent:
        """All the ascents, with each array in NumPy as (starts, loads, ...)."""
        starts, loads = self._starts.held.shape

        def join(*batches: jax.Array) -> Shaped[np.ndarray, "starts loads ..."]:
            without_padding = np.concatenate(batches)[: starts * loads]
            return without_padding.reshape(starts, loads, *without_padding.shape[1:])

        no_state = RuleState(own=None, slow_theta=None)  # it is large, and not needed here
        batches = [batch._replace(optimizer_state=no_state) for batch in self._batches]
        return jax.tree.map(join, *batches)

    def _best_of(self, ascents: Ascent) -> Incumbent:
        """The best start at each load, of this round alone."""
        loads = len(self._problem.lambda_p)
        winner = (ascents.best_score.argmax(axis=0), np.arange(loads))
        score = np.asarray(ascents.best_score[winner])
        near_best = ascents.previous.score >= score - _NEAR_BEST * self._options.tolerance
        vouches = ascents.converged & (self._starts.held == NONE_HELD) & near_best
        return Incumbent(
            theta=np.asarray(ascents.best_theta[winner]),
            slope=np.asarray(ascents.previous.plane.slope[winner]),
            score=score,
            converged=np.asarray(vouches.any(axis=0)),
            steps=int(ascents.steps.sum()),
            history=self._history[: int(ascents.steps.max())],
        )

    def _merged(self, earlier: Incumbent, new: Incumbent) -> Incumbent:
        """The better of the two at each load, with the steps and the histories of both."""
        gained = new.score > earlier.score + self._options.tolerance
        # A gain within the tolerance counts for nothing, but may show that the earlier best has
        # converged: the first start of a later round is that best itself.
        confirmed = new.converged & self._starts.wanted[0]
        return Incumbent(
            theta=np.where(gained[:, None], new.theta, earlier.theta),
            slope=np.where(gained[:, None], new.slope, earlier.slope),
            score=np.where(gained, new.score, earlier.score),
            converged=np.where(gained, new.converged, earlier.converged | confirmed),
            steps=earlier.steps + new.steps,
            history=np.concatenate([earlier.history, new.history]),
        )
