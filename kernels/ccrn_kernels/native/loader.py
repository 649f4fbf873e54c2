"""Finds the C++ kernel, picks its instruction set, and registers it with XLA."""

import ctypes
import functools
import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import jaxlib

from ccrn_kernels.execution import placement
from ccrn_kernels.execution.cores import cores

FFI_TARGET = "ccrn_call"  # XLA's name for the kernel


class Unavailable(Exception):
    """Says why the C++ kernel cannot be used."""


def library() -> ctypes.CDLL:
    """The kernel, ready for use. Only the first call tries to load it.

    Raises:
        Unavailable: if it was not built, does not load, or does not suit this jaxlib.
    """
    outcome = _library_or_reason()
    if isinstance(outcome, Unavailable):
        raise outcome.with_traceback(None)
    return outcome


def instruction_set() -> tuple[str, int]:
    """Applies CCRN_SIMD, and returns the set in use and how many chains its vectors hold."""
    kernel = library()
    name = _select_instruction_set(kernel)
    return name, kernel.ccrn_lanes()


def register(name: str, handler: Callable[..., object]) -> None:
    """Makes a C function known to XLA, or raises `Unavailable` if XLA refuses its version.

    Only XLA knows which versions of its interface it accepts, both older and newer.
    """
    # This starts XLA's CPU back end, which then refuses a handler at once. If it found the handler
    # while starting, it would fail to start.
    placement.has_cpu()
    try:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
    except RuntimeError as error:
        raise Unavailable(
            f"jaxlib {jaxlib.__version__} does not accept the SIMD kernel, which was built for "
            f"another version; install again, from source ({error})"
        ) from error


@functools.cache
def _library_or_reason() -> ctypes.CDLL | Unavailable:
    """The kernel, or why there is none. A failure is returned so that it is cached too."""
    try:
        kernel = _open()
        _declare_types(kernel)
        _warn_if_narrow(_select_instruction_set(kernel), kernel.ccrn_widest().decode())
        kernel.ccrn_limit_threads(cores())
        register(FFI_TARGET, kernel.ccrn_call)
    except Unavailable as reason:
        return reason
    return kernel


def _open() -> ctypes.CDLL:
    """The shared library that lies at the root of this package."""
    # An editable install has two roots: that of the source, and that of the build.
    roots = sys.modules["ccrn_kernels"].__path__
    paths = [Path(root, "libccrn_simd.so") for root in roots]
    built = [path for path in paths if path.exists()]
    if not built:
        raise Unavailable("the SIMD kernel was not built; install again with GCC or Clang at hand")
    try:
        kernel = ctypes.CDLL(str(built[0]))
    except OSError as error:
        raise Unavailable(f"the SIMD kernel does not load ({error}); install again") from error
    if not hasattr(kernel, "ccrn_limit_threads"):
        raise Unavailable("the SIMD kernel was built from another version; install again")
    return kernel


def _declare_types(kernel: ctypes.CDLL) -> None:
    """Tells ctypes the signatures of the functions in simd/binding.cc."""
    kernel.ccrn_last_refusal.restype = ctypes.c_char_p
    kernel.ccrn_select.restype = ctypes.c_char_p
    kernel.ccrn_widest.restype = ctypes.c_char_p
    kernel.ccrn_multiply_adds.restype = ctypes.c_double
    kernel.ccrn_multiply_adds.argtypes = [ctypes.c_int64]
    kernel.ccrn_call_in_place.restype = ctypes.c_int
    kernel.ccrn_call_in_place.argtypes = [ctypes.c_char_p, *[ctypes.c_int64] * 7, ctypes.c_void_p]
    kernel.ccrn_limit_threads.argtypes = [ctypes.c_int64]
    kernel.ccrn_decide.restype = ctypes.c_int
    kernel.ccrn_decide.argtypes = [ctypes.c_char_p, ctypes.c_int64]


def _warn_if_narrow(chosen: str, widest: str) -> None:
    """A build from source suits its own machine, and a cluster's nodes may differ from that."""
    if chosen != widest and not os.environ.get("CCRN_SIMD"):
        logging.getLogger(__name__).warning(
            "the SIMD kernel was built on another kind of processor, so it uses %s where %s would "
            "be faster. To suit every kind, install again with CCRN_ALL_SIMD=1",
            chosen,
            widest,
        )


def _select_instruction_set(kernel: ctypes.CDLL) -> str:
    """Switches to the set that CCRN_SIMD names, or else to the best one, and returns its name."""
    wanted = os.environ.get("CCRN_SIMD", "")
    chosen: bytes | None = kernel.ccrn_select(wanted.encode())
    if chosen is None:
        raise ValueError(
            "CCRN_SIMD must be avx512, avx2 or baseline, and on this processor and in this build; "
            f"got {wanted!r}. To build all three, install again with CCRN_ALL_SIMD=1"
        )
    return chosen.decode()
