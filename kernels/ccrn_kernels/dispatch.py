"""The one choice between NumPy and JAX. Code above it is plain array code, written on `xp`."""

import concurrent.futures
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from ccrn_kernels import backend, placement
from ccrn_kernels.native import cores
from ccrn_kernels.precision import in_float64

Function = TypeVar("Function", bound=Callable)

_CPU_CHUNK_VALUES, _GPU_CHUNK_VALUES = 1 << 21, 1 << 27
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


def varies(tangent: ArrayLike | SymbolicZero) -> bool:
    """Whether a derivative is taken along this. A tangent may be NumPy's or Python's number too."""
    return not isinstance(tangent, SymbolicZero)


def jvp_along(function: Callable, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    """`jax.jvp` along just those leaves whose tangents are not symbolic zeros."""
    leaves, tree = jax.tree.flatten(primals)
    given = {k: dx for k, dx in enumerate(jax.tree.leaves(tangents)) if varies(dx)}

    def of_varied(varied: dict[int, Any]) -> Any:
        return function(*jax.tree.unflatten(tree, [varied.get(k, x) for k, x in enumerate(leaves)]))

    return jax.jvp(of_varied, [{k: leaves[k] for k in given}], [given])


def solve_footprint(states: int, width: int) -> int:
    """The values that a solve holds beside its choices. The C++ kernel builds no band."""
    if backend.reads_numpy():
        return 4
    factors = 0 if placement.platform() == "cpu" else 2 * states * width
    return 16 * states + 3 * width**2 + factors


def queue_footprint(phases: int) -> int:
    """The same for a queue. The C++ kernel has one set of matrices for each thread."""
    return 4 if backend.reads_numpy() else 24 * phases**2


def in_chunks(
    function: Callable, shared: Any, rows: Callable[[slice], list], count: int, footprint: int
) -> Any:
    """`function(shared, *rows(chunk), active)` on NumPy rows that each take `footprint` values."""
    cpu = placement.platform() == "cpu"
    size = max((_CPU_CHUNK_VALUES if cpu else _GPU_CHUNK_VALUES) // footprint, 1)
    solve = functools.partial(_plainly if function in _light else _compiled, function, shared)
    if function in _light and backend.reads_numpy():
        # The kernel has its own threads. A second one here overlaps NumPy's part with it.
        size, threads, call = max(2 * size, 8 * cores()), 2, functools.partial(solve, np.True_)
    else:
        # Chunks come in few sizes, padded with inactive entries, so a new batch seldom compiles.
        enough = 8 ** (((max(count, _CHEAP_VALUES // footprint, 1) - 1).bit_length() + 2) // 3)
        size = min(enough, 1 << size.bit_length() - 1)
        # XLA keeps most of a chunk on one CPU core. On a GPU, a second thread overlaps the copies.
        threads, call = cores() if cpu else 2, functools.partial(_padded, solve, size)

    first = call(rows(slice(size)))  # alone, since it may compile
    whole = jax.tree.map(lambda part: np.empty((count, *part.shape[1:]), part.dtype), first)

    def store(start: int) -> None:
        parts = call(rows(slice(start, start + size))) if start else first
        for target, part in zip(*map(jax.tree.leaves, (whole, parts)), strict=True):
            target[start : start + size] = part[: count - start]

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        each = pool.map if count > size else map
        list(each(placement.for_thread(store), range(0, count, size)))
    return whole


def _plainly(function: Callable, shared: Any, active: Any, rows: list) -> Any:
    with np.errstate(all="ignore"):  # branches that `where` discards divide by zero
        return function(shared, *rows, active)


def _compiled(function: Callable, shared: Any, active: Any, rows: list) -> Any:
    with jax.core.eval_context():  # under an outer `jit` too, NumPy's values are computed at once
        return in_float64(compiled(function), shared, *rows, active)


def _padded(solve: Callable, size: int, rows: list) -> Any:
    count = len(jax.tree.leaves(rows)[0])
    if count < size:
        rows = jax.tree.map(
            lambda x: np.pad(x, [(0, size - count)] + [(0, 0)] * (x.ndim - 1)), rows
        )
    return solve(np.arange(size) < count, rows)
