"""Float64 on the way in and NumPy on the way out, without touching JAX's configuration."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ccrn_kernels import forks

T = TypeVar("T")


def traced(*trees: Any) -> bool:
    """Whether a JAX transformation is tracing any of these. It must then be doing so in float64."""
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees)):
        return False
    forks.require_xla()
    if not jax.enable_x64.value:
        raise ValueError(
            "inside jax.jit, jax.vmap or jax.grad this function needs float64: call "
            'jax.config.update("jax_enable_x64", True) first, or work in `with jax.enable_x64():`'
        )
    return True


def numbers(name: str, value: Any) -> Any:
    """`value` as a float64 array: NumPy, unless it is being traced."""
    if isinstance(value, np.ndarray) and value.dtype == np.float64:
        return np.asarray(value)
    if traced(value):
        return jnp.asarray(value, jnp.float64)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array; its rows differ in length") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be a real number or an array of them; got {value!r:.60}")
    return array.astype(np.float64)


def float64() -> contextlib.AbstractContextManager[None]:
    """The context of all compiled work."""
    forks.require_xla()
    return jax.enable_x64()


def in_float64(function: Callable[..., T], *arguments: Any) -> T:
    """Calls a JAX function in float64, and returns NumPy unless the caller is being traced."""
    with float64():
        result = function(*arguments)
    return result if traced(result) else jax.tree.map(np.array, result)  # copied, to be writable
