"""One piece of array code for both NumPy and JAX.

Code that is written on `xp` runs at once in NumPy when it is given NumPy arrays, and becomes part
of a JAX program when it is given JAX's.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

# What code on `xp` takes and gives.
EitherArray: TypeAlias = jax.Array | np.ndarray

_PLAIN_TYPES = frozenset({np.ndarray, np.float64, np.bool, float, int, bool})


def in_jax(*trees: object) -> bool:
    """Whether any leaf of these pytrees is a JAX array, traced or not."""
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))


def is_tracer(value: object) -> bool:
    """Whether this stands in for an array while `jax.jit`, `jax.vmap` or `jax.grad` traces."""
    # A tracer passes for an instance of `jax.Array`, but its class does not derive from that.
    return isinstance(value, jax.Array) and not issubclass(type(value), jax.Array)


def sums_by_group(values: EitherArray, groups: np.ndarray, count: int) -> EitherArray:
    """From (..., n) to (..., count): the sum of the values that `groups`, (n,), puts in each."""
    shape = (*values.shape[:-1], count)
    if in_jax(values):
        return jnp.zeros_like(values, shape=shape).at[..., groups].add(values)
    order = np.argsort(groups, kind="stable")
    present, starts = np.unique(groups[order], return_index=True)
    sums = np.zeros(shape)
    sums[..., present] = np.add.reduceat(values.take(order, axis=-1), starts, axis=-1, dtype=float)
    return sums


@jax.custom_batching.custom_vmap
def any_in_batch(flags: jax.Array) -> jax.Array:
    """Whether any flag is set, as one answer for the whole batch of any `jax.vmap` around it.

    A `lax.cond` on it therefore stays a branch, where a batched condition would run both sides.
    """
    return flags.any()


@any_in_batch.def_vmap
def _over_the_mapped_axis_too(
    _size: int, _is_mapped: list[bool], flags: jax.Array
) -> tuple[jax.Array, bool]:
    return any_in_batch(flags), False  # False: the answer has no mapped axis


class _EitherLibrary:
    """Each function is `jax.numpy`'s if a positional argument holds a JAX array, else NumPy's."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def function(*arguments: object, **keywords: object) -> object:
            all_plain = _PLAIN_TYPES.issuperset(map(type, arguments))  # quicker to see
            library = np if all_plain or not in_jax(arguments) else jnp
            return getattr(library, name)(*arguments, **keywords)

        setattr(self, name, function)  # so that Python finds it next time
        return function


xp = _EitherLibrary()
