"""A GPU's part in a grid search: one chunk for each call, with the host's help.

The card's program has no exact method. It marks a policy whose chain is hard, and the host
evaluates that one. The host also evaluates each policy that the card finds to be better than the
best so far, so that every score that is kept is the CPU's.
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
        best = self._search(piece, size)
        improves = np.greater(best.scores, piece.scores_to_beat)
        if not improves.any():
            return best
        winners = self.search.numbering.policies_at(self.search.system, best.positions)
        scores = np.where(improves, keys.score(self._on_host(winners)), best.scores)
        _require_same_scores(best.scores, scores.tolist())
        return best._replace(scores=scores.tolist())

    def check(self, piece: Span, size: int) -> None:
        """The card must find the best of some policies, through a screen that barely passes it.

        Those are the first of the piece, and then the first of the grid. The latter are sure to
        hold a stable one, since they include the policy that admits and relays every packet.
        """
        search = self.search
        work = _SOLVES_AN_EVALUATION * search.model.work(search.system) * len(search.lambda_p)
        count = len(job.items_to_check(piece.stop - piece.start, work))
        for start in (piece.start, 0):
            unscreened = Span(start, start + count, piece.scores_to_beat, screen=None)
            host_keys = self._keys_on_host(unscreened, np.arange(count))
            expected = best_of(unscreened, host_keys, solved=count).scores
            just_below = [max(score - _CHECK_MARGIN, UNSTABLE) for score in expected]
            found = self._search(search.span(start, start + count, just_below), size)
            _require_same_scores(found.scores, expected)

    def _search(self, span: Span, size: int) -> Best:
        """The best of a span of at most `size` positions, as the card scores it."""
        search = self.search
        mesh = devices.mesh()
        sizes = search.sizes(chunk=-(-size // mesh.size))  # rounded up
        with float64():
            outcome = step(mesh, search.numbering, sizes, search.operands(span))
        best_keys, solved, any_hard = jax.device_get(outcome[:3])
        if any_hard.any():  # only then is the long mask fetched
            hard_keys = self._keys_on_host(span, np.flatnonzero(outcome.is_hard))
            best_keys = np.concatenate([best_keys, hard_keys])
        return best_of(span, best_keys, solved=int(solved.sum()))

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
    is_hard: Bool[Array, "places"]


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def step(mesh: devices.Mesh, numbering: Numbering, sizes: Sizes, operands: Operands) -> Outcome:
    """The card's compiled program: one chunk on each device. Call it inside `placement.on_card`."""

    def search_share(operands: Operands) -> Outcome:
        first_place = devices.index() * sizes.chunk
        found = algorithm_1.search_chunk(numbering, sizes, operands, first_place)
        return Outcome(
            keys=found.keys[None],
            solved=found.is_solved.sum(keepdims=True),
            any_hard=found.is_unresolved.any(keepdims=True),
            is_hard=found.is_unresolved,
        )

    return devices.on_each(mesh, search_share, shared=(operands,))


def _require_same_scores(of_card: list[int], of_host: list[int]) -> None:
    """Raises `Disagreement` unless they stand for the same μs. An unstable one counts as -1."""
    scores = np.array([of_card, of_host])
    card_mu_s, host_mu_s = np.where(scores == UNSTABLE, -1.0, scores * UNIT)
    job.require_agreement(card_mu_s, host_mu_s, slack=UNIT)
