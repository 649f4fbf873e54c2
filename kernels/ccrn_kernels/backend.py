"""Which back end does the work: the C++ kernel, called native, or XLA."""

import functools
import logging
import os

from ccrn_kernels import native, placement


def cpu_backend() -> tuple[str, str]:
    """The back end for the CPU and, unless it is "native", the reason.

    "xla-gpu" runs on the CPU the forms that a GPU would. It is slow, and is there to check them.
    """
    forced = os.environ.get("CCRN_BACKEND", "")
    if forced not in ("", "native", "xla", "xla-gpu"):
        raise ValueError(f"CCRN_BACKEND must be xla or native, or xla-gpu; got {forced!r}")
    if forced.startswith("xla"):
        return forced, f"CCRN_BACKEND={forced}"
    try:
        native.library()
    except native.Unavailable as reason:
        if forced:
            raise ValueError(f"CCRN_BACKEND=native, but {reason}") from None
        _say_once(str(reason))
        return "xla", str(reason)
    return "native", ""


def reads_numpy() -> bool:
    """Whether work would run on the C++ kernel, which can then read NumPy arrays where they lie."""
    return placement.platform() == "cpu" and cpu_backend()[0] == "native"


def uses_gpu_forms() -> bool:
    return placement.platform() != "cpu" or cpu_backend()[0] == "xla-gpu"


@functools.cache
def _say_once(reason: str) -> None:
    """pip hides the warnings of a build, so this is the first that a user hears of it."""
    logging.getLogger(__name__).warning("CPU work runs on the slower xla back end: %s", reason)
