"""Runs an analysis on a batch of any shape, in bounded memory and with few compilations."""

import concurrent.futures
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from ccrn_jax import checks
from ccrn_jax.analysis import decoupled
from ccrn_jax.model.network import Network, states
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_kernels.backend import platform, reads_numpy
from ccrn_kernels.native import cores
from ccrn_kernels.precision import in_float64, traced

T = TypeVar("T")
Analysis = Callable[[Network, Policy, Any, Any], T]

MAX_VALUES = 1 << 27  # in one result array: 1 GiB
_CHUNK_VALUES = 1 << 21
_CHEAP_VALUES = 1 << 14  # a smaller chunk would save no time

_UNCOMPILED = decoupled.service_rates, decoupled.evaluate  # NumPy can do their few other steps
_DIRECT_VALUES = 1 << 21


@functools.cache
def compiled(analysis: Analysis[T]) -> Analysis[T]:
    return jax.jit(analysis)


def batch_shape(policy: Policy, name: str, values: Any, each: int = 1) -> tuple[int, ...]:
    """The shape that a fitted policy and the values broadcast to, with `each` results an entry."""
    shapes = policy.a.shape[:-2], policy.b.shape[:-2], values.shape
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise checks.BadValue(
            name,
            "and the batch axes of a and b must broadcast; got {2}, {0} and {1}".format(*shapes),
        ) from None
    if math.prod(shape) * each > MAX_VALUES:
        raise ValueError(
            f"the result would hold {math.prod(shape) * each:,} numbers, and the limit is "
            f"{MAX_VALUES:,}; use a smaller batch or network"
        )
    return shape


def run(
    analysis: Analysis[T], net: Network, policy: Policy, values: Any, shape: tuple, footprint: int
) -> T:
    """`analysis(net, policy, values, active)`, which holds `footprint` values for each entry."""
    if traced(net, policy, values):
        return compiled(analysis)(net, policy, values, np.True_)

    count = math.prod(shape)
    if analysis in _UNCOMPILED and reads_numpy():

        def directly(policy: Policy, values: np.ndarray) -> T:
            with np.errstate(all="ignore"):  # branches that `where` discards divide by zero
                return analysis(net, policy, values, np.True_)

        # The kernel has its own threads. A second one here overlaps NumPy's part with it.
        size = max(_DIRECT_VALUES // states(net), 8 * cores())
        return _in_chunks(directly, policy, values, shape, size, threads=2)

    # Chunks come in few sizes, padded with inactive entries, so a new batch size seldom compiles.
    size = 1
    while size < max(count, _CHEAP_VALUES // footprint):
        size *= 8
    size = min(size, 1 << max((_CHUNK_VALUES // footprint).bit_length() - 1, 0))
    device = jax.default_device.value  # which other threads do not inherit

    def padded(policy: Policy, values: np.ndarray) -> T:
        def pad(rows: np.ndarray, *core: int) -> np.ndarray:
            if rows.shape == (size, *core):
                return rows
            full = np.zeros((size, *core))
            full[: len(rows)] = rows
            return full

        policy = unchecked(pad(policy.a, *net.shape), pad(policy.b, *net.shape))
        active = np.arange(size) < len(values)
        # Under an outer `jit`, values that are not traced are still computed at once.
        with jax.default_device(device), jax.core.eval_context():
            return in_float64(compiled(analysis), net, policy, pad(values), active)

    # XLA keeps most of a chunk on one CPU core. On a GPU, a second thread overlaps the copies.
    threads = cores() if platform() == "cpu" else 2
    return _in_chunks(padded, policy, values, shape, size, threads)


def _in_chunks(
    function: Callable[[Policy, np.ndarray], T],
    policy: Policy,
    values: Any,
    shape: tuple,
    size: int,
    threads: int,
) -> T:
    """Calls a function on flat runs of the batch, which is never written out whole."""
    count = math.prod(shape)
    a, b, x = _rows(policy.a, shape, 2), _rows(policy.b, shape, 2), _rows(values, shape, 0)

    def chunk(start: int) -> T:
        run = slice(start, start + size)
        return function(unchecked(a(run), b(run)), x(run))

    first = chunk(0)  # alone, since it may compile
    whole = jax.tree.map(lambda part: np.empty((count, *part.shape[1:]), part.dtype), first)

    def store(start: int) -> None:
        parts = chunk(start) if start else first
        for target, part in zip(*map(jax.tree.leaves, (whole, parts)), strict=True):
            target[start : start + size] = part[: count - start]

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        list((pool.map if count > size else map)(store, range(0, count, size)))
    return jax.tree.map(lambda array: array.reshape(shape + array.shape[1:])[()], whole)


def _rows(array: np.ndarray, shape: tuple[int, ...], rank: int) -> Callable[[slice], np.ndarray]:
    own, core = array.shape[: array.ndim - rank], array.shape[array.ndim - rank :]
    rows = array.reshape(math.prod(own), *core)
    if len(rows) == math.prod(shape):
        return lambda run: rows[run]
    index = np.broadcast_to(np.arange(len(rows)).reshape(own), shape)
    return lambda run: rows[index.flat[run]]
