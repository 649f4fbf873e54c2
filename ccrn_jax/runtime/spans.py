"""The one loop of a long search: hand out spans of positions, and merge their results in order.

The candidates are numbered from 0. A position is one such number, and a span is a run of them. At
each load a candidate has a score, an integer, and the search is for the highest.

Since results are merged in order, all that is done is the positions below one number, which keeps
a checkpoint small. And a span is only ever told of scores that come before it, so a tie goes to the
first position wherever the spans run.
"""

import collections
import contextlib
import functools
import time
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ccrn_jax.runtime.deadlines import OutOfTime
from ccrn_jax.runtime.tasks import Pool, Wait
from ccrn_kernels.sharing import tally

# A span is at most this many times all that is done. So early spans are short, and later ones can
# skip the candidates that cannot beat their best.
_GROWTH = 4
_SPAN_SECONDS = 0.5  # what a span should take
_SAVE_SECONDS = 3.0  # between two saves


class Best(NamedTuple):
    """The winners among some positions."""

    scores: list[int]  # the highest at each load
    positions: list[int]  # the first that has that score, at each load
    solved: int | None = 0  # positions that it took a full evaluation to rank, if that is known


class State(NamedTuple):
    """How far a search has come."""

    done: int  # every position below this has been searched
    best: Best


class Lengths(NamedTuple):
    """The size of a search and the limits on its spans, all in positions."""

    total: int
    block: int  # no span crosses a multiple of this
    first: int  # the length of a span until one has been timed
    longest: int


# `task(start, stop, scores_to_beat)` searches the positions from `start` to `stop - 1`. It returns
# their best, and its batch: the positions that it takes at once, so the least span worth a call.
Task: TypeAlias = Callable[[int, int, list[int]], tuple[Best, int]]


class _Outcome(NamedTuple):
    """What a `Task` returned, and the time that it took."""

    best: Best
    batch: int
    seconds: float
    by_device: dict[str, int]  # the positions that each of the worker's devices searched


class _Pending(NamedTuple):
    """A span that has been handed out, and is not yet merged."""

    length: int
    wait: Wait[_Outcome]


def run(
    task: Task,
    lengths: Lengths,
    state: State,
    pool: contextlib.AbstractContextManager[Pool],
    report: Callable[[State], None],
    satisfied: Callable[[State], bool],
    save: Callable[[State], None] | None,
) -> State:
    """Searches the positions that are left, and returns the last state that it reached.

    Args:
        task: searches one span. If it raises `OutOfTime`, the search ends.
        lengths: how many positions there are, and how to cut them into spans.
        state: where to start.
        pool: where the tasks run. It is entered only if there is work to do.
        report: called after each span.
        satisfied: whether to stop early. It is asked after each span, and while waiting for one.
        save: called every few seconds and at the end, even if that is an error or Ctrl-C.
    """
    if state.done == lengths.total:
        return state
    pending: collections.deque[_Pending] = collections.deque()
    start = state.done  # of the next span to hand out
    length = lengths.first
    last_saved = time.monotonic()
    with pool as workers:
        try:
            while True:
                while start < lengths.total and len(pending) < workers.capacity():
                    stop = _end_of_span(start, length, lengths)
                    wait = workers.submit(_timed, task, start, stop, state.best.scores)
                    pending.append(_Pending(stop - start, wait))
                    start = stop

                oldest = pending.popleft()
                time_is_up = functools.partial(satisfied, state)
                try:
                    outcome = oldest.wait(time_is_up)
                except OutOfTime:
                    outcome = None
                if outcome is None:
                    return state
                state = State(state.done + oldest.length, merge(state.best, outcome.best))
                tally.add(outcome.by_device)
                timely = _timely_length(oldest.length, outcome)
                length = min(timely, _GROWTH * state.done, lengths.longest)

                report(state)
                if satisfied(state) or state.done == lengths.total:
                    return state
                if save and time.monotonic() > last_saved + _SAVE_SECONDS:
                    save(state)
                    last_saved = time.monotonic()
        finally:
            if save:
                save(state)


def _end_of_span(start: int, length: int, lengths: Lengths) -> int:
    """`start + length`, or the end of the block or of the search if that comes sooner."""
    end_of_block = (start // lengths.block + 1) * lengths.block
    return min(start + length, end_of_block, lengths.total)


def _timely_length(last_length: int, last: _Outcome) -> int:
    """The length that takes `_SPAN_SECONDS` at the last span's speed, in one batch or more."""
    affordable = int(last_length * _SPAN_SECONDS / last.seconds)
    batches = max(affordable // last.batch, 1)
    return batches * last.batch


def _timed(task: Task, start: int, stop: int, scores_to_beat: list[int]) -> _Outcome:
    """Runs the task, and times it on its worker, so that time spent in a queue does not count."""
    began = time.perf_counter()
    with tally.recording() as by_device:
        best, batch = task(start, stop, scores_to_beat)
    return _Outcome(best, batch, time.perf_counter() - began, by_device)


def merge(first: Best, second: Best) -> Best:
    """The better of the two at each load. A tie goes to the lower position."""
    scores = list(first.scores)
    positions = list(first.positions)
    for load, (score, position) in enumerate(zip(second.scores, second.positions, strict=True)):
        if (score, -position) > (scores[load], -positions[load]):
            scores[load] = score
            positions[load] = position
    solved = None if first.solved is None else first.solved + (second.solved or 0)
    return Best(scores, positions, solved)
