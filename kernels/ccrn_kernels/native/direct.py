"""Calls the C++ kernel on NumPy arrays where they lie, without going through XLA.

JAX copies any array that is not aligned to 64 bytes, and NumPy's seldom are. For small chains that
copy takes longer than the solve.

Operands have the chains on their first axis. One with fewer rows than there are chains has each
row repeated for consecutive chains, without a copy.
"""

import ctypes
import dataclasses
import struct

import numpy as np

from ccrn_kernels.execution.cores import cores
from ccrn_kernels.native import loader
from ccrn_kernels.operations import Operation, Pattern

# As `ElementType` in simd/call.h and `Status` in simd/binding.cc number them.
_ELEMENT_TYPES = {np.dtype(bool): 1, np.dtype(np.float64): 2}
_OTHER_TYPE = 0
_REFUSED = 1
_OUT_OF_MEMORY = 2


def call(
    operation: Operation, chains: int, active: np.ndarray, *operands: np.ndarray
) -> list[np.ndarray]:
    """The results of an operation that is no derivative, each with one row for each chain."""
    inputs = [active, *operands]
    for position, array in enumerate(inputs):
        flags = array.flags
        if not (flags.c_contiguous and flags.aligned):
            inputs[position] = array.copy()
    results = [np.empty((chains, *shape)) for shape in operation.results]
    fill_results(
        operation.name,
        operation.pattern,
        operation.first_mode_moves,
        inputs,
        results,
        operation.transposed_row,
    )
    return results


def gradients(
    operation: Operation, chains: int, active: np.ndarray, *operands: np.ndarray
) -> list[np.ndarray]:
    """The same for a first derivative in reverse, whose last operands are the cotangents."""
    (derivative,) = operation.derivatives
    of_all_operands = dataclasses.replace(
        operation,
        name=f"{operation.name}_gradient",
        results=operation.gradient_shapes(),
        derivatives=(),
    )
    results = call(of_all_operands, chains, active, *operands)
    return [results[position] for position in derivative.varied]


def fill_results(
    name: str,
    pattern: Pattern,
    first_mode_moves: int,
    inputs: list[np.ndarray],
    results: list[np.ndarray],
    transposed_row: int = 0,
) -> None:
    """Hands arrays to the kernel just as they are, and it writes into `results`.

    The inputs are the flags of the active chains, and then the operands that `simd/signatures.h`
    lists.

    Raises:
        ValueError: with the name of an array that does not fit that list. Nothing is then written.
        MemoryError: if the kernel cannot get its workspace.
    """
    words = list(pattern.offsets)
    for array in inputs + results:
        element_type = _ELEMENT_TYPES.get(array.dtype, _OTHER_TYPE)
        rows = len(array) if array.ndim else 0
        words += _address(array), element_type, rows, array.size
    threads = 1 if results and results[0].shape[:1] == (1,) else cores()  # asking takes a while
    status = loader.library().ccrn_call_in_place(
        name.encode(),
        threads,
        len(pattern.offsets),
        first_mode_moves,
        pattern.row,
        transposed_row,
        len(inputs),
        len(results),
        struct.pack(f"{len(words)}q", *words),
    )
    check_status(status)


def check_status(status: int) -> None:
    """Raises `ValueError` if the kernel refused a call, or `MemoryError` if it had no workspace."""
    if status == _REFUSED:
        raise ValueError(loader.library().ccrn_last_refusal().decode(errors="replace"))
    if status == _OUT_OF_MEMORY:
        raise MemoryError("out of memory in the banded kernel")


def _address(array: np.ndarray) -> int:
    """Where the values begin. The kernel reads on from there, so an array with gaps gets 0."""
    try:  # the quickest way
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # type: ignore[arg-type]
    except (TypeError, ValueError):  # it is read-only or empty, or has gaps
        return array.ctypes.data if array.flags.c_contiguous else 0
