"""What `ccrn info` says of this installation."""

import importlib.metadata
import json
import os
import platform
from typing import Any

import jax

from ccrn_jax.version import __version__
from ccrn_kernels.execution import placement, threads
from ccrn_kernels.native import loader
from ccrn_kernels.primitive import backend

_LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "optax"


def facts() -> dict[str, Any]:
    name, reason = backend.cpu_backend()
    if (place := placement.platform()) != "cpu":
        name, reason = "xla", f"work runs on the {place}"
    simd, lanes = loader.instruction_set() if name == "native" else (None, None)
    return {
        "version": __version__,
        "python": platform.python_version(),
        **{library: importlib.metadata.version(library) for library in _LIBRARIES},
        "devices": [f"{d.platform}:{d.id} ({d.device_kind})" for d in jax.local_devices()],
        "cores": threads.cores(),
        "backend": name,
        "backend_reason": reason or None,
        "simd": simd,
        "vector_width": lanes,
        "compilation_cache": os.environ.get("JAX_COMPILATION_CACHE_DIR") or None,
    }


def show(as_json: bool) -> None:
    found = facts()
    if as_json:
        print(json.dumps(found))
        return
    found["devices"] = ", ".join(found["devices"])
    found["backend"] += f" ({found.pop('backend_reason') or 'the C++ SIMD kernel'})"
    if found["vector_width"]:
        found["vector_width"] = f"{found['vector_width']} float64 lanes"
    for name, value in found.items():
        if value is not None:
            print(f"{name.replace('_', ' '):19}{value}")
