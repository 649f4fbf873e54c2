"""The one choice between NumPy and JAX. Code above it is plain array code, written on `xp`."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ccrn_kernels import backend
from ccrn_kernels.native import cores
from ccrn_kernels.precision import in_float64

Function = TypeVar("Function", bound=Callable)

_CHUNK_VALUES = 1 << 21
_CHEAP_VALUES = 1 << 14  # a smaller chunk would save no time
_light: set[Callable] = set()

compiled = functools.cache(jax.jit)


def in_jax(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))


class _Namespace:
    """Each function is JAX's if it is given a JAX array, and otherwise NumPy's."""

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return lambda *given, **named: getattr(jnp if in_jax(given) else np, name)(*given, **named)


xp = _Namespace()


def light(function: Function) -> Function:
    """Marks one that does so little beside calling the kernel that compiling it would not pay."""
    _light.add(function)
    return function


def remembered(function: Function) -> Function:
    """Keeps the last results of a function of one pytree, where that holds only Python's floats."""
    cached = functools.lru_cache(maxsize=2)(function)

    def call(tree: Any) -> Any:
        plain = all(type(leaf) is float for leaf in jax.tree.leaves(tree))
        return (cached if plain else function)(tree)

    return functools.wraps(function)(call)  # type: ignore[return-value]


def solve_footprint(states: int, width: int) -> int:
    """The values that a solve holds beside its choices. The C++ kernel builds no band."""
    return 4 if backend.reads_numpy() else 16 * states + 3 * width**2


def in_chunks(
    function: Callable, shared: Any, rows: Callable[[slice], list], count: int, footprint: int
) -> Any:
    """`function(shared, *rows(chunk), active)` on NumPy rows that each take `footprint` values."""
    size = max(_CHUNK_VALUES // footprint, 1)
    if function in _light and backend.reads_numpy():
        # The kernel has its own threads. A second one here overlaps NumPy's part with it.
        size, threads, call = max(2 * size, 8 * cores()), 2, functools.partial(_plainly, function)
    else:
        # Chunks come in few sizes, padded with inactive entries, so a new batch seldom compiles.
        enough = 8 ** (((max(count, _CHEAP_VALUES // footprint, 1) - 1).bit_length() + 2) // 3)
        size = min(enough, 1 << size.bit_length() - 1)
        # XLA keeps most of a chunk on one CPU core. On a GPU, a second thread overlaps the copies.
        threads = cores() if backend.platform() == "cpu" else 2
        call = functools.partial(_padded, function, size, jax.default_device.value)

    first = call(shared, rows(slice(size)))  # alone, since it may compile
    whole = jax.tree.map(lambda part: np.empty((count, *part.shape[1:]), part.dtype), first)

    def store(start: int) -> None:
        parts = call(shared, rows(slice(start, start + size))) if start else first
        for target, part in zip(*map(jax.tree.leaves, (whole, parts)), strict=True):
            target[start : start + size] = part[: count - start]

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        list((pool.map if count > size else map)(store, range(0, count, size)))
    return whole


def _plainly(function: Callable, shared: Any, rows: list) -> Any:
    with np.errstate(all="ignore"):  # branches that `where` discards divide by zero
        return function(shared, *rows, np.True_)


def _padded(function: Callable, size: int, device: Any, shared: Any, rows: list) -> Any:
    """Other threads do not inherit the default device, so it is passed."""
    count = len(jax.tree.leaves(rows)[0])
    if count < size:
        rows = jax.tree.map(
            lambda x: np.pad(x, [(0, size - count)] + [(0, 0)] * (x.ndim - 1)), rows
        )
    # Under an outer `jit`, values that are not traced are still computed at once.
    with jax.default_device(device), jax.core.eval_context():
        return in_float64(compiled(function), shared, *rows, np.arange(size) < count)
