"""The CPU and the cards at work on one job. Nothing here assumes how fast a card is.

The CPU starts at once, on the caller's thread, and is timed. If the job turns out to be long, each
card gets a process in which its program is compiled and checked. It then joins: a thread claims
items for it from the same queue as the CPU's. `work_queue.py` says why that cannot delay the end.

A card that the user chose does all the work instead, in this process. The CPU does only what a
fault of that card leaves undone.
"""

from __future__ import annotations

import dataclasses
import math
import threading
import time
from collections.abc import Iterator
from typing import Generic, Self

import numpy as np

from ccrn_kernels.execution import placement
from ccrn_kernels.execution.cores import cores
from ccrn_kernels.sharing import tally
from ccrn_kernels.sharing.card import Roster
from ccrn_kernels.sharing.driver import Driver
from ccrn_kernels.sharing.job import Answer, Job, Piece, Work
from ccrn_kernels.sharing.process import CardProcess
from ccrn_kernels.sharing.work_queue import WorkQueue

# A card is started if the rest of the job would outlast its compilation by this factor, and if the
# compilation, which may prove useless, takes at most this share of the cores until then.
_OUTLAST = 1.5
_MOST_WASTED = 0.05
_LEAST_TIMED = 0.1  # of the time to compile: the CPU is timed so long before its rate is believed

_CPU_PIECE_SECONDS = 0.5
_CPU_PIECES_A_TURN = 8  # so that when a card delivers, the CPU has little left in hand
_OVERDUE = 2  # a piece that has taken so many times as long as it should is not waited for
_IDLE_SECONDS = 60  # without work, after which a card's process ends


@dataclasses.dataclass
class _Helper(Generic[Piece, Answer]):
    """A card that has been started to help the CPU."""

    driver: Driver[Piece, Answer]
    process: CardProcess
    overdue_at: float = math.inf  # for the piece that it is working on

    @property
    def has_claim(self) -> bool:
        return self.overdue_at < math.inf


@dataclasses.dataclass
class _Underway(Generic[Piece, Answer]):
    """The work in hand."""

    work: Work[Piece, Answer]
    queue: WorkQueue
    # What cards have finished and the caller has not yet been given.
    delivered: list[tuple[slice, Answer]] = dataclasses.field(default_factory=list)
    policies: dict[str, int] = dataclasses.field(default_factory=dict)  # in that, for the tally


