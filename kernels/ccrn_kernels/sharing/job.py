"""What a computation must provide so that a card can take part in it.

A job consists of *items* that do not depend on each other, such as the policies of a batch. A
*piece* is a run of items, with all that is needed to solve them.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import Generic, Protocol, TypeVar

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from ccrn_kernels.execution.chunks import previous_power_of_two

Piece = TypeVar("Piece")
Answer = TypeVar("Answer")
_Taken = TypeVar("_Taken", contravariant=True)
_Given = TypeVar("_Given", covariant=True)

_MEMORY_SHARE = 1 / 8  # of a card, for one batch: footprints are rough, and others use the card too
_BYTES_PER_VALUE = 8
# Multiply-adds. A batch is about a second's work for two cores, so that even a slow card answers
# soon. The CPU's side of a check is a small part of that.
_BATCH_WORK = 2e10
_CHECK_WORK = 1e9
# Two devices round differently, and an ill-conditioned chain magnifies that. A fault, or arithmetic
# in float32, is off by more.
_RELATIVE_TOLERANCE = 1e-8
_ABSOLUTE_TOLERANCE = 1e-12


class Job(Protocol[_Taken, _Given]):
    """The card's side of a computation. It is pickled, since a card may be in another process.

    Its methods are called inside `placement.on_card`. Programs there have no exact method, and give
    NaN for a hard chain. So the job must find such items, and solve them in `placement.on_host`.
    """

    @property
    def compile_seconds(self) -> float:
        """About how long its program takes to compile for a card."""

    @property
    def program(self) -> Hashable:
        """Equal for jobs that run the same program, so that one check serves them all."""

    def batch_size(self, memory: int) -> int:
        """How many items it takes at once, on cards that each have so many bytes."""

    def solve(self, piece: _Taken, size: int) -> _Given:
        """The answer for at most `size` items, from the program that is compiled for that many."""

    def check(self, piece: _Taken, size: int) -> bool:
        """Solves a piece likewise, and raises `Disagreement` unless the host finds the same.

        Returns whether there was anything to compare, which there is not if every chain is hard.
        """


@dataclasses.dataclass(frozen=True, kw_only=True)
class Work(Generic[Piece, Answer]):
    """Some items of a job, numbered from 0, which must all be done before the job can go on.

    Attributes:
        count: how many there are.
        piece: gives a run of them as a card takes it. It is called from other threads.
        on_cpu: gives the answer for a run of them.
        cpu_batch: the shortest run that is worth a call of `on_cpu`.
        cpu_longest: the longest run that it takes.
        steps: how many policies each item stands for, as an ascent that takes 10 steps stands
            for 10. Times are kept for one step, so that they carry over to the next `Work`.
        items_after: how many more of the same cost the job may have, after these.
        most_seconds_after: how long it can last after these, if something else will end it.
    """

    count: int
    piece: Callable[[slice], Piece]
    on_cpu: Callable[[slice], Answer]
    cpu_batch: int
    cpu_longest: int
    steps: int = 1
    items_after: float = 0
    most_seconds_after: float = math.inf


class Disagreement(Exception):
    """A card's answer is not the CPU's."""


def require_agreement(of_card: ArrayLike, of_host: ArrayLike, slack: ArrayLike = 0.0) -> None:
    """Raises `Disagreement` unless the two differ by no more than rounding, and then `slack`."""
    card, host = np.broadcast_arrays(np.asarray(of_card, float), np.asarray(of_host, float))
    allowed = _ABSOLUTE_TOLERANCE + np.asarray(slack)
    agrees = np.isclose(card, host, rtol=_RELATIVE_TOLERANCE, atol=allowed, equal_nan=True)
    if not agrees.all():
        wrong, right = card[~agrees][0], host[~agrees][0]
        raise Disagreement(f"it gave {wrong:.12g} where the CPU gives {right:.12g}")


def batch_that_fits(memory: int, values: int, work: int) -> int:
    """How many items one card takes at once: a power of two.

    Args:
        memory: the card's, in bytes.
        values: the float64 values that one item holds.
        work: the multiply-adds that one item takes, or 0 if that is not known.
    """
    by_memory = memory * _MEMORY_SHARE / (values * _BYTES_PER_VALUE)
    by_work = _BATCH_WORK / max(work, 1)
    return previous_power_of_two(max(int(min(by_memory, by_work)), 1))


def items_to_check(count: int, work: int) -> Int[np.ndarray, "checked"]:
    """All the items of a piece, or as many as the CPU solves quickly, evenly spread."""
    affordable = max(int(_CHECK_WORK / max(work, 1)), 2)
    return np.linspace(0, count - 1, min(count, affordable)).round().astype(int)
