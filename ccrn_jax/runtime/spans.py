"""The one loop of a long search: hand out spans of positions, and merge their results in order.

All that is done is then the positions below one number, which keeps a checkpoint small. And a span
is only ever told of better policies that come before it, so ties fall the same way anywhere.
"""

import collections
import contextlib
import functools
import time
from collections.abc import Callable
from typing import NamedTuple

from ccrn_jax.runtime.pools import Pool

_GROWTH = 4  # early spans are short, so that the next can be screened against their best
_SPAN_SECONDS = 0.5
_SAVE_SECONDS = 3.0


class Best(NamedTuple):
    scores: list[int]  # for each load
    positions: list[int]
    solved: int | None = 0  # positions that it took a full evaluation to rank, if that is known


class State(NamedTuple):
    done: int
    best: Best


class Lengths(NamedTuple):
    total: int
    block: int  # no span crosses a multiple of this
    first: int  # the length of the first ones
    longest: int


# From a start, a stop and the scores to beat: the best there, and the least span worth a call.
Task = Callable[[int, int, list[int]], tuple[Best, int]]


def run(
    task: Task,
    lengths: Lengths,
    state: State,
    pool: contextlib.AbstractContextManager[Pool],
    report: Callable[[State], None],
    satisfied: Callable[[State], bool],
    save: Callable[[State], None] | None,
) -> State:
    """Searches from `state` until the end, or until it is `satisfied` after a span or in a wait."""
    if state.done == lengths.total:
        return state
    pending: collections.deque = collections.deque()
    issued, length, saved = state.done, lengths.first, time.monotonic()
    with pool as workers:
        try:
            while True:
                while issued < lengths.total and len(pending) < workers.capacity():
                    room = lengths.block - issued % lengths.block
                    span = min(length, lengths.total - issued, room)
                    arguments = task, issued, issued + span, state.best.scores
                    pending.append((span, workers.submit(_timed, *arguments)))
                    issued += span

                span, wait = pending.popleft()
                if (outcome := wait(functools.partial(satisfied, state))) is None:
                    return state
                found, least, seconds = outcome
                state = State(state.done + span, _merge(state.best, found))
                timely = max(least, int(span * _SPAN_SECONDS / seconds) // least * least)
                length = min(timely, _GROWTH * state.done, lengths.longest)

                report(state)
                if satisfied(state) or state.done == lengths.total:
                    return state
                if save and time.monotonic() > saved + _SAVE_SECONDS:
                    save(state)
                    saved = time.monotonic()
        finally:
            if save:
                save(state)


def _timed(task: Task, start: int, stop: int, scores: list[int]) -> tuple[Best, int, float]:
    began = time.perf_counter()
    return *task(start, stop, scores), time.perf_counter() - began


def _merge(earlier: Best, later: Best) -> Best:
    pairs = zip(zip(*earlier[:2], strict=True), zip(*later[:2], strict=True), strict=True)
    scores, positions = zip(*(new if new[0] > old[0] else old for old, new in pairs), strict=True)
    solved = None if earlier.solved is None else earlier.solved + (later.solved or 0)
    return Best(list(scores), list(positions), solved)