class Team(Generic[Piece, Answer]):
    """Shares one job. Close it, or use it in a `with` block, to end the cards' processes."""

    def __init__(self, job: Job[Piece, Answer], cards: Roster) -> None:
        self._job = job
        self._chosen = Driver(cards.chosen, job) if cards.chosen else None
        self._drivers = [Driver(card, job) for card in cards.may_join or ()]
        self._unstarted = [driver for driver in self._drivers if not driver.is_dropped]
        self._helpers: list[_Helper[Piece, Answer]] = []

        self._cpu_batch = 1
        self._cpu_seconds_a_step = math.inf  # of one batch, when it was last timed
        self._cpu_timed_seconds = 0.0

        # This lock guards what follows, and is notified of each change.
        self._changed = threading.Condition()
        self._underway: _Underway[Piece, Answer] | None = None
        self._is_closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Kills the cards' processes, whatever they are doing. It does not wait."""
        with self._changed:
            self._give_notes()
            self._is_closed = True
            self._changed.notify_all()
        for helper in self._helpers:
            helper.process.kill()

    def share(self, work: Work[Piece, Answer]) -> Iterator[tuple[slice, Answer]]:
        """Yields runs of items with their answers, in any order, until every item has had one.

        Runs can overlap, where the CPU had begun on the piece that a card then finished.
        """
        queue = WorkQueue(work.count)
        if self._chosen:
            yield from self._on_chosen_card(self._chosen, work, queue)

        underway = _Underway(work, queue)
        self._cpu_batch = work.cpu_batch
        with self._changed:
            self._underway = underway
            self._changed.notify_all()
        while True:
            with self._changed:
                self._wait_for_quicker_cards(underway)
                self._give_notes()
                delivered = _collect(underway)
                items = queue.take(self._cpu_length(work)) if queue.left and not delivered else None
            if delivered:
                yield from delivered
            elif items:
                yield items, self._on_cpu(work, items)
                self._start_cards_if_worthwhile(underway)
            else:
                return

    @property
    def is_discredited(self) -> bool:
        """Whether some answers came from a card that has since been found wrong."""
        drivers = [self._chosen] if self._chosen else self._drivers
        return any(driver.is_discredited for driver in drivers)

    def least_count(self, most_seconds: float) -> int:
        """The fewest items that keep every device busy until the slowest has done one piece.

        A caller that can choose the length of its next `Work`, of one step, should make it at least
        this. A card whose piece takes longer than `most_seconds` is left out.
        """
        if self._chosen and not self._chosen.is_dropped:
            return self._chosen.size
        drivers = [helper.driver for helper in self._reliable_helpers()]
        pieces = [(driver.size, driver.seconds_a_step) for driver in drivers]
        pieces = [(size, seconds) for size, seconds in pieces if seconds <= most_seconds]
        if not pieces:
            return self._cpu_batch
        pieces.append((self._cpu_batch, self._cpu_seconds_a_step))
        slowest = max(seconds for _, seconds in pieces)
        return sum(size * math.floor(slowest / seconds) for size, seconds in pieces)

    # On the caller's thread.

    def _on_chosen_card(
        self, driver: Driver[Piece, Answer], work: Work[Piece, Answer], queue: WorkQueue
    ) -> Iterator[tuple[slice, Answer]]:
        """Gives the card one piece after another, until none is free or it is dropped."""
        while queue.free and not driver.is_dropped:
            if not driver.is_ready:
                driver.prepare(driver.card, work)
                continue
            items = queue.claim(driver.size)
            answer = driver.solve(driver.card, work, items)
            if answer is not None:
                tally.add({driver.card.name: queue.finish(items) * work.steps})
                yield items, answer
        driver.give_note()

    def _on_cpu(self, work: Work[Piece, Answer], items: slice) -> Answer:
        """Solves these items, and times that."""
        length = items.stop - items.start
        began = time.perf_counter()
        with placement.on_host(), tally.recording():  # calls within it are not counted again
            answer = work.on_cpu(items)
        seconds = time.perf_counter() - began
        tally.add({tally.CPU: length * work.steps})

        if self._cpu_seconds_a_step < math.inf:  # the first call may have compiled
            self._cpu_timed_seconds += seconds
        batches = math.ceil(length / work.cpu_batch)
        self._cpu_seconds_a_step = seconds / (batches * work.steps)
        return answer

    def _cpu_length(self, work: Work[Piece, Answer]) -> int:
        """How many items the CPU takes next: whole batches, and few if a card may soon deliver."""
        if all(driver.is_dropped for driver in self._drivers):
            return work.cpu_longest
        seconds = _CPU_PIECE_SECONDS
        for helper in self._reliable_helpers():
            turn = helper.driver.seconds_a_step * work.steps
            seconds = min(seconds, turn / _CPU_PIECES_A_TURN)
        batches = int(seconds / (self._cpu_seconds_a_step * work.steps))
        return min(max(batches, 1) * work.cpu_batch, work.cpu_longest)

    def _cpu_seconds(self, work: Work[Piece, Answer], count: float) -> float:
        """How long the CPU would take for so many items."""
        batches = float(np.ceil(count / work.cpu_batch))
        return batches * self._cpu_seconds_a_step * work.steps

    def _wait_for_quicker_cards(self, underway: _Underway[Piece, Answer]) -> None:
        """Waits for as long as a card would do all that is left before the CPU did one batch."""
        work = underway.work
        while underway.queue.left and not underway.delivered:
            soonest = math.inf
            for helper in self._reliable_helpers():
                pieces = math.ceil(underway.queue.left / helper.driver.size)
                # What is left may be only the claim of a card that failed. No other will take it.
                if underway.queue.free or helper.has_claim:
                    soonest = min(soonest, pieces * helper.driver.seconds_a_step * work.steps)
            if soonest >= self._cpu_seconds(work, 1):
                return
            self._changed.notify_all()  # `_is_wanted` holds for that card now, if it did not before
            self._changed.wait(soonest)

    def _reliable_helpers(self) -> list[_Helper[Piece, Answer]]:
        """Those that have been timed, and are keeping to that time."""
        now = time.monotonic()
        return [
            helper
            for helper in self._helpers
            if helper.driver.is_timed and not helper.driver.is_dropped and now < helper.overdue_at
        ]

    def _start_cards_if_worthwhile(self, underway: _Underway[Piece, Answer]) -> None:
        """Starts each card whose compilation the rest of the job would outlast."""
        work = underway.work
        seconds_after = min(self._cpu_seconds(work, work.items_after), work.most_seconds_after)
        seconds_left = self._cpu_seconds(work, underway.queue.left) + seconds_after
        for driver in self._unstarted.copy():
            to_join = driver.card.seconds_to_join(self._job)
            rate_is_known = self._cpu_timed_seconds >= _LEAST_TIMED * to_join
            if rate_is_known and seconds_left > least_seconds_left(to_join, len(self._drivers)):
                self._unstarted.remove(driver)
                self._start(driver)

    def _start(self, driver: Driver[Piece, Answer]) -> None:
        try:
            helper = _Helper(driver, CardProcess(driver.card))
        except OSError as error:
            driver.handle(error)
            return
        self._helpers.append(helper)
        threading.Thread(target=self._drive, args=[helper], daemon=True).start()

    def _give_notes(self) -> None:
        if not self._is_closed:  # after that, a card fails only because it was killed
            for driver in self._drivers:
                driver.give_note()

    # On a thread for each card.

    def _drive(self, helper: _Helper[Piece, Answer]) -> None:
        """Keeps a card at work until the job ends, or the card is dropped or not worth its core."""
        driver = helper.driver
        try:
            while not driver.is_dropped and not self._is_slower_than_a_core(driver):
                with self._changed:
                    has_work = self._changed.wait_for(
                        lambda: self._is_wanted(driver), _IDLE_SECONDS
                    )
                    underway = self._underway
                    if self._is_closed or not has_work or underway is None:
                        return
                    items = self._claim(helper, underway) if driver.is_timed else None
                if items is not None:
                    answer = driver.solve(helper.process, underway.work, items)
                    self._deliver(helper, underway, items, answer)
                elif driver.is_ready:
                    driver.rehearse(helper.process, underway.work)
                else:
                    driver.prepare(helper.process, underway.work)
        finally:
            driver.is_dropped = True
            helper.process.close()

    def _is_wanted(self, driver: Driver[Piece, Answer]) -> bool:
        """Whether there is anything for a card to do, which may be to end."""
        underway = self._underway
        if self._is_closed or underway is None or not driver.is_timed:
            return True
        if not underway.queue.free:
            return False
        one_piece = driver.seconds_a_step * underway.work.steps
        return one_piece < self._cpu_seconds(underway.work, underway.queue.left)

    def _is_slower_than_a_core(self, driver: Driver[Piece, Answer]) -> bool:
        """A card keeps one core busy, which would otherwise work for the CPU."""
        if not driver.is_timed:
            return False
        core_rate = self._cpu_batch / self._cpu_seconds_a_step / cores()
        return driver.size / driver.seconds_a_step < core_rate

    def _claim(self, helper: _Helper[Piece, Answer], underway: _Underway[Piece, Answer]) -> slice:
        expected = helper.driver.seconds_a_step * underway.work.steps
        helper.overdue_at = time.monotonic() + _OVERDUE * expected
        return underway.queue.claim(helper.driver.size)

    def _deliver(
        self,
        helper: _Helper[Piece, Answer],
        underway: _Underway[Piece, Answer],
        items: slice,
        answer: Answer | None,
    ) -> None:
        """Hands over a card's answer, unless it had a fault or the CPU got there first."""
        name = helper.driver.card.name
        with self._changed:
            helper.overdue_at = math.inf
            if answer is not None and (spared := underway.queue.finish(items)):
                underway.delivered.append((items, answer))
                before = underway.policies.get(name, 0)
                underway.policies[name] = before + spared * underway.work.steps
            self._changed.notify_all()


def least_seconds_left(seconds_to_join: float, cards: int) -> float:
    """How long the CPU must still need for so many cards to be worth starting."""
    return seconds_to_join * max(_OUTLAST, cards / (_MOST_WASTED * cores()))


def _collect(underway: _Underway[Piece, Answer]) -> list[tuple[slice, Answer]]:
    """Removes and returns what the cards have delivered, and adds it to the tally."""
    delivered = underway.delivered
    tally.add(underway.policies)
    underway.delivered = []
    underway.policies = {}
    return delivered
