"""The C++ back end, called through `jax.ffi`.

Operands have the chains on their first axis. One with fewer rows than there are chains has each
row repeated for consecutive chains, without a copy. Inactive chains cost nothing and give zeros.
"""

import ctypes
import functools
import os
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

import ccrn_kernels
from ccrn_kernels.band import RESTART, Offsets


class Unavailable(Exception):
    """Says why the C++ kernel cannot be used."""


@functools.cache
def library() -> ctypes.CDLL:
    """Loads the kernel, picks its instruction set and registers it with XLA."""
    paths = [Path(folder, "libccrn_simd.so") for folder in ccrn_kernels.__path__]
    path = next(filter(Path.exists, paths), None)
    if path is None:
        raise Unavailable("the SIMD kernel was not built; install again with GCC or Clang at hand")
    try:
        kernel = ctypes.CDLL(str(path))
    except OSError as error:
        raise Unavailable(f"the SIMD kernel does not load ({error}); install again") from error
    if kernel.ccrn_ffi_version() > _running_ffi_version():
        # Registering it would stop JAX's whole CPU back end from starting.
        raise Unavailable("the SIMD kernel was built for a newer jaxlib; install again")
    kernel.ccrn_select.restype = ctypes.c_char_p
    kernel.ccrn_multiply_adds.restype = ctypes.c_double
    kernel.ccrn_multiply_adds.argtypes = [ctypes.c_int64]
    kernel.ccrn_averages_in_place.restype = ctypes.c_bool
    kernel.ccrn_averages_in_place.argtypes = (
        [ctypes.c_int64] * 5 + [ctypes.c_double] + [ctypes.c_void_p] * 2
    )
    _select(kernel)
    for name in ("ccrn_averages", "ccrn_solve"):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(kernel, name)), platform="cpu")
    return kernel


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


def _running_ffi_version() -> int:
    try:
        header = Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    except OSError as error:
        raise Unavailable("this jaxlib has no headers to check the SIMD kernel against") from error
    major, minor = re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)
    return 1000 * int(major) + int(minor)


def averages(
    chains: int, offsets: Offsets, split: int, table: jax.Array, *operands: jax.Array
) -> list[jax.Array]:
    """See `backend.averages`."""
    call = jax.ffi.ffi_call("ccrn_averages", [jax.ShapeDtypeStruct((chains,), np.float64)] * 2)
    attributes = {"offsets": np.array(offsets, np.int64), "split": np.int64(split)}
    return list(call(table, *operands, **attributes, restart=np.float64(RESTART)))


def averages_in_place(offsets: Offsets, split: int, *operands: Any) -> tuple[Any, Any]:
    """`averages` of NumPy arrays, without going through XLA.

    JAX copies any array that is not aligned to 64 bytes, and NumPy's seldom are. For small chains
    that copy takes longer than the solve.
    """
    states, chains = len(operands[0]), len(operands[3])
    shapes = [(states, len(offsets) + 2, 2)] + [(chains, states)] * 2 + [(chains,)] * 3
    arrays = [
        np.require(np.broadcast_to(array, shape), kind, ["C", "ALIGNED"])
        for array, shape, kind in zip(operands, shapes, [float] * 5 + [bool], strict=True)
    ]
    rewards, steps = (np.empty(chains), np.empty(chains)), np.array(offsets, np.int64)
    addresses = np.array([array.ctypes.data for array in (*arrays, *rewards)], np.uintp)
    sizes = cores(), chains, states, len(offsets), split
    if not library().ccrn_averages_in_place(*sizes, RESTART, steps.ctypes, addresses.ctypes):
        raise MemoryError("out of memory in the banded kernel")
    return rewards


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def solve(chains: int, offsets: Offsets, transposed: bool, *operands: jax.Array) -> list[jax.Array]:
    """See `backend.solve`."""
    result = jax.ShapeDtypeStruct((chains, operands[0].shape[-1]), np.float64)
    call = jax.ffi.ffi_call("ccrn_solve", [result] * 2)
    return list(call(*operands, offsets=np.array(offsets, np.int64), transposed=transposed))
