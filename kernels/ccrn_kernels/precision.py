"""Float64 on the way in and NumPy on the way out, without touching JAX's configuration."""

import contextlib
import functools
import numbers as abstract
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
    """`value`, of any real type, as a float64 array: NumPy, unless it is being traced."""
    if isinstance(value, np.ndarray) and value.dtype == np.float64:
        return np.asarray(value)
    if traced(value):
        return _traced_numbers(name, value)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array; its rows differ in length") from None
    if not _is_real(array):
        raise ValueError(f"{name} must be a real number or an array of them; got {value!r:.60}")
    return array.astype(np.float64)


def _is_real(array: np.ndarray | Array) -> bool:
    if array.dtype == object:  # as for a Fraction
        return all(isinstance(entry, abstract.Real) for entry in array.ravel())
    # NumPy files bfloat16 and its kin under no kind of number, but it knows how they cast.
    return isinstance(array.dtype, np.dtype) and np.can_cast(array.dtype, np.float64, "same_kind")


def _traced_numbers(name: str, value: Array | list | tuple) -> Array:
    """A tracer, or nested lists that hold some, as one float64 array."""
    if not isinstance(value, jax.Array):
        # Each entry is converted alone, since JAX would round them all to their common type.
        return jnp.asarray(jax.tree.map(functools.partial(numbers, name), value))
    if not _is_real(value):
        raise ValueError(f"{name} must be a real number or an array of them; got {value.dtype}")
    return value if value.dtype == np.float64 else value.astype(np.float64)


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """The context of all compiled work: float64 on, and JAX's other modes at their defaults.

    The array code broadcasts and mixes types as NumPy does, stands NaN for an unstable point, and
    is too slow to run uncompiled. So the modes that a user sets to check their own code stop here.

    It holds for one thread, and only until it is left. JAX calls a rule for a derivative, a batch
    or a lowering later than that, so each such rule has it as a decorator.
    """
    forks.require_xla()
    with (
        jax.enable_x64(),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
    ):
        yield


def in_float64(function: Callable[..., T], *arguments: Any) -> T:
    """Calls a JAX function in float64, and returns NumPy unless the caller is being traced."""
    with float64():
        result = function(*arguments)
    return result if traced(result) else jax.tree.map(np.array, result)  # copied, to be writable
