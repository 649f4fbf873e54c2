"""One card on one job: how large its batches are, whether it can be trusted, and how fast it is."""

from __future__ import annotations

import functools
import logging
import math
import time
from collections.abc import Hashable
from typing import Generic

from ccrn_kernels.execution.memory import is_out_of_memory
from ccrn_kernels.sharing.card import Card
from ccrn_kernels.sharing.job import Answer, Disagreement, Job, Piece, Work
from ccrn_kernels.sharing.process import CardProcess

_MOST_HALVINGS = 6  # of a batch that does not fit: each costs a compilation
_LEAST_TIMINGS = 2
_KEPT_TIMINGS = 4
_LONGEST_REASON = 200  # characters

# What this process has learnt. A card that was wrong once is not used again.
_distrusted: set[str] = set()  # by name
_checked: set[tuple[Card, Hashable, int]] = set()  # with the program, and the size of its batch


class Driver(Generic[Piece, Answer]):
    """Runs pieces of a job on a card, and turns every fault into a smaller batch or a drop.

    Attributes:
        size: the most items in a piece, or 0 before the card has been asked.
        is_ready: whether the program for that size is compiled, and has met its check.
        is_dropped: whether the card is to get no more of this job.
        is_discredited: whether it was found wrong after some of its answers had been accepted.
        timings: the seconds that its latest pieces took, each over its `Work.steps`.
    """

    def __init__(self, card: Card, job: Job[Piece, Answer]) -> None:
        self.card = card
        self.size = 0
        self.is_ready = False
        self.is_dropped = card.name in _distrusted
        self.is_discredited = False
        self.timings: list[float] = []
        self._is_checked = False  # which takes a piece with some chain that is not hard
        self._has_answered = False
        self._job = job
        self._halvings = 0
        self._note: str | None = None

    @property
    def seconds_a_step(self) -> float:
        """Of a piece: the least of late, so that one hiccup does not count. Infinite if unknown."""
        return min(self.timings, default=math.inf)

    @property
    def is_timed(self) -> bool:
        """Whether it is ready, and has been timed often enough to be given work by its speed."""
        return len(self.timings) >= _LEAST_TIMINGS

    def prepare(self, runner: Card | CardProcess, work: Work[Piece, Answer]) -> None:
        """Compiles the program and checks it on the first items, unless the card has a fault.

        `runner` is the card itself, or the process in which it is driven.
        """
        try:
            self.size = self.size or runner.batch_size(self._job)
            # A new process must compile anyway, and that must not happen on a claim.
            self._is_checked = runner is self.card and self._check_key() in _checked
            self._check(runner, work.piece(self._first_items(work)))
            self.is_ready = True
        except Exception as error:
            self.handle(error)

    def solve(
        self, runner: Card | CardProcess, work: Work[Piece, Answer], items: slice
    ) -> Answer | None:
        """The answer for these items, or None if the card had a fault."""
        answer = self._timed(runner, work, items)
        self._has_answered |= answer is not None
        return answer

    def rehearse(self, runner: Card | CardProcess, work: Work[Piece, Answer]) -> None:
        """Solves the first items only to be timed."""
        self._timed(runner, work, self._first_items(work))

    def handle(self, error: Exception) -> None:
        """Halves the batch if memory ran out and that may help. Otherwise drops the card."""
        self.is_ready = False
        self.timings = []
        if is_out_of_memory(error) and self.size > 1 and self._halvings < _MOST_HALVINGS:
            self._halvings += 1
            self.size //= 2
            return

        if isinstance(error, Disagreement):
            _distrusted.add(self.card.name)
            self.is_discredited = self._has_answered
            self._note = f"is not trusted, since {error}. `ccrn check` tests it further"
        elif is_out_of_memory(error):
            self._note = "has too little free memory for this problem"
        elif not isinstance(error, ArithmeticError):  # that one the CPU will meet too, and raise
            first_line = (str(error) or type(error).__name__).splitlines()[0]
            self._note = f"failed ({first_line:.{_LONGEST_REASON}})"
        self.is_dropped = True

    def give_note(self) -> None:
        """Tells the user why the card was dropped, if it was for a fault."""
        note, self._note = self._note, None
        if note:
            _warn_once(
                f"{self.card.name} {note}. The CPU does its work, and the answer is the same"
            )

    def _timed(
        self, runner: Card | CardProcess, work: Work[Piece, Answer], items: slice
    ) -> Answer | None:
        try:
            piece = work.piece(items)
            self._check(runner, piece)
            began = time.monotonic()
            answer = runner.solve(self._job, piece, self.size)
        except Exception as error:
            self.handle(error)
            return None
        seconds = (time.monotonic() - began) / work.steps
        self.timings = [*self.timings, seconds][-_KEPT_TIMINGS:]
        return answer

    def _check(self, runner: Card | CardProcess, piece: Piece) -> None:
        """Holds a piece against the CPU's answer, unless an earlier one has been."""
        if not self._is_checked and runner.check(self._job, piece, self.size):
            self._is_checked = True
            if runner is self.card:
                _checked.add(self._check_key())

    def _check_key(self) -> tuple[Card, Hashable, int]:
        return self.card, self._job.program, self.size

    def _first_items(self, work: Work[Piece, Answer]) -> slice:
        return slice(0, min(self.size, work.count))


@functools.cache
def _warn_once(message: str) -> None:
    logging.getLogger(__name__).warning(message)
