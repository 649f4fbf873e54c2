"""A GPU's part in a grid search: one chunk for each call, with the host's help.

The card's program has no exact method. It marks a policy whose chain is hard, and the host
evaluates that one. The host also evaluates each policy that the card finds to be better than the
best so far, so that every score that is kept is the CPU's.

`keys.py` explains scores, keys and places, and `algorithm_1.py` the screen.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Int

from ccrn_jax.analysis.interface import Throughput
from ccrn_jax.model.policy import Policy
from ccrn_jax.runtime import devices
from ccrn_jax.runtime.spans import Best
from ccrn_jax.search.grid import algorithm_1, keys
from ccrn_jax.search.grid.algorithm_1 import Operands, Sizes
from ccrn_jax.search.grid.keys import UNIT, UNSTABLE
from ccrn_jax.search.grid.numbering import Numbering
from ccrn_jax.search.grid.span_search import Span, SpanSearch, best_of
from ccrn_kernels.execution import placement
from ccrn_kernels.execution.precision import float64
from ccrn_kernels.sharing import job

_HOST_VALUES = 1 << 20  # in the policies and results that the host holds at once
_SOLVES_AN_EVALUATION = 8  # roughly, in a search for the operating point
_CHECK_MARGIN = 1 << 12  # units of score, by which the screen of a check is below the best


@dataclasses.dataclass(frozen=True)
class CardSearch:
    """A `sharing.job.Job` whose items are the positions of a grid."""

    search: SpanSearch

    compile_seconds = 10.0

    @property
    def program(self) -> Hashable:
        search = self.search
        structure = jax.tree.structure((search.system._without_defaults(), search.model))
        return search.numbering, structure, len(search.lambda_p)

    def batch_size(self, memory: int) -> int:
        search = self.search
        chunk = search.chunk(job.batch_that_fits(memory, search.footprint(), search.work()))
        return chunk * devices.mesh().size

    def solve(self, piece: Span, size: int) -> Best:
        best_keys, solved = self._search(piece, size, side_by_side=True)
        best = best_of(piece, best_keys, solved)
        improves = np.greater(best.scores, piece.scores_to_beat)
        if not improves.any():
            return best
        winners = self.search.numbering.policies_at(self.search.system, best.positions)
        scores = np.where(improves, keys.score(self._on_host(winners)), best.scores)
        _require_same_scores(best.scores, scores.tolist())
        return best._replace(scores=scores.tolist())

    def check(self, piece: Span, size: int) -> bool:
        """Each device must find the best of some policies, through a screen that barely passes it.

        Those are the first of the piece, and then the first of the grid. The latter are sure to
        hold a stable one, since they include the policy that admits and relays every packet.
        """
        search = self.search
        work = _SOLVES_AN_EVALUATION * search.model.work(search.system) * len(search.lambda_p)
        on_one_device = min(piece.stop - piece.start, max(size // devices.mesh().size, 1))
        count = len(job.items_to_check(on_one_device, work))
        for start in (piece.start, 0):
            unscreened = Span(start, start + count, piece.scores_to_beat, screen=None)
            host_keys = self._keys_on_host(unscreened, np.arange(count))
            expected = best_of(unscreened, host_keys, solved=count).scores
            just_below = [max(score - _CHECK_MARGIN, UNSTABLE) for score in expected]
            span = search.span(start, start + count, just_below)
            for keys_of_device in self._search(span, size, side_by_side=False)[0]:
                _require_same_scores(keys.decode(keys_of_device).scores, expected)
        return True

    def _search(
        self, span: Span, size: int, side_by_side: bool
    ) -> tuple[Int[np.ndarray, "devices loads"], int]:
        """The highest keys that each device finds in a span, and how many policies they solved.

        The devices divide up to `size` positions `side_by_side`, or else all take the first chunk.
        """
        search = self.search
        mesh = devices.mesh()
        chunk = -(-size // mesh.size)  # rounded up
        stride = chunk if side_by_side else 0
        with float64():
            operands = search.operands(span)
            outcome = step(mesh, search.numbering, search.sizes(chunk), operands, stride)
        best_keys, solved, any_hard = map(np.array, outcome[:3])
        for device in np.flatnonzero(any_hard):  # only then is the long mask fetched
            hard = np.flatnonzero(np.asarray(outcome.is_hard)[device])
            hard_keys = self._keys_on_host(span, device * stride + hard)
            best_keys[device] = np.maximum(best_keys[device], hard_keys.max(axis=0))
        return best_keys, int(solved.sum())

    def _keys_on_host(
        self, span: Span, places: Int[np.ndarray, "policies"]
    ) -> Int[np.ndarray, "parts loads"]:
        """The highest keys of the policies at these places, which are taken in parts."""
        search = self.search
        low, high = search.numbering.split(span.start)
        values = len(search.lambda_p) + 2 * np.prod(search.system.shape)
        parts = -(-len(places) * values // _HOST_VALUES)  # rounded up
        highest = []
        for part in np.array_split(places[:, None], parts):  # (policies, 1), against the loads
            point = self._on_host(search.numbering.decode(search.system, low + part, high))
            highest.append(keys.encode(point, part, active=np.True_).max(axis=0))
        return np.stack(highest)

    def _on_host(self, policy: Policy) -> Throughput:
        search = self.search
        with placement.on_host():
            point = search.model.evaluate(search.system, policy, search.lambda_p)
        return Throughput(point.stable, point.mu_s)


class Outcome(NamedTuple):
    """What each device found in its chunk."""

    keys: Int[Array, "devices loads"]  # of the best policy at each load, hard ones apart
    solved: Int[Array, "devices"]  # how many policies were evaluated in full
    any_hard: Bool[Array, "devices"]
    is_hard: Bool[Array, "devices chunk"]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def step(
    mesh: devices.Mesh, numbering: Numbering, sizes: Sizes, operands: Operands, stride: int
) -> Outcome:
    """The card's compiled program: a chunk on each device, which begin `stride` places apart.

    Call it inside `placement.on_card`.
    """

    def search_share(operands: Operands, stride: Int[Array, ""]) -> Outcome:
        first_place = devices.index() * stride
        found = algorithm_1.search_chunk(numbering, sizes, operands, first_place)
        return Outcome(
            keys=found.keys[None],
            solved=found.is_solved.sum(keepdims=True),
            any_hard=found.is_unresolved.any(keepdims=True),
            is_hard=found.is_unresolved[None],
        )

    return devices.on_each(mesh, search_share, shared=(operands, stride))


def _require_same_scores(of_card: list[int], of_host: list[int]) -> None:
    """Raises `Disagreement` unless they stand for the same μs. An unstable one counts as -1."""
    scores = np.array([of_card, of_host])
    card_mu_s, host_mu_s = np.where(scores == UNSTABLE, -1.0, scores * UNIT)
    job.require_agreement(card_mu_s, host_mu_s, slack=UNIT)
