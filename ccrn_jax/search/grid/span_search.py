"""The search of a span of a grid's positions on the CPU, and what a GPU's has in common with it.

This is the host's side of `algorithm_1.py`. It prepares the screen, sizes the chunks, calls the
compiled program, and reads the winners out of their keys.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Int

from ccrn_jax.analysis.interface import GridScreen, HasScreen, Model, PerLoad
from ccrn_jax.model.tabulated import Tabulated
from ccrn_jax.runtime import devices
from ccrn_jax.runtime.spans import Best
from ccrn_jax.search import evaluations
from ccrn_jax.search.grid import algorithm_1, keys
from ccrn_jax.search.grid.algorithm_1 import Operands, Sizes
from ccrn_jax.search.grid.keys import UNIT, UNSTABLE
from ccrn_jax.search.grid.numbering import Numbering
from ccrn_kernels.execution import chunks, placement
from ccrn_kernels.execution.precision import in_float64
from ccrn_kernels.primitive import backend

_CHUNK_PER_PACKED_BATCH = 32  # few policies survive the screen, so their batches are this small
_LEAST_PACKED_BATCH = 64


class Span(NamedTuple):
    """The positions from `start` to `stop - 1`, all in one block of the grid's numbering."""

    start: int
    stop: int
    scores_to_beat: list[int]  # at each load
    screen: GridScreen | None  # which passes every policy that may beat them


@dataclasses.dataclass(frozen=True, eq=False)
class SpanSearch:
    """All that is needed to search any span of one grid."""

    system: Tabulated
    model: Model
    numbering: Numbering
    lambda_p: PerLoad
    chunk_size: int | None  # None for one that suits the device

    def span(self, start: int, stop: int, scores_to_beat: list[int]) -> Span:
        """These positions, with their screen if the model has one."""
        screen = _screen(self.model, self.system, tuple(self.lambda_p), tuple(scores_to_beat))
        return Span(start, stop, scores_to_beat, screen)

    def on_cpu(self, span: Span, chunk: int) -> Best:
        """The best of the span, at each load where that beats its scores.

        Raises:
            ArithmeticError: if the operating point of a policy could not be resolved.
        """
        program = functools.partial(step, devices.mesh(), self.numbering, self.sizes(chunk))
        totals = in_float64(program, self.operands(span))
        if totals.unresolved.any():
            raise ArithmeticError(f"an operating point on {self.system} could not be resolved")
        return best_of(span, totals.keys, solved=int(totals.solved.sum()))

    def operands(self, span: Span) -> Operands:
        start = self.numbering.split(span.start)
        system = self.system._without_defaults()
        length = span.stop - span.start
        return Operands(system, self.model, self.lambda_p, start, length, span.screen)

    def sizes(self, chunk: int) -> Sizes:
        """The shapes of the compiled program for chunks of so many policies."""
        pairs_in_chunk = chunk * len(self.lambda_p)
        least = min(pairs_in_chunk, _LEAST_PACKED_BATCH)
        packed = max(chunk // _CHUNK_PER_PACKED_BATCH, least)
        return Sizes(chunk, packed, gpu=backend.uses_gpu_forms())

    def chunk(self, suits_device: int) -> int:
        """The user's size of chunk, or else this one, unless a smaller one holds the whole grid."""
        holds_grid = chunks.next_power_of(2, min(self.numbering.count, suits_device))
        return self.chunk_size or holds_grid

    def quick_chunk(self) -> int:
        """A size of chunk that is soon done even if no policy is screened out."""
        pairs = evaluations.at_once(self.system, self.model)
        return chunks.previous_power_of_two(max(pairs // len(self.lambda_p), 1))

    def footprint(self) -> int:
        """Roughly the float64 values that one policy holds on the device in use."""
        loads = len(self.lambda_p)
        return _solves(self.model, loads) * self.model.footprint(self.system) + loads

    def work(self) -> int:
        return work(self.system, self.model, len(self.lambda_p))


class Totals(NamedTuple):
    """The outcome of the chunks that each device has searched."""

    keys: Int[Array, "*devices loads"]  # of the best policy at each load
    solved: Int[Array, "*devices"]  # how many policies were evaluated in full
    unresolved: Int[Array, "*devices"]  # and how many of those gave NaN


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def step(mesh: devices.Mesh, numbering: Numbering, sizes: Sizes, operands: Operands) -> Totals:
    """The CPU's compiled program: a whole span, whose chunks the devices take in turn."""

    def search_share(operands: Operands) -> Totals:
        first_place = devices.index() * sizes.chunk
        stride = devices.count() * sizes.chunk

        def add_chunk(index: Int[Array, ""], totals: Totals) -> Totals:
            place = first_place + index * stride
            found = algorithm_1.search_chunk(numbering, sizes, operands, place)
            return Totals(
                keys=jnp.maximum(totals.keys, found.keys),
                solved=totals.solved + found.is_solved.sum(),
                unresolved=totals.unresolved + found.is_unresolved.sum(),
            )

        count = -(
            (first_place - operands.length) // stride
        )  # (length - first) / stride, rounded up
        no_keys = jnp.full(len(operands.lambda_p), UNSTABLE, jnp.int64)
        totals = lax.fori_loop(0, count, add_chunk, Totals(no_keys, jnp.int64(0), jnp.int64(0)))
        return jax.tree.map(lambda total: total[None], totals)  # the axis that joins the devices

    return devices.on_each(mesh, search_share, shared=(operands,))


def best_of(span: Span, keys_by_row: Int[np.ndarray | Array, "rows loads"], solved: int) -> Best:
    """The winner at each load, out of several keys of policies of this span."""
    winners = keys.decode(np.max(keys_by_row, axis=0))
    return Best(winners.scores, [span.start + place for place in winners.places], solved)


def work(system: Tabulated, model: Model, loads: int) -> int:
    """Roughly the multiply-adds that one policy takes, at all the loads."""
    return model.work(system) * _solves(model, loads)


def _solves(model: Model, loads: int) -> int:
    """The solves that every policy takes: those of the screen, or else one at each load."""
    return model.screen_solves(loads) if isinstance(model, HasScreen) else loads


@functools.lru_cache(maxsize=1)  # the best so far seldom changes between spans
def _screen(
    model: Model, system: Tabulated, lambda_p: tuple[float, ...], scores_to_beat: tuple[int, ...]
) -> GridScreen | None:
    """The screen that passes every policy that may score higher, if the model has one."""
    if not isinstance(model, HasScreen):
        return None
    needed_mu_s = (np.array(scores_to_beat) + 0.5) * UNIT  # where μs rounds up to the next score
    with placement.on_host():
        return model.screen(system, np.array(lambda_p), needed_mu_s)
