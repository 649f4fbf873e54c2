"""A long batch of NumPy inputs, as a job that the CPU can share with any GPUs.

The CPU's part goes through `chunked.py`. A card runs the same function as one compiled program.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Generic, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Int

from ccrn_kernels.chains import chunked
from ccrn_kernels.execution import caching, chunks, placement
from ccrn_kernels.execution.cores import cores
from ccrn_kernels.execution.precision import in_float64
from ccrn_kernels.primitive.internals import outside_any_trace
from ccrn_kernels.sharing import card, job, tally
from ccrn_kernels.sharing.team import Team

Shared = TypeVar("Shared")
Result = TypeVar("Result")  # a pytree of arrays with a row for each entry
Inputs: TypeAlias = list  # of such pytrees

_CPU_BATCH_WORK = 2e8  # multiply-adds: a call is then long enough to be timed
_ENTRIES_A_CORE = 8  # the C++ kernel solves up to so many at once


def has_nan(result: object) -> Bool[np.ndarray, "rows"]:
    """Which rows of a pytree of arrays hold a NaN."""
    by_array = [np.isnan(x).reshape(len(x), -1).any(axis=1) for x in jax.tree.leaves(result)]
    return np.any(by_array, axis=0)


@dataclasses.dataclass
class BatchJob(Generic[Shared, Result]):
    """One function of many entries. It is a `sharing.job.Job`, whose items are the entries.

    Attributes:
        function: is called as `function(shared, *inputs, active)`, as in `chunked.in_chunks`.
        shared: a pytree that is the same for all entries.
        count: the number of entries.
        footprint: given `shared`, the float64 values that one entry holds on the device in use.
        work: the multiply-adds of one entry. With 0, no card joins unless the user chose it.
        is_unresolved: which rows of a card's result the host must solve again.
    """

    function: Callable[..., Result]
    shared: Shared
    count: int
    footprint: Callable[[Shared], int]
    work: int
    is_unresolved: Callable[[Result], Bool[np.ndarray, "rows"]] = has_nan

    compile_seconds = 10.0

    def run(self, rows: Callable[[slice], Inputs]) -> Result:
        """All the results, as NumPy arrays. `rows` gives the inputs of a slice of them."""
        cards = card.roster()
        if self._should_use(cards):
            return self._shared_with(cards, rows)
        tally.add({tally.CPU: self.count})
        return self._on_host(rows, self.count)

    def run_at_once(self, *inputs: object) -> Result | None:
        """The results of one plain call on inputs that broadcast, which `function` must allow.

        It is None if the batch needs chunks, compiling or a GPU, and so needs `run`.
        Flattening a small batch and cutting it into chunks would take longer than solving it.
        """
        if self.count == 0 or self._should_use(card.roster()):
            return None
        with placement.on_host():
            footprint = functools.partial(self.footprint, self.shared)
            if not chunked.is_one_plain_call(self.function, self.count, footprint):
                return None
            tally.add({tally.CPU: self.count})
            return chunked.call(self.function, self.shared, *inputs, np.True_)

    def _should_use(self, cards: card.Roster) -> bool:
        return bool((cards.chosen and self.count > 0) or (cards.may_join and self._is_long()))

    def _shared_with(self, cards: card.Roster, rows: Callable[[slice], Inputs]) -> Result:
        def on_cpu(entries: slice) -> Result:
            def rows_within(chunk: slice) -> Inputs:
                within = range(entries.start, entries.stop)[chunk]
                return rows(slice(within.start, within.stop))

            return self._on_host(rows_within, entries.stop - entries.start)

        work = job.Work(
            count=self.count,
            piece=rows,
            on_cpu=on_cpu,
            cpu_batch=self._cpu_batch(),
            cpu_longest=self.count,
        )
        whole = None
        with Team(self, cards) as team:
            for entries, part in team.share(work):
                if whole is None:
                    whole = chunks.empty_like(part, self.count)
                chunks.store(whole, entries, part)
        assert whole is not None
        return whole

    def _is_long(self) -> bool:
        return self.work > 0 and self.count > self._cpu_batch()

    def _cpu_batch(self) -> int:
        return max(int(_CPU_BATCH_WORK / max(self.work, 1)), _ENTRIES_A_CORE * cores())

    def _on_host(self, rows: Callable[[slice], Inputs], count: int) -> Result:
        with placement.on_host():
            footprint = self.footprint(self.shared)
            return chunked.in_chunks(self.function, self.shared, rows, count, footprint)

    # The card's side.

    @property
    def program(self) -> Hashable:
        return self.function, jax.tree.structure(self.shared)

    def batch_size(self, memory: int) -> int:
        fitting = job.batch_that_fits(memory, self.footprint(self.shared), self.work)
        return min(fitting, chunks.next_power_of(8, self.count))  # few sizes, so few compilations

    def solve(self, piece: Inputs, size: int) -> Result:
        result = self._on_card(piece, size)
        hard = np.flatnonzero(self.is_unresolved(result))
        if len(hard):
            chunks.store(result, hard, self._some_on_host(piece, hard))
        return result

    def check(self, piece: Inputs, size: int) -> bool:
        result = self._on_card(piece, size)
        resolved = np.flatnonzero(~self.is_unresolved(result))
        sample = resolved[job.items_to_check(len(resolved), self.work)]
        if len(sample):
            of_card = chunks.take(result, sample)
            jax.tree.map(job.require_agreement, of_card, self._some_on_host(piece, sample))
        return len(sample) > 0

    def _on_card(self, piece: Inputs, size: int) -> Result:
        """The result from the card's program, with NaN for the hard chains."""
        inputs, active = chunks.padded(piece, size)
        with outside_any_trace():
            result = in_float64(caching.cached_jit(self.function), self.shared, *inputs, active)
        return chunks.take(result, slice(active.sum()))

    def _some_on_host(self, piece: Inputs, entries: Int[np.ndarray, "entries"]) -> Result:
        rows = functools.partial(chunks.take, chunks.take(piece, entries))
        return self._on_host(rows, len(entries))
