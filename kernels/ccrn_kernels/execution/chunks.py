"""Works through a long batch of NumPy rows a chunk at a time, so that memory stays bounded.

Inputs and results are pytrees of arrays that have one row, on their first axis, for each entry.
"""

from __future__ import annotations

import concurrent.futures
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool

from ccrn_kernels.execution.threads import with_current_device

Rows = TypeVar("Rows")


def join_chunks(solve: Callable[[slice], Rows], *, count: int, size: int, threads: int) -> Rows:
    """The results of `count` entries as whole NumPy arrays, from `solve` on slices of `size`.

    The last slice may reach beyond `count`. Rows that `solve` returns for that part are dropped.
    """
    first = solve(slice(size))  # alone, since it may compile
    whole = empty_like(first, count)
    starts = range(0, count, size)

    def fill(start: int) -> None:
        chunk = slice(start, start + size)
        parts = first if start == 0 else solve(chunk)
        store(whole, chunk, take(parts, slice(count - start)))

    if len(starts) <= 1 or threads == 1:
        for start in starts:
            fill(start)
    else:
        with concurrent.futures.ThreadPoolExecutor(threads) as pool:
            list(pool.map(with_current_device(fill), starts))
    return whole


def empty_like(rows: Rows, count: int) -> Rows:
    """Room for `count` rows like these."""
    return jax.tree.map(lambda array: np.empty((count, *array.shape[1:]), array.dtype), rows)


def take(rows: Rows, which: int | slice | np.ndarray) -> Rows:
    """Some rows of each array: a slice, a list of indices, or a mask."""
    return jax.tree.map(lambda array: array[which], rows)


def store(whole: Rows, which: int | slice | np.ndarray, rows: Rows) -> None:
    """Writes over some rows of each array of `whole`, one array after another."""
    for array, part in zip(jax.tree.leaves(whole), jax.tree.leaves(rows), strict=True):
        array[which] = part


def padded(rows: Rows, size: int) -> tuple[Rows, Bool[np.ndarray, "size"]]:
    """The rows with zeros appended up to `size`, and which of those rows were given."""
    count = len(jax.tree.leaves(rows)[0])

    def pad(array: np.ndarray) -> np.ndarray:
        widths = [(0, size - count)] + [(0, 0)] * (array.ndim - 1)
        return np.pad(array, widths)

    if count < size:
        rows = jax.tree.map(pad, rows)
    return rows, np.arange(size) < count


def next_power_of(base: int, number: int) -> int:
    """The least power of `base` that is not below `number`."""
    power = 1
    while power < number:
        power *= base
    return power


def previous_power_of_two(number: int) -> int:
    """The greatest power of 2 that is not above `number`, which is at least 1."""
    return 1 << (number.bit_length() - 1)
