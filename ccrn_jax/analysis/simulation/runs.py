"""Plays many independent runs of many cases at once, on every core."""

from __future__ import annotations

import concurrent.futures
import contextlib
import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, UInt64

from ccrn_jax.analysis.simulation import slot_rules
from ccrn_jax.analysis.simulation.slot_rules import Events, Loads, Queues
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy
from ccrn_kernels.execution import placement
from ccrn_kernels.execution import threads as kernel_threads
from ccrn_kernels.execution.cores import cores
from ccrn_kernels.execution.precision import in_float64
from ccrn_kernels.sharing import card, tally

Counts: TypeAlias = Int[np.ndarray, "cases runs"]
Samples: TypeAlias = Float[np.ndarray, "cases runs"]
PerCase: TypeAlias = Float[np.ndarray, "cases"]
Mask: TypeAlias = Bool[np.ndarray, "cases"]

_SLOTS_A_CALL = 10**7  # over all runs: Ctrl-C is heard between calls
_LEAST_RUNS_A_THREAD = 8

_each_run = jax.vmap(slot_rules.run, (None, None, None, 0, 0, None))
_each_case = jax.jit(jax.vmap(_each_run, (None, 0, 0, None, 0, None)))


class Stretch(NamedTuple):
    """What happened in some consecutive slots of each run."""

    end: Queues[Counts]  # the lengths after the last slot
    counts: Events[Counts]
    length_sums: Queues[Counts]  # of the lengths at the start of each slot

    def followed_by(self, later: "Stretch") -> "Stretch":
        """The one stretch that these two make up."""
        counts = jax.tree.map(np.add, self.counts, later.counts)
        length_sums = jax.tree.map(np.add, self.length_sums, later.length_sums)
        return Stretch(later.end, counts, length_sums)


@dataclasses.dataclass(frozen=True)
class Runs:
    """A flat batch of cases, each of which is played with every stream of random numbers."""

    net: Network  # with None for the sensing, if that is perfect and free
    policy: Policy  # (cases, M + 1, N + 1)
    loads: Loads[PerCase]
    streams: UInt64[np.ndarray, "runs"]

    def empty_queues(self) -> Queues[Counts]:
        """The state in which every run starts."""
        shape = (len(Queues._fields), len(self.loads.lambda_p), len(self.streams))
        return Queues(*np.zeros(shape, np.int64))

    def play(
        self,
        queues: Queues[Counts],
        start: int,
        stop: int,
        report: Callable[[int], None] | None = None,
    ) -> Stretch:
        """The slots from `start` up to `stop`. Now and then, `report` gets the slot reached."""
        step = max(_SLOTS_A_CALL // max(queues.primary.size, 1), slot_rules.BLOCK)
        reached = min(start + step, stop)
        played = self._on_device(queues, start, reached)
        while True:
            if report is not None:
                report(reached)
            if reached == stop:
                return played
            following = min(reached + step, stop)
            played = played.followed_by(self._on_device(played.end, reached, following))
            reached = following

    def _on_device(self, queues: Queues[Counts], start: int, stop: int) -> Stretch:
        """Slots follow one another, which suits no GPU. So one is used only if chosen."""
        chosen = card.roster().chosen
        tally.add({chosen.name if chosen else tally.CPU: queues[0].size})
        with contextlib.nullcontext() if chosen else placement.on_host():
            return self._on_all_cores(queues, start, stop)

    def _on_all_cores(self, queues: Queues[Counts], start: int, stop: int) -> Stretch:
        """XLA keeps a loop this small on one CPU core, so threads take equal shares of the runs."""
        runs = len(self.streams)
        most_threads = 1
        if placement.platform() == "cpu":
            most_threads = min(cores(), max(runs // _LEAST_RUNS_A_THREAD, 1))
        threads = max(count for count in range(1, most_threads + 1) if runs % count == 0)
        span = np.array([start, stop], np.int64)

        def play_share(share: Int[np.ndarray, "share"]) -> Stretch:
            own_queues = Queues(*(queue[:, share] for queue in queues))
            arguments = (self.net, self.policy, self.loads, self.streams[share], own_queues, span)
            return Stretch(*in_float64(_each_case, *arguments))

        shares = np.split(np.arange(runs), threads)
        with concurrent.futures.ThreadPoolExecutor(threads) as pool:
            played = pool.map(kernel_threads.with_current_device(play_share), shares)
            return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *played)


class Record(NamedTuple):
    """What the measured slots of each run showed."""

    warmup: int
    slots: int
    end: Queues[Counts]
    counts: Events[Counts]
    length_sums: Queues[Counts]
    growth: Queues[Counts]  # the length after them, less that before
    drift: Queues[Samples]  # the mean length over their second half, less that over the first


def measure(
    runs: Runs, warmup: int, slots: int, progress: Callable[[int, int], None] | None
) -> Record:
    """Plays every run from empty queues, and returns the record of the slots after the warm-up."""
    middle = warmup + slots // 2
    end = warmup + slots

    def report(slot: int) -> None:
        if progress is not None:
            progress(slot, end)

    warm = runs.play(runs.empty_queues(), 0, warmup, report)
    first_half = runs.play(warm.end, warmup, middle, report)
    second_half = runs.play(first_half.end, middle, end, report)
    whole = first_half.followed_by(second_half)

    first_means = np.divide(first_half.length_sums, max(middle - warmup, 1))
    second_means = np.divide(second_half.length_sums, end - middle)
    return Record(
        warmup=warmup,
        slots=slots,
        end=whole.end,
        counts=whole.counts,
        length_sums=whole.length_sums,
        growth=Queues(*np.subtract(whole.end, warm.end)),
        drift=Queues(*(second_means - first_means)),
    )
