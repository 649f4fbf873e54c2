"""One piece of array code for both NumPy and JAX.

Code that is written on `xp` runs at once in NumPy when it is given NumPy arrays, and becomes part
of a JAX program when it is given JAX's.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

# What code on `xp` takes and gives.
EitherArray: TypeAlias = jax.Array | np.ndarray

_PLAIN_TYPES = frozenset({np.ndarray, np.float64, np.bool, float, int, bool, str, type(None)})


def are_plain(values: Iterable[object]) -> bool:
    """Whether each is of a type that cannot hold a JAX array, which is quick to see."""
    return _PLAIN_TYPES.issuperset(map(type, values))


def in_jax(*trees: object) -> bool:
    """Whether any leaf of these pytrees is a JAX array, traced or not."""
    if are_plain(trees):
        return False
    leaves = jax.tree_util.tree_leaves(trees)
    return not are_plain(leaves) and any(isinstance(leaf, jax.Array) for leaf in leaves)


def is_tracer(value: object) -> bool:
    """Whether this stands in for an array while `jax.jit`, `jax.vmap` or `jax.grad` traces."""
    # A tracer passes for an instance of `jax.Array`, but its class does not derive from that.
    return isinstance(value, jax.Array) and not issubclass(type(value), jax.Array)


@functools.lru_cache(maxsize=256)
def common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """`np.broadcast_shapes`, which is slow, for calls that repeat their shapes."""
    return np.broadcast_shapes(*shapes)


def stack_broadcast(values: Sequence[EitherArray | float], shape: tuple[int, ...]) -> EitherArray:
    """The values along a new first axis, each broadcast to `shape`."""
    if in_jax(*values):
        return jnp.stack([jnp.broadcast_to(value, shape) for value in values])
    stacked = np.empty((len(values), *shape))
    for k, value in enumerate(values):
        stacked[k] = value
    return stacked


def has_any_nan(values: EitherArray) -> bool:
    """Whether these finite or NaN values are NumPy's, and hold a NaN."""
    if isinstance(values, float):
        return math.isnan(values)
    return isinstance(values, np.ndarray) and math.isnan(values.sum())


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


def _either(name: str) -> Callable[..., Any]:
    """The function of this name: `jax.numpy`'s if a positional argument holds a JAX array."""
    of_numpy = getattr(np, name)

    def function(*arguments: object, **keywords: object) -> object:
        if _PLAIN_TYPES.issuperset(map(type, arguments)) or not in_jax(arguments):
            return of_numpy(*arguments, **keywords)
        return getattr(jnp, name)(*arguments, **keywords)

    return function


class _EitherLibrary:
    """The functions that NumPy and `jax.numpy` share.

    NumPy takes some microseconds over a lone number, which a call on one policy would feel. So the
    commonest have a short cut for that.
    """

    _broadcast_to = staticmethod(_either("broadcast_to"))
    _maximum = staticmethod(_either("maximum"))
    _minimum = staticmethod(_either("minimum"))
    _where = staticmethod(_either("where"))

    def __getattr__(self, name: str) -> Callable[..., Any]:
        function = _either(name)
        setattr(self, name, function)  # so that Python finds it next time
        return function

    def broadcast_to(self, array: object, shape: tuple[int, ...]) -> Any:
        """Unlike NumPy's, it returns an array that has the shape already as it is, writable."""
        has_shape = getattr(array, "shape", None) == shape
        return array if has_shape else self._broadcast_to(array, shape)

    def maximum(self, x: object, y: object) -> Any:
        if isinstance(x, float) and isinstance(y, float):
            return np.float64(x if x > y or math.isnan(x) else y)
        return self._maximum(x, y)

    def minimum(self, x: object, y: object) -> Any:
        if isinstance(x, float) and isinstance(y, float):
            return np.float64(x if x < y or math.isnan(x) else y)
        return self._minimum(x, y)

    def where(self, condition: object, x: object, y: object) -> Any:
        if type(condition) in (bool, np.bool) and isinstance(x, float) and isinstance(y, float):
            return np.float64(x if condition else y)
        return self._where(condition, x, y)


xp = _EitherLibrary()
