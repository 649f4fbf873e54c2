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
_LONGEST_REASON = 200  # characters

# What this process has learnt. A card that was wrong once is not used again.
_distrusted: set[Card] = set()
_checked: set[tuple[Card, Hashable, int]] = set()  # with the program, and the size of its batch


class Driver(Generic[Piece, Answer]):
    """Runs pieces of a job on a card, and turns every fault into a smaller batch or a drop.

    Attributes:
        size: the most items in a piece, or 0 before the card has been asked.
        is_ready: whether the program for that size is compiled and checked.
        is_dropped: whether the card is to get no more of this job.
        timings: the seconds that each piece of that size took, for each of its `Work.steps`.
    """

    def __init__(self, card: Card, job: Job[Piece, Answer]) -> None:
        self.card = card
        self.size = 0
        self.is_ready = False
        self.is_dropped = card in _distrusted
        self.timings: list[float] = []
        self._job = job
        self._halvings = 0
        self._note: str | None = None

    @property
    def seconds_a_step(self) -> float:
        """Of a piece: the least so far, so that one hiccup does not count. Infinite if unknown."""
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
            key = (self.card, self._job.program, self.size)
            # A new process must compile anyway, and that must not happen on a claim.
            if runner is not self.card or key not in _checked:
                runner.check(self._job, work.piece(self._first_items(work)), self.size)
            if runner is self.card:
                _checked.add(key)
            self.is_ready = True
        except Exception as error:
            self.handle(error)

    def solve(
        self, runner: Card | CardProcess, work: Work[Piece, Answer], items: slice
    ) -> Answer | None:
        """The answer for these items, or None if the card had a fault."""
        began = time.monotonic()
        try:
            answer = runner.solve(self._job, work.piece(items), self.size)
        except Exception as error:
            self.handle(error)
            return None
        self.timings.append((time.monotonic() - began) / work.steps)
        return answer

    def rehearse(self, runner: Card | CardProcess, work: Work[Piece, Answer]) -> None:
        """Solves the first items only to be timed."""
        self.solve(runner, work, self._first_items(work))

    def handle(self, error: Exception) -> None:
        """Halves the batch if memory ran out and that may help. Otherwise drops the card."""
        self.is_ready = False
        self.timings = []
        if is_out_of_memory(error) and self.size > 1 and self._halvings < _MOST_HALVINGS:
            self._halvings += 1
            self.size //= 2
            return

        if isinstance(error, Disagreement):
            _distrusted.add(self.card)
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

    def _first_items(self, work: Work[Piece, Answer]) -> slice:
        return slice(0, min(self.size, work.count))


@functools.cache
def _warn_once(message: str) -> None:
    logging.getLogger(__name__).warning(message)
