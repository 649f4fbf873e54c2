"""The task that a worker runs: a span of a grid's positions in, the best at each load out.

Each worker shares its spans between its own CPU and its own GPUs. What it learns of those, and of
its memory, has to last from one span to the next, though the task reaches it as a new copy each
time. So each thread that runs tasks keeps the `_Devices` of the latest search.
"""

from __future__ import annotations

import dataclasses
import functools
import math
import threading
import time
import uuid
from typing import Self

from ccrn_jax.runtime import deadlines, devices, spans
from ccrn_jax.runtime.spans import Best
from ccrn_jax.search.grid.keys import UNSTABLE
from ccrn_jax.search.grid.on_card import CardSearch
from ccrn_jax.search.grid.span_search import Span, SpanSearch
from ccrn_kernels.execution import placement
from ccrn_kernels.execution.memory import fitting_memory
from ccrn_kernels.sharing.card import Roster
from ccrn_kernels.sharing.job import Work
from ccrn_kernels.sharing.team import Team

_LONGEST_SPAN_SECONDS = 4.0  # to make room for a slow card: budgets are checked between spans
_ENDLESS = 10**30  # positions: a larger count might not fit in a float


class SearchAgain(Exception):
    """A card has been found wrong, so the spans that it searched before are in doubt."""


@dataclasses.dataclass
class _Devices:
    """What one thread keeps of a search."""

    search_id: uuid.UUID
    team: Team[Span, Best]
    cpu_chunk: int  # halved if memory runs out


class _Latest(threading.local):
    devices: _Devices | None = None


_latest = _Latest()


@dataclasses.dataclass(frozen=True)
class Task:
    """A `spans.Task`. Use it in a `with` block, at whose end this thread lets go of its GPUs.

    Attributes:
        ends_at: when any time limit is up, by `time.time()`, which other machines have too.
        gives_up_at: the `time.monotonic()` at which to abandon a compiled call in this process.
    """

    search: SpanSearch
    cards: Roster
    ends_at: float = math.inf
    gives_up_at: float = math.inf
    search_id: uuid.UUID = dataclasses.field(default_factory=uuid.uuid4)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        _release_devices()

    def __call__(self, start: int, stop: int, scores_to_beat: list[int]) -> tuple[Best, int]:
        """Searches the positions from `start` to `stop - 1`.

        Returns:
            The best of the span at each load where it beats `scores_to_beat`, and how many
            positions the devices take at once, which is the least span worth a call.

        Raises:
            ArithmeticError: if the operating point of a policy could not be resolved.
            SearchAgain: if earlier results of this task cannot be trusted.
            OutOfTime: at `gives_up_at`.
        """
        with placement.on_host():
            kept = self._devices()
            span = self.search.span(start, stop, scores_to_beat)
            loads = len(scores_to_beat)
            if span.screen is not None and not span.screen.open.any():  # no policy can do better
                return Best([UNSTABLE] * loads, positions=[start] * loads), kept.cpu_chunk

            seconds_left = max(self.ends_at - time.time(), 0)
            shares = kept.team.share(self._work(kept, span, seconds_left))
            best = functools.reduce(spans.merge, (best for _, best in shares))
        if kept.team.is_discredited:
            raise SearchAgain
        solved = min(best.solved or 0, stop - start)  # two devices may have solved the same
        batch = kept.team.least_count(min(seconds_left, _LONGEST_SPAN_SECONDS))
        return best._replace(solved=solved), batch

    def _work(self, kept: _Devices, span: Span, seconds_left: float) -> Work[Span, Best]:
        """The span, as items that are numbered from its start."""

        def piece(places: slice) -> Span:
            return span._replace(start=span.start + places.start, stop=span.start + places.stop)

        def on_cpu(places: slice) -> Best:
            def with_chunk(chunk: int) -> Best:
                search = functools.partial(self.search.on_cpu, piece(places), chunk)
                return deadlines.call_before(self.gives_up_at, search)

            best, kept.cpu_chunk = fitting_memory(with_chunk, kept.cpu_chunk)
            return best

        length = span.stop - span.start
        return Work(
            count=length,
            piece=piece,
            on_cpu=on_cpu,
            cpu_batch=kept.cpu_chunk * devices.mesh().size,
            cpu_longest=length,
            items_after=min(self.search.numbering.count - span.stop, _ENDLESS),
            most_seconds_after=seconds_left,
        )

    def _devices(self) -> _Devices:
        """What this thread has kept of this search, or else a new start."""
        kept = _latest.devices
        if kept is None or kept.search_id != self.search_id:
            _release_devices()
            search = self.search
            suits_cpu = devices.cpu_batch_size(search.footprint(), search.work())
            if self.ends_at < math.inf:
                suits_cpu = min(suits_cpu, search.quick_chunk())
            chunk = search.chunk(suits_cpu)
            kept = _Devices(self.search_id, Team(CardSearch(search), self.cards), chunk)
            _latest.devices = kept
        return kept


def _release_devices() -> None:
    if _latest.devices is not None:
        _latest.devices.team.close()
        _latest.devices = None
