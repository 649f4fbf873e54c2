"""What `ccrn info` says of this installation."""

import importlib.metadata
import json
import os
import platform

import jax

from ccrn_jax.version import __version__
from ccrn_kernels.execution import cores
from ccrn_kernels.native import loader
from ccrn_kernels.primitive import backend

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax")
_NAME_WIDTH = 19  # characters


def facts() -> dict[str, str | int | list[str] | dict[str, int] | None]:
    """Versions, devices and the CPU's back end, by name. What does not apply here is None."""
    backend_name, reason = backend.cpu_backend()
    simd, lanes = loader.instruction_set() if backend_name == "native" else (None, None)
    return {
        "version": __version__,
        "python": platform.python_version(),
        **{library: importlib.metadata.version(library) for library in _LIBRARIES},
        "devices": devices(),
        "cores": cores.cores(),
        "core_limits": cores.limits(),
        "backend": backend_name,
        "backend_reason": reason or None,
        "simd": simd,
        "vector_width": lanes,
        "compilation_cache": os.environ.get("JAX_COMPILATION_CACHE_DIR") or None,
    }


def devices() -> list[str]:
    """Each of JAX's local devices as text, such as "cpu:0 (cpu)"."""
    return [f"{each.platform}:{each.id} ({each.device_kind})" for each in jax.local_devices()]


def show(as_json: bool) -> None:
    """Prints the `facts`, as JSON or as a line for each that applies."""
    shown = facts()
    if as_json:
        print(json.dumps(shown))
        return
    reason = shown.pop("backend_reason") or "the C++ SIMD kernel"
    shown["backend"] = f"{shown['backend']} ({reason})"
    del shown["core_limits"]
    limits = ", ".join(f"{name} {count}" for name, count in cores.limits().items())
    shown["cores"] = f"{shown['cores']} ({limits})"
    shown["devices"] = ", ".join(devices())
    if shown["vector_width"]:
        shown["vector_width"] = f"{shown['vector_width']} float64 lanes"
    for name, value in shown.items():
        if value is not None:
            print(f"{name.replace('_', ' '):{_NAME_WIDTH}}{value}")
