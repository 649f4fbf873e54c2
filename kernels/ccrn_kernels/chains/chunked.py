"""Runs array code that calls the kernel over a long batch, on the CPU, a chunk at a time.

This is where such code is either run as NumPy or compiled. The size of a chunk follows from the
*footprint* of an entry, which is how many float64 values it holds while it is worked on.
"""

import functools
from collections.abc import Callable
from typing import Generic, ParamSpec, TypeVar

import numpy as np

from ccrn_kernels.execution import caching, chunks
from ccrn_kernels.execution.cores import cores, may_oversubscribe
from ccrn_kernels.execution.precision import in_float64
from ccrn_kernels.primitive import backend
from ccrn_kernels.primitive.internals import outside_any_trace

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_CHUNK_VALUES = 1 << 21
_LEAST_CHUNK_VALUES = 1 << 14  # a smaller chunk would save no time


class RunsOnNumpy(Generic[Arguments, Result]):
    """A function that `in_chunks` does not compile. Use it as a decorator.

    It is for code on `xp` that does so little beside calling the kernel that compiling it would not
    pay. Calling it is the same as calling the function.
    """

    def __init__(self, function: Callable[Arguments, Result]) -> None:
        functools.update_wrapper(self, function)
        self._function = function

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return self._function(*arguments, **keywords)

    def __reduce__(self) -> str:
        """It is pickled by name, as a function is."""
        return self._function.__qualname__


def solve_footprint(states: int, width: int) -> int:
    """The footprint of one solve of a band of this half-width, not counting its choices."""
    if backend.uses_native():
        return 4  # the C++ kernel builds no band
    factors = 2 * states * width if backend.uses_gpu_forms() else 0
    return 16 * states + 3 * width**2 + factors


def queue_footprint(phases: int) -> int:
    """The footprint of one solve of a queue, not counting its choices."""
    if backend.uses_native():
        return 4  # the C++ kernel has one set of matrices for each thread
    return 24 * phases**2


def is_one_plain_call(function: object, count: int, footprint: Callable[[], int]) -> bool:
    """Whether `in_chunks` would take so many entries in one chunk, and compile nothing."""
    return _is_uncompiled(function) and (count == 1 or count <= _uncompiled_chunk(footprint()))


def _uncompiled_chunk(footprint: int) -> int:
    return max(2 * _CHUNK_VALUES // footprint, 8 * cores())


def _is_uncompiled(function: object) -> bool:
    return isinstance(function, RunsOnNumpy) and backend.uses_native()


def in_chunks(
    function: Callable[..., Result],
    shared: object,
    rows: Callable[[slice], list],
    count: int,
    footprint: int,
) -> Result:
    """The results of a function for a whole batch, as NumPy arrays with a row for each entry.

    Args:
        function: is called as `function(shared, *rows(chunk), active)`, where `active` is False for
            rows that are only padding. It is compiled, unless it is a `RunsOnNumpy`.
        shared: a pytree that is the same for all entries.
        rows: gives the inputs of a slice of the entries, as pytrees of NumPy arrays.
        count: the number of entries.
        footprint: of one entry.
    """
    if _is_uncompiled(function):

        def solve_unpadded(chunk: slice) -> Result:
            return call(function, shared, *rows(chunk), np.True_)

        # The kernel has a thread on each core. One more here overlaps NumPy's part with it.
        threads = 2 if may_oversubscribe() else 1
        size = _uncompiled_chunk(footprint)
        return chunks.join_chunks(solve_unpadded, count=count, size=size, threads=threads)

    # Something is compiled for each size of chunk. So there are few sizes, and chunks are padded.
    most_entries = max(_CHUNK_VALUES // footprint, 1)
    enough = chunks.next_power_of(8, max(count, _LEAST_CHUNK_VALUES // footprint))
    size = min(enough, chunks.previous_power_of_two(most_entries))

    def solve_padded(chunk: slice) -> Result:
        inputs, active = chunks.padded(rows(chunk), size)
        return call(function, shared, *inputs, active)

    # XLA keeps most of a chunk on one CPU core.
    return chunks.join_chunks(solve_padded, count=count, size=size, threads=cores())


def call(function: Callable[..., Result], *arguments: object) -> Result:
    """The function's result in NumPy arrays. It is compiled, unless it is a `RunsOnNumpy`."""
    if isinstance(function, RunsOnNumpy):
        with np.errstate(all="ignore"):  # branches that `where` discards divide by zero
            return function(*arguments)
    with outside_any_trace():
        return in_float64(caching.cached_jit(function), *arguments)
