"""The task that a worker runs: a span of a grid's positions in, the best at each load out.

This is the host's side of `algorithm_1.py`. It prepares the screen, sizes the chunks, calls the
compiled program, and reads the winners out of their keys.
"""

from __future__ import annotations

import dataclasses
import functools

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ccrn_jax.analysis.interface import GridScreen, HasScreen, Model, PerLoad
from ccrn_jax.model.system import System
from ccrn_jax.runtime import devices
from ccrn_jax.runtime.spans import Best
from ccrn_jax.search.grid import algorithm_1, keys
from ccrn_jax.search.grid.algorithm_1 import Found, Sizes, Span
from ccrn_jax.search.grid.keys import UNIT, UNSTABLE
from ccrn_jax.search.grid.numbering import Numbering, SplitPosition
from ccrn_kernels.execution import placement
from ccrn_kernels.execution.precision import float64
from ccrn_kernels.primitive import backend

_CHUNK_PER_PACKED_BATCH = 32  # few policies survive the screen, so their batches are this small
_LEAST_PACKED_BATCH = 64


@dataclasses.dataclass(frozen=True, eq=False)
class SpanSearch:
    """All that a worker needs to search any span of a grid. It is a `spans.Task`."""

    system: System
    model: Model
    numbering: Numbering
    lambda_p: PerLoad
    chunk_size: int | None  # None for one that suits the device

    def __call__(self, start: int, stop: int, scores_to_beat: list[int]) -> tuple[Best, int]:
        """Searches the positions from `start` to `stop - 1`.

        Returns:
            The best of the span at each load where it beats `scores_to_beat`, and how many
            positions the devices take at once, which is the least span worth a call.

        Raises:
            ArithmeticError: if the operating point of a policy could not be resolved.
        """
        work_per_policy = work(self.system, self.model, len(scores_to_beat))
        with placement.on_cpu_unless_large(self.numbering.count, work_per_policy):
            return self._search(start, stop, scores_to_beat)

    def sizes(self, chunk: int, gpu: bool) -> Sizes:
        """The shapes of the compiled program for chunks of so many policies."""
        pairs_in_chunk = chunk * len(self.lambda_p)
        least = min(pairs_in_chunk, _LEAST_PACKED_BATCH)
        return Sizes(chunk, packed=max(chunk // _CHUNK_PER_PACKED_BATCH, least), gpu=gpu)

    def _search(self, start: int, stop: int, scores_to_beat: list[int]) -> tuple[Best, int]:
        """`__call__`, once the devices have been chosen."""
        screen = _screen(self.model, self.system, tuple(self.lambda_p), tuple(scores_to_beat))
        chunk = self.chunk_size or self._default_chunk()
        if screen is not None and not screen.open.any():  # no policy at all can do better
            loads = len(scores_to_beat)
            return Best(scores=[UNSTABLE] * loads, positions=[start] * loads, solved=0), chunk

        with float64():
            run = functools.partial(self._run, start, stop, screen)
            found, chunk = devices.fitting_memory(run, chunk)
        keys_by_device = np.asarray(found.keys)
        winners = keys.decode(keys_by_device.max(axis=0))
        if keys.UNRESOLVED in winners.scores:
            raise ArithmeticError(f"an operating point on {self.system} could not be resolved")
        positions = [start + place for place in winners.places]
        best = Best(winners.scores, positions, solved=int(found.solved.sum()))
        return best, chunk * len(keys_by_device)

    def _run(self, start: int, stop: int, screen: GridScreen | None, chunk: int) -> Found:
        """What each device finds, fetched to the host so that any lack of memory shows here."""
        sizes = self.sizes(chunk, backend.uses_gpu_forms())
        system = self.system._without_defaults()
        low, high = self.numbering.split(start)
        operands = (system, self.model, self.lambda_p, low, high, stop - start, screen)
        return jax.device_get(step(devices.mesh(), self.numbering, sizes, *operands))

    def _default_chunk(self) -> int:
        """As many policies as suit the device, unless a smaller power of two holds the grid."""
        loads = len(self.lambda_p)
        values = _solves(self.model, loads) * self.model.footprint(self.system) + loads
        suits_device = devices.batch_size(values, work(self.system, self.model, loads))
        holds_grid = 1 << (self.numbering.count - 1).bit_length()
        return min(suits_device, holds_grid)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def step(
    mesh: devices.Mesh,
    numbering: Numbering,
    sizes: Sizes,
    system: System,
    model: Model,
    lambda_p: Float[Array, "loads"],
    low: Float[Array, ""],
    high: Float[Array, "digits"],
    length: Int[Array, ""],
    screen: GridScreen | None,
) -> Found:
    """The compiled program: what each device finds in `length` positions from (`low`, `high`)."""
    span = Span(SplitPosition(low, high), length)
    search = functools.partial(algorithm_1.search_span, numbering, sizes)
    return devices.on_each(mesh, search, shared=(system, model, lambda_p, span, screen))


def work(system: System, model: Model, loads: int) -> int:
    """Roughly the multiply-adds that one policy takes, at all the loads."""
    return model.work(system) * _solves(model, loads)


def _solves(model: Model, loads: int) -> int:
    """The solves that every policy takes: those of the screen, or else one at each load."""
    return model.screen_solves(loads) if isinstance(model, HasScreen) else loads


@functools.lru_cache(maxsize=1)  # the best so far seldom changes between spans
def _screen(
    model: Model, system: System, lambda_p: tuple[float, ...], scores_to_beat: tuple[int, ...]
) -> GridScreen | None:
    """The screen that passes every policy that may score higher, if the model has one."""
    if not isinstance(model, HasScreen):
        return None
    needed_mu_s = (np.array(scores_to_beat) + 0.5) * UNIT  # where μs rounds up to the next score
    return model.screen(system, np.array(lambda_p), needed_mu_s)
