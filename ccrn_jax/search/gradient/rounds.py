"""A round of the gradient relaxation: some ascents at each load, run to their ends.

An ascent is one start at one load. All those that are under way take a few steps, in batches that
the CPU and any GPUs share, and then a few more. So every load has an answer when time runs out.

θ is a vector of probabilities. Its score is its μs, or at most -1 if it is unstable or breaks a
constraint.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ccrn_jax.analysis.interface import PerLoad
from ccrn_jax.search.gradient import box
from ccrn_jax.search.gradient.ascent import MOST_STEPS_PER_CALL, Advanced
from ccrn_jax.search.gradient.climber import Climber, Piece
from ccrn_jax.search.gradient.state import NO_SCORE, NONE_HELD, Ascent
from ccrn_kernels.execution import chunks
from ccrn_kernels.sharing.job import Work
from ccrn_kernels.sharing.team import Team

_CALL_SECONDS = 0.3  # so that a time limit or a signal is soon heard
_NEAR_BEST = 10  # in tolerances: an ascent that converges this near the best vouches for it


class Starts(NamedTuple):
    """Where the ascents of a round begin."""

    theta: Float[np.ndarray, "starts loads parameters"]
    held: Int[np.ndarray, "starts loads"]  # the parameter that stays as it is, or NONE_HELD
    wanted: Bool[np.ndarray, "starts loads"]  # the others are skipped

    @classmethod
    def free(
        cls,
        theta: Float[np.ndarray, "starts loads parameters"],
        wanted: Bool[np.ndarray, "starts loads"],
    ) -> Starts:
        """Starts that hold no parameter."""
        return cls(theta, np.full(wanted.shape, NONE_HELD), wanted)

    def followed_by(self, more: Starts) -> Starts:
        return Starts(*map(np.concatenate, zip(self, more, strict=True)))


class Incumbent(NamedTuple):
    """The best that the ascents have found so far, at each load."""

    theta: Float[np.ndarray, "loads parameters"]
    scored_theta: Float[np.ndarray, "loads parameters"]  # the same, or moved just inside the box
    slope: Float[np.ndarray, "loads parameters"]  # the last gradient of the ascent that found it
    score: PerLoad
    converged: Bool[np.ndarray, "loads"]  # an ascent with nothing held converged about as high
    steps: int  # of all ascents together
    history: Float[np.ndarray, "steps loads"]  # the best μs after each step

    def or_unclimbed(self, other: Incumbent, tolerance: float) -> Incumbent:
        """The better at each load of this and of policies that were only evaluated.

        An ascent sees θ just inside the box, which can be far worse than θ on its edge.
        """
        is_usable = (other.score >= 0) | (self.score == NO_SCORE)
        is_higher = is_usable & (other.score > self.score + tolerance)
        history = self.history.copy()
        history[-1] = np.maximum(history[-1], other.history[-1])
        return Incumbent(
            theta=np.where(is_higher[:, None], other.theta, self.theta),
            scored_theta=np.where(is_higher[:, None], other.theta, self.scored_theta),
            slope=self.slope,
            score=np.where(is_higher, other.score, self.score),
            converged=self.converged & ~is_higher,
            steps=self.steps + other.steps,
            history=history,
        )


class Round:
    """The ascents from some starts, and how far they have come.

    Ascent number n is start n // loads at load n % loads.

    Attributes:
        steps_left: the most that each ascent may still take.
        mu_s: the best of this round at each load, or 0 while no policy has a positive score.
    """

    def __init__(self, climber: Climber, starts: Starts) -> None:
        options = climber.options
        self._options = options
        self._climber = climber
        self._starts = starts
        _, loads, parameters = starts.theta.shape
        self._load = np.arange(starts.held.size) % loads
        skipped = ~starts.wanted.ravel()
        theta = starts.theta.reshape(-1, parameters)
        self._ascents = climber.begin(theta, starts.held.ravel(), skipped)
        self._history = np.zeros((options.steps, loads))
        self.steps_left = np.where(skipped, 0, options.steps)
        self.mu_s = np.zeros(loads)

    def advance(
        self, team: Team[Piece, Advanced], seconds_left: Callable[[], float]
    ) -> Iterator[None]:
        """Runs every ascent to its end, and yields after each compiled call.

        `seconds_left` estimates the most that the whole search will still take.

        Raises:
            OutOfTime: when the climber gives up. `incumbent` still holds then.
        """
        done = 0
        steps_per_call = 1
        while self.steps_left.any():
            stop = min(done + steps_per_call, self._options.steps)
            members = np.flatnonzero(self.steps_left)
            slowest_call = 0.0
            began = time.monotonic()
            for items, advanced in team.share(self._work(members, done, stop, seconds_left())):
                self._record(members[items], advanced, done, stop)
                slowest_call = max(slowest_call, time.monotonic() - began)
                yield
                began = time.monotonic()
            done = stop
            affordable = steps_per_call * _CALL_SECONDS / slowest_call
            steps_per_call = int(np.clip(affordable, 1, MOST_STEPS_PER_CALL))

    def _work(
        self, members: Int[np.ndarray, "ascents"], done: int, stop: int, seconds_left: float
    ) -> Work[Piece, Advanced]:
        """The work of taking these ascents from step `done` to step `stop`."""
        climber = self._climber

        def piece(items: slice) -> Piece:
            """A card's thread may read an ascent that the CPU has just advanced, or is writing.

            `_record` ignores the answer for that one. It takes its steps still, to be timed.
            """
            chosen = members[items]
            ascents = chunks.take(self._ascents, chosen)
            return Piece(ascents, self._load[chosen], int(ascents.steps.min()) + stop - done)

        return Work(
            count=len(members),
            piece=piece,
            on_cpu=lambda items: climber.on_host(piece(items), climber.cpu_batch),
            cpu_batch=climber.cpu_batch,
            cpu_longest=climber.cpu_batch,
            steps=stop - done,
            items_after=math.inf,  # nobody knows how many steps and rounds will follow
            most_seconds_after=seconds_left,
        )

    def _record(
        self, members: Int[np.ndarray, "ascents"], advanced: Advanced, done: int, stop: int
    ) -> None:
        """Notes that these ascents have gone from step `done` to `stop`, and their scores."""
        steps = self._options.steps
        is_news = self.steps_left[members] == steps - done  # another device may have been first
        members = members[is_news]
        ascents, best_scores, _ = advanced if is_news.all() else chunks.take(advanced, is_news)

        history_by_load = self._history[done:stop].T  # a view, which the next line writes to
        np.fmax.at(history_by_load, self._load[members], best_scores[:, : stop - done])
        self.mu_s = np.maximum(self.mu_s, self._history[stop - 1])
        chunks.store(self._ascents, members, ascents)
        self.steps_left[members] = np.where(ascents.converged, 0, steps - stop)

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
        """All the ascents, with each array as (starts, loads, ...)."""
        shape = self._starts.held.shape
        return jax.tree.map(lambda array: array.reshape(shape + array.shape[1:]), self._ascents)

    def _best_of(self, ascents: Ascent) -> Incumbent:
        """The best start at each load, of this round alone."""
        loads = len(self.mu_s)
        winner = (ascents.best_score.argmax(axis=0), np.arange(loads))
        score = np.asarray(ascents.best_score[winner])
        near_best = ascents.previous.score >= score - _NEAR_BEST * self._options.tolerance
        vouches = ascents.converged & (self._starts.held == NONE_HELD) & near_best
        return Incumbent(
            theta=np.asarray(ascents.best_theta[winner]),
            scored_theta=box.interior(np.asarray(ascents.best_theta[winner])),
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
        # converged: at each load that it tries, a later round's first start is that best itself.
        confirmed = new.converged & self._starts.wanted[0]
        return Incumbent(
            theta=np.where(gained[:, None], new.theta, earlier.theta),
            scored_theta=np.where(gained[:, None], new.scored_theta, earlier.scored_theta),
            slope=np.where(gained[:, None], new.slope, earlier.slope),
            score=np.where(gained, new.score, earlier.score),
            converged=np.where(gained, new.converged, earlier.converged | confirmed),
            steps=earlier.steps + new.steps,
            history=np.concatenate([earlier.history, new.history]),
        )
