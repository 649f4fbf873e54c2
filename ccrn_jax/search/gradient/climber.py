"""Runs the compiled programs of `ascent.py` on ascents that are held in NumPy.

An ascent is one start at one load. Between calls it belongs to no device, so the CPU or any GPU may
take its next steps. A program is compiled for one size of batch, so a short batch is padded.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Hashable
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ccrn_jax.analysis.interface import HasPlainGradients, Model, PerLoad
from ccrn_jax.model.tabulated import Tabulated, entries
from ccrn_jax.runtime import deadlines, devices
from ccrn_jax.search import evaluations
from ccrn_jax.search.gradient import ascent, uncompiled
from ccrn_jax.search.gradient.ascent import Advanced
from ccrn_jax.search.gradient.state import NONE_HELD, Ascent, Operands, Options
from ccrn_kernels.execution import chunks, placement
from ccrn_kernels.execution.cores import cores
from ccrn_kernels.execution.precision import in_float64
from ccrn_kernels.sharing import job

# Roughly what one step of one ascent costs, by which batches are sized.
_SOLVES_PER_STEP = 4
_VALUES_PER_STATE = 80  # beside those of an evaluation

_MOST_HARD_AT_ONCE = 64  # the host's batch for what a card leaves to it
_SLOPE_TOLERANCE = 1e-7  # between a card's gradient and the host's, as a share of its largest entry


class Piece(NamedTuple):
    """Some ascents, and how far to take them."""

    ascents: Ascent
    load: Int[np.ndarray, "ascents"]  # an index into λp
    step_limit: int


@dataclasses.dataclass(frozen=True, eq=False)
class Climber:
    """Takes the steps of one search. It is a `sharing.job.Job` whose items are ascents.

    Attributes:
        most_ascents: in any round.
        cpu_batch: how many ascents the CPU takes at once.
        gives_up_at: the `time.monotonic()` at which a call on the CPU raises `OutOfTime`.
        compiles: whether to use those programs, or else `uncompiled.py`, which is for the CPU only.
    """

    system: Tabulated
    model: Model
    lambda_p: PerLoad
    options: Options
    most_ascents: int
    cpu_batch: int
    gives_up_at: float = math.inf
    compiles: bool = True

    compile_seconds = 30.0

    def begin(
        self,
        theta: Float[np.ndarray, "ascents parameters"],
        held: Int[np.ndarray, "ascents"],
        skipped: Bool[np.ndarray, "ascents"],
    ) -> Ascent:
        """Ascents that have taken no step: see `state.initial`."""
        if not self.compiles:
            return uncompiled.begin(self.options, theta, held, skipped)
        program = functools.partial(ascent.begin, self.options.settings, self.options.learning_rate)

        def begin_batch(rows: slice) -> Ascent:
            batch, _ = chunks.padded(chunks.take((theta, held, skipped), rows), self.cpu_batch)
            return deadlines.call_before(self.gives_up_at, lambda: in_float64(program, *batch))

        with placement.on_host():
            return chunks.join_chunks(begin_batch, count=len(held), size=self.cpu_batch, threads=1)

    def on_host(self, piece: Piece, size: int) -> Advanced:
        """The ascents after their steps on the CPU, which takes `size` of them at once."""

        def advance(piece: Piece) -> Advanced:
            return deadlines.call_before(self.gives_up_at, lambda: self._advance(piece, size))

        def advance_batch(rows: slice) -> Advanced:
            return advance(_some_of(piece, rows))

        with placement.on_host():
            if len(piece.load) <= size:
                return advance(piece)
            return chunks.join_chunks(advance_batch, count=len(piece.load), size=size, threads=1)

    def _advance(self, piece: Piece, size: int) -> Advanced:
        """One call, on the devices in use, for at most `size` ascents."""
        if not self.compiles:
            model = cast(HasPlainGradients, self.model)
            loads = self.lambda_p[piece.load]
            return uncompiled.advance(
                self.system, model, self.options, loads, piece.ascents, piece.step_limit
            )
        mesh = devices.mesh()
        count = len(piece.load)
        size = mesh.size * -(-size // mesh.size)  # rounded up to equal shares

        ascents, load, step_limit = piece if count == size else _padded(piece, size)
        operands = Operands(
            system=self.system._without_defaults(),
            model=self.model,
            learning_rate=self.options.learning_rate,
            tolerance=self.options.tolerance,
            step_limit=step_limit,
        )
        program = functools.partial(ascent.advance, mesh, self.options.settings)
        advanced = in_float64(program, operands, self.lambda_p[load], ascents)
        return advanced if count == size else chunks.take(advanced, slice(count))

    # The card's side.

    @property
    def program(self) -> Hashable:
        structure = jax.tree.structure((self.system._without_defaults(), self.model))
        return structure, self.options.settings.family

    def batch_size(self, memory: int) -> int:
        footprint = _footprint(self.system, self.model)
        on_each = job.batch_that_fits(memory, footprint, _work(self.system, self.model))
        return min(on_each * devices.mesh().size, self.most_ascents)

    def solve(self, piece: Piece, size: int) -> Advanced:
        advanced = self._advance(piece, size)
        hard = np.flatnonzero(advanced.is_hard)
        if len(hard):
            chunks.store(advanced, hard, self._few_on_host(_some_of(piece, hard)))
        return advanced

    def check(self, piece: Piece, size: int) -> bool:
        """The card must find the host's scores and gradients, at random points.

        The ascents' own points would not do. They close in on a kink or a constraint, where
        rounding decides which gradient is found.
        """
        theta = np.random.default_rng(0).uniform(0.1, 0.9, piece.ascents.theta.shape)
        count = len(theta)
        ascents = self.begin(theta, np.full(count, NONE_HELD), skipped=np.zeros(count, bool))
        first_step = Piece(ascents, piece.load, step_limit=1)
        advanced = self._advance(first_step, size)

        resolved = np.flatnonzero(~advanced.is_hard)
        sample = resolved[job.items_to_check(len(resolved), _work(self.system, self.model))]
        if len(sample):
            of_card = chunks.take(advanced.ascents.previous, sample)
            of_host = self._few_on_host(_some_of(first_step, sample)).ascents.previous
            steepest = np.abs(of_host.plane.slope).max(axis=1, keepdims=True)
            slack = _SLOPE_TOLERANCE * steepest
            job.require_agreement(of_card.score, of_host.score)
            job.require_agreement(of_card.plane.slope, of_host.plane.slope, slack)
        return len(sample) > 0

    def _few_on_host(self, piece: Piece) -> Advanced:
        return self.on_host(piece, min(self.cpu_batch, _MOST_HARD_AT_ONCE))


def cpu_batch(system: Tabulated, model: Model, ascents: int, has_time_limit: bool) -> int:
    """How many ascents the CPU takes at once: all of them, if memory and time allow."""
    fitting = devices.cpu_batch_size(_footprint(system, model), _work(system, model), cached=False)
    if has_time_limit:
        fitting = min(fitting, evaluations.at_once(system, model, cost=_SOLVES_PER_STEP))
    return min(max(fitting, cores()) * devices.mesh().size, ascents)


def _footprint(system: Tabulated, model: Model) -> int:
    """Roughly the float64 values that one ascent holds on the device in use."""
    return model.footprint(system) + _VALUES_PER_STATE * entries(system)


def _work(system: Tabulated, model: Model) -> int:
    """Roughly the multiply-adds of one step of one ascent."""
    return _SOLVES_PER_STEP * model.work(system)


def _padded(piece: Piece, size: int) -> Piece:
    """With copies of its last ascent up to `size`. They count as converged, and so take no step."""
    count = len(piece.load)
    padded = _some_of(piece, np.minimum(np.arange(size), count - 1))
    converged = padded.ascents.converged | (np.arange(size) >= count)
    return padded._replace(ascents=padded.ascents._replace(converged=converged))


def _some_of(piece: Piece, rows: slice | Int[np.ndarray, "some"]) -> Piece:
    return Piece(chunks.take(piece.ascents, rows), piece.load[rows], piece.step_limit)
