"""Which back end does the work: the C++ kernel, called native, or the pure JAX one, called xla."""

import functools
import logging
import os
from typing import NamedTuple

from ccrn_kernels.execution import placement
from ccrn_kernels.native import loader


class CpuBackend(NamedTuple):
    """The back end for work on the CPU.

    Attributes:
        name: "native", "xla", or "xla-gpu". The last runs on the CPU the forms of elimination that
            a GPU would. It is slow, and is there to check them.
        reason: why it is not "native". Empty if it is.
    """

    name: str
    reason: str


_NATIVE = CpuBackend("native", reason="")


def cpu_backend() -> CpuBackend:
    """The back end that CCRN_BACKEND names, or else the native one if it can be loaded.

    Raises:
        ValueError: if CCRN_BACKEND names one that is unknown or cannot be loaded.
    """
    forced = os.environ.get("CCRN_BACKEND", "")
    if forced not in ("", "native", "xla", "xla-gpu"):
        raise ValueError(f"CCRN_BACKEND must be xla or native, or xla-gpu; got {forced!r}")
    if forced.startswith("xla"):
        return CpuBackend(forced, reason=f"CCRN_BACKEND={forced}")
    try:
        loader.library()
    except loader.Unavailable as reason:
        if forced:
            raise ValueError(f"CCRN_BACKEND=native, but {reason}") from None
        _warn_once(str(reason))
        return CpuBackend("xla", str(reason))
    return _NATIVE


def uses_native() -> bool:
    """Whether work would run on the C++ kernel, which reads NumPy arrays and compiles nothing."""
    return not _is_for_a_gpu() and cpu_backend().name == "native"


def uses_gpu_forms() -> bool:
    """Whether work would run on the forms of elimination that are made for a GPU."""
    return _is_for_a_gpu() or cpu_backend().name == "xla-gpu"


def _is_for_a_gpu() -> bool:
    return placement.is_on_card() or placement.platform() != "cpu"


@functools.cache
def _warn_once(reason: str) -> None:
    """pip hides the warnings of a build, so this is the first that a user hears of it."""
    logging.getLogger(__name__).warning("CPU work runs on the slower xla back end: %s", reason)
