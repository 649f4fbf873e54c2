"""Float64 on the way in and NumPy on the way out, without changing the user's settings of JAX."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ccrn_kernels.execution import forks
from ccrn_kernels.execution.arrays import are_plain, is_tracer

Result = TypeVar("Result")


def traced(*trees: object) -> bool:
    """Whether a JAX transformation is tracing any leaf of these pytrees.

    Raises:
        ValueError: if it is, but float64 is off.
        RuntimeError: if it is, in a forked process that cannot run compiled work.
    """
    leaves = trees if are_plain(trees) else jax.tree_util.tree_leaves(trees)
    if are_plain(leaves) or not any(map(is_tracer, leaves)):
        return False
    forks.require_xla()
    if not jax.enable_x64.value:
        raise ValueError(
            "inside jax.jit, jax.vmap or jax.grad this function needs float64: call "
            'jax.config.update("jax_enable_x64", True) first, or work in `with jax.enable_x64():`'
        )
    return True


def numbers(name: str, value: object) -> Any:
    """`value`, of any real type, as a float64 array: JAX's if it is being traced, or else NumPy's.

    A float64 NumPy array is not copied.

    Raises:
        ValueError: if it is not a real number or a rectangular array of them. The message calls it
            `name`.
    """
    if type(value) is float or (isinstance(value, np.ndarray) and value.dtype == np.float64):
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
        return all(isinstance(entry, Real) for entry in array.ravel())
    # NumPy files bfloat16 and its kin under no kind of number, but it knows how they cast.
    return isinstance(array.dtype, np.dtype) and np.can_cast(array.dtype, np.float64, "same_kind")


def _traced_numbers(name: str, value: object) -> Array:
    """A tracer, or nested lists that hold some, as one float64 array."""
    if not isinstance(value, jax.Array):
        # Each entry is converted alone, since JAX would round them all to their common type.
        entries = jax.tree.map(functools.partial(numbers, name), value)
        return jnp.asarray(entries)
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

    Raises:
        RuntimeError: in a forked process that cannot run compiled work.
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


def in_float64(function: Callable[..., Result], *arguments: object) -> Result:
    """The result of a JAX function, called in `float64`: as NumPy arrays, unless it is traced."""
    with float64():
        result = function(*arguments)
    if traced(result):
        return result
    return jax.tree.map(np.array, result)  # copied, to be writable
