"""The C++ back end, called through `jax.ffi` or directly.

Operands have the chains on their first axis. One with fewer rows than there are chains has each
row repeated for consecutive chains, without a copy.
"""

import ctypes
import functools
import os
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax import Array

import ccrn_kernels
from ccrn_kernels import placement
from ccrn_kernels.operation import Operation, Pattern, Shape

# As `ElementType` in simd/call.h and `Status` in simd/binding.cc number them.
_ELEMENT_TYPES = {np.dtype(bool): 1, np.dtype(np.float64): 2}
_OTHER_TYPE = 0
_REFUSED = 1
_OUT_OF_MEMORY = 2


class Unavailable(Exception):
    """Says why the C++ kernel cannot be used."""


def library() -> ctypes.CDLL:
    """The kernel, with its instruction set picked, and registered with XLA."""
    if isinstance(found := _loaded(), Unavailable):
        raise found.with_traceback(None)
    return found


@functools.cache
def _loaded() -> ctypes.CDLL | Unavailable:
    try:
        return _load()
    except Unavailable as reason:
        return reason


def _load() -> ctypes.CDLL:
    paths = [Path(folder, "libccrn_simd.so") for folder in ccrn_kernels.__path__]
    path = next(filter(Path.exists, paths), None)
    if path is None:
        raise Unavailable("the SIMD kernel was not built; install again with GCC or Clang at hand")
    try:
        kernel = ctypes.CDLL(str(path))
    except OSError as error:
        raise Unavailable(f"the SIMD kernel does not load ({error}); install again") from error
    if not hasattr(kernel, "ccrn_last_refusal"):  # its direct call takes other arguments
        raise Unavailable("the SIMD kernel was built from another version; install again")
    kernel.ccrn_last_refusal.restype = ctypes.c_char_p
    kernel.ccrn_select.restype = ctypes.c_char_p
    kernel.ccrn_multiply_adds.restype = ctypes.c_double
    kernel.ccrn_multiply_adds.argtypes = [ctypes.c_int64]
    kernel.ccrn_call_in_place.restype = ctypes.c_int
    kernel.ccrn_call_in_place.argtypes = [ctypes.c_char_p, *[ctypes.c_int64] * 6, ctypes.c_void_p]
    _select(kernel)
    register("ccrn_call", kernel.ccrn_call)
    return kernel


def register(name: str, handler: Any) -> None:
    """Only XLA knows which versions of its interface it accepts, both older and newer.

    Once its CPU back end runs, it refuses a handler here. Before that, it would fail to start.
    """
    placement.has_cpu()
    try:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    except RuntimeError as error:
        raise Unavailable(
            f"jaxlib {jaxlib.__version__} does not accept the SIMD kernel, which was built for "
            f"another version; install again, from source ({error})"
        ) from error


def instruction_set() -> tuple[str, int]:
    """The name of the instruction set in use, and the number of chains that its vectors hold."""
    return _select(library()), library().ccrn_lanes()


def _select(kernel: ctypes.CDLL) -> str:
    wanted = os.environ.get("CCRN_SIMD", "")
    chosen = kernel.ccrn_select(wanted.encode())
    if chosen is None:
        raise ValueError(
            f"CCRN_SIMD must be avx512, avx2 or baseline, and on this processor; got {wanted!r}"
        )
    return str(chosen.decode())


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def serves(operation: Operation) -> bool:
    """It has the values and most gradients. A few gradients make a forward derivative of means."""
    match operation.derivatives:
        case ():
            return True
        case (only,):
            means = operation.name.endswith("averages")
            return means or (only.reverse and operation.name == "distribution")
    return False


def call(operation: Operation, chains: int, active: Array, *operands: Array) -> list[Array]:
    """An operation that it `serves`, as part of a JAX program."""

    def kernel(name: str, results: Sequence[Shape], *operands: Array) -> list[Array]:
        types = [jax.ShapeDtypeStruct((chains, *own), np.float64) for own in results]
        named = operation.pattern._asdict() | {"split": operation.split}
        numbers = {key: np.int64(value) for key, value in named.items()}
        return list(jax.ffi.ffi_call("ccrn_call", types)(active, *operands, name=name, **numbers))

    if not operation.derivatives:
        return kernel(operation.name, operation.results, *operands)
    ((varied, fixed, reverse),) = operation.derivatives

    def gradients(*cotangents: Array) -> list[Array]:
        results = [operation.operands[k] if k in varied else (0,) for k in range(fixed)]
        every = kernel(f"{operation.name}_gradient", results, *operands[:fixed], *cotangents)
        return [every[k] for k in varied]

    def along(gradient: Array, tangent: Array) -> Array:
        rows = tangent.reshape(len(tangent), 1, -1)
        return (gradient.reshape(len(rows), -1, rows.shape[-1]) * rows).sum(-1).ravel()

    if reverse:
        return gradients(*operands[fixed:])
    units = np.eye(len(operation.results))[..., None]
    parts = (map(along, gradients(*unit), operands[fixed:]) for unit in units)
    return [functools.reduce(jax.lax.add, each) for each in parts]


def call_in_place(operation: Operation, chains: int, *arrays: Any) -> list[np.ndarray]:
    """An operation on NumPy arrays, without going through XLA.

    JAX copies any array that is not aligned to 64 bytes, and NumPy's seldom are. For small chains
    that copy takes longer than the solve.
    """
    kinds = [bool] + [float] * len(operation.operands)
    inputs = [np.require(x, kind, ["C", "A"]) for x, kind in zip(arrays, kinds, strict=True)]
    results = [np.empty((chains, *own)) for own in operation.results]
    fill_results(operation.name, operation.pattern, operation.split, inputs, results)
    return results


def fill_results(
    name: str, pattern: Pattern, split: int, inputs: list[np.ndarray], results: list[np.ndarray]
) -> None:
    """Hands arrays to the kernel just as they are, and it writes into `results`.

    The inputs are the flags of the active chains, and then the operands that `simd/signatures.h`
    lists. An array that does not fit that list raises a ValueError with its name, and nothing is
    then written.
    """
    numbers = list(pattern.offsets)
    for array in inputs + results:
        # The kernel reads `size` values from the address on, so an array with gaps has no address.
        address = array.ctypes.data if array.flags.c_contiguous else 0
        element_type = _ELEMENT_TYPES.get(array.dtype, _OTHER_TYPE)
        rows = len(array) if array.ndim else 0
        numbers += (address, element_type, rows, array.size)
    kernel = library()
    status = kernel.ccrn_call_in_place(
        name.encode(),
        cores(),
        len(pattern.offsets),
        split,
        pattern.row,
        len(inputs),
        len(results),
        struct.pack(f"{len(numbers)}q", *numbers),
    )
    if status == _REFUSED:
        raise ValueError(kernel.ccrn_last_refusal().decode(errors="replace"))
    if status == _OUT_OF_MEMORY:
        raise MemoryError("out of memory in the banded kernel")
