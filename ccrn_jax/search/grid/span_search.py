"""The compiled step of a grid search: a span of positions in, the best at each load out."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ccrn_jax.analysis.interface import HasScreen, Model
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy
from ccrn_jax.runtime import devices
from ccrn_jax.runtime.spans import Best
from ccrn_jax.search.grid.numbering import Numbering
from ccrn_kernels.execution import placement
from ccrn_kernels.execution.precision import float64
from ccrn_kernels.primitive import backend

# Policies are ranked by μs in these units, and ties go to the lowest position. Rounding differs
# between machines and batch sizes, and must not decide between policies that are equally good.
UNIT = 2.0**-36
UNSTABLE = -1
# A score and a place in the span share one integer, so that a maximum ranks by both.
LONGEST_SPAN = 1 << 25
_FAILED = 1 << 37  # the score of a policy whose operating point could not be resolved
_SURVIVOR_SHARE = 32  # one round evaluates in full at most this fraction of a chunk


class Found(NamedTuple):
    keys: Array  # the best at each load
    solved: Array  # how many policies were evaluated in full


class Sizes(NamedTuple):
    chunk: int  # policies screened at once
    slots: int  # pairs of a policy and a load evaluated at once
    gpu: bool


@dataclasses.dataclass(frozen=True, eq=False)
class SpanSearch:
    """All that a worker needs to search any span of a grid."""

    net: Network
    model: Model
    numbering: Numbering
    lambda_p: np.ndarray
    chunk_size: int | None

    def __call__(self, start: int, stop: int, scores: list[int]) -> tuple[Best, int]:
        """The best of the span wherever it beats `scores`, and the least span worth a call."""
        each = work(self.net, self.model, len(scores))
        with placement.on_cpu_unless_large(self.numbering.count, each):
            return self._best(start, stop, scores)

    def sizes(self, chunk: int, gpu: bool) -> Sizes:
        loads = len(self.lambda_p)
        return Sizes(chunk, max(chunk // _SURVIVOR_SHARE, min(chunk * loads, 64)), gpu)

    def _best(self, start: int, stop: int, scores: list[int]) -> tuple[Best, int]:
        screen = _plan(self.model, self.net, tuple(self.lambda_p), tuple(scores))
        chunk = self.chunk_size or self._chunk()
        if screen is not None and not screen.open.any():
            return Best([UNSTABLE] * len(scores), [start] * len(scores), 0), chunk
        with float64():
            span = *self.numbering.split(start), stop - start, screen
            (keys, solved), chunk = devices.fitting_memory(
                functools.partial(self._run, span), chunk
            )
        found, place = np.divmod(keys.max(0), LONGEST_SPAN)
        if (found == _FAILED).any():
            raise ArithmeticError(f"an operating point on {self.net} could not be resolved")
        positions = [start + LONGEST_SPAN - 1 - place for place in place.tolist()]
        return Best(found.tolist(), positions, int(solved.sum())), chunk * len(keys)

    def _run(self, span: tuple, chunk: int) -> tuple[np.ndarray, np.ndarray]:
        fixed = devices.mesh(), self.numbering, self.sizes(chunk, backend.uses_gpu_forms())
        return jax.device_get(
            step(*fixed, self.net._without_defaults(), self.model, self.lambda_p, *span)
        )

    def _chunk(self) -> int:
        loads = len(self.lambda_p)
        values = _solves(self.model, loads) * self.model.footprint(self.net) + loads
        whole_grid = 1 << (self.numbering.count - 1).bit_length()
        return min(devices.batch_size(values, work(self.net, self.model, loads)), whole_grid)


def work(net: Network, model: Model, loads: int) -> int:
    """Roughly the multiply-adds that one policy takes."""
    return model.work(net) * _solves(model, loads)


def _solves(model: Model, loads: int) -> int:
    return model.screen_solves(loads) if isinstance(model, HasScreen) else loads


@functools.lru_cache(maxsize=1)  # the best so far seldom changes between spans
def _plan(model: Model, net: Network, lambda_p: tuple, scores: tuple) -> Any:
    if not isinstance(model, HasScreen):
        return None
    return model.screen(net, np.array(lambda_p), (np.array(scores) + 0.5) * UNIT)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def step(mesh: devices.Mesh, numbering: Numbering, sizes: Sizes, *arguments: object) -> Found:
    """What each device finds, on the first axis."""
    search = functools.partial(_search, numbering, sizes)
    return devices.on_each(mesh, search, shared=arguments)


def _search(
    numbering: Numbering,
    sizes: Sizes,
    net: Network,
    model: Model,
    lambda_p: Array,
    low: Array,
    high: Array,
    length: Array,
    screen: Any,
) -> Found:
    """This device's chunks of the span: every `stride` places, from `first`."""
    first, stride = devices.index() * sizes.chunk, devices.count() * sizes.chunk
    loads = len(lambda_p)

    def evaluate(policy: Policy, place: Array, load: Array, active: Array) -> tuple[Array, Array]:
        """The key of each policy at its load, and whether the screen let it through."""
        if screen is not None:
            active = screen.in_window(net, policy, load, lambda_p, active)
        point = model.constrain(model.analysis(net, policy, lambda_p[load], active))
        score = jnp.where(jnp.isnan(point.mu_s), _FAILED, jnp.round(point.mu_s / UNIT))
        key = score.astype(jnp.int64) * LONGEST_SPAN + (LONGEST_SPAN - 1 - place)
        return jnp.where(active & point.stable, key, UNSTABLE), active

    def chunk(index: Array, best: Found) -> Found:
        start = first + index * stride
        place = start + jnp.arange(sizes.chunk)
        policy = numbering.decode(net, low + place, high, sizes.gpu)
        waiting = (place < length)[None]
        if screen is not None:
            waiting = screen.survivors(net, policy, lambda_p, waiting[0])
        # A CPU skips a masked policy, so with one load it gains nothing by packing the others.
        if screen is None or (loads == 1 and not sizes.gpu):
            keys, solved = evaluate(policy, place, jnp.arange(loads)[:, None], waiting)
            return Found(jnp.maximum(best.keys, keys.max(1)), best.solved + solved.any(0).sum())

        counts = waiting.sum(0, dtype=jnp.int32)
        total = counts.sum(dtype=jnp.int32)
        before = lax.cond(total > 0, lambda: jnp.cumsum(counts) - counts, lambda: counts)

        def one_round(number: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            rank = number * sizes.slots + jnp.arange(sizes.slots, dtype=jnp.int32)
            load, offset = _nonzero_at(waiting, before, jnp.minimum(rank, total - 1))
            some = numbering.decode(net, low + start + offset, high, sizes.gpu)
            keys, solved = evaluate(some, start + offset, load, rank < total)
            return found[0].at[load].max(keys), found[1].at[offset].max(solved)

        rounds, none = -(-total // sizes.slots), jnp.zeros(sizes.chunk, bool)
        with jax.named_scope("each_survivors"):
            keys, solved = lax.fori_loop(jnp.int32(0), rounds, one_round, (best.keys, none))
        return Found(keys, best.solved + solved.sum())

    nothing = Found(jnp.full(len(lambda_p), UNSTABLE, jnp.int64), jnp.int64(0))
    with jax.named_scope("each_chunk"):
        best = lax.fori_loop(0, -((first - length) // stride), chunk, nothing)
    return Found(best.keys[None], best.solved[None])


def _nonzero_at(flags: Array, before: Array, rank: Array) -> tuple[Array, Array]:
    """The row and column of each rank among the true flags, given the count before each column.

    `jnp.nonzero` would take several times as long as the solves.
    """
    column = jnp.searchsorted(before, rank, side="right") - 1
    row = (jnp.cumsum(flags[:, column], 0, dtype=jnp.int32) <= rank - before[column]).sum(0)
    return row, column
