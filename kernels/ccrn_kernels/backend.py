"""Which back end does the work: the C++ kernel, called native, or XLA."""

import os

import jax

from ccrn_kernels import native


def cpu_backend() -> tuple[str, str]:
    """The back end for the CPU, "native" or "xla", and in the second case the reason."""
    forced = os.environ.get("CCRN_BACKEND", "")
    if forced not in ("", "native", "xla"):
        raise ValueError(f"CCRN_BACKEND must be xla or native; got {forced!r}")
    if forced == "xla":
        return "xla", "CCRN_BACKEND=xla"
    try:
        native.library()
    except native.Unavailable as reason:
        if forced:
            raise ValueError(f"CCRN_BACKEND=native, but {reason}") from None
        return "xla", str(reason)
    return "native", ""


def platform() -> str:
    """Where work would run: "cpu", "gpu" and so on."""
    device = jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


def reads_numpy() -> bool:
    """Whether work would run on the C++ kernel, which can then read NumPy arrays where they lie."""
    return platform() == "cpu" and cpu_backend()[0] == "native"
