"""Runs an analysis on policies and values that broadcast to a batch of any shape."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ccrn_jax import checks
from ccrn_jax.model.network import Network, is_finite, lean
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_kernels import backend, dispatch, placement, sharding
from ccrn_kernels.dispatch import jvp_along, varies
from ccrn_kernels.precision import float64, traced

T = TypeVar("T")

MAX_VALUES = 1 << 27  # in one result array: 1 GiB
_RESHAPING = "p_fa", "p_md", "listen_cost"  # these add moves to the slot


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
    analysis: Callable[..., T],
    net: Network,
    policy: Policy,
    values: Any,
    footprint: Callable[[Network], int],
    work: int = 0,
) -> T:
    """`analysis(net, policy, values, active)`.

    An entry holds `footprint` values and takes `work` multiply-adds. With none it stays off a GPU.
    """
    if traced(net, policy, values):
        with float64():
            return _traced(analysis, lean(net), policy, values)
    shape = np.broadcast_shapes(policy.a.shape[:-2], policy.b.shape[:-2], values.shape)
    a, b, x = _rows(policy.a, shape, 2), _rows(policy.b, shape, 2), _rows(values, shape, 0)

    def rows(run: slice) -> list:
        full = (np.broadcast_to(part, (len(part), *net.shape)) for part in (a(run), b(run)))
        return [unchecked(*full), x(run)]

    with placement.suiting(math.prod(shape), work):
        flat = dispatch.in_chunks(analysis, lean(net), rows, math.prod(shape), footprint(net))
    return jax.tree.map(lambda array: array.reshape(shape + array.shape[1:])[()], flat)


def _traced(analysis: Callable[..., T], net: Network, policy: Policy, values: Any) -> T:
    """Where traced sensing turns out to be 0, this still takes the paper's far quicker slot."""
    names = [name for name in _RESHAPING if traced(getattr(net, name))]

    def general(*arguments: Any) -> T:
        return _compiled(analysis, *arguments)

    if not (names and is_finite(net) and backend.reads_numpy()):
        return general(net, policy, values)

    def either(net: Network, *rest: Any) -> T:
        zero = jnp.all(jnp.array([getattr(net, name) for name in names]) == 0)
        return lax.cond(zero, lambda: general(lean(net, names), *rest), lambda: general(net, *rest))

    @float64()
    def derivative(primals: tuple, tangents: tuple) -> tuple:
        """Only the general slot has one along the sensing."""
        sensing = any(varies(getattr(tangents[0], name)) for name in names)
        return jvp_along(general if sensing else either, primals, tangents)

    chosen = jax.custom_jvp(either)
    chosen.defjvp(derivative, symbolic_zeros=True)
    return chosen(net, policy, values)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(analysis: Callable[..., T], net: Network, policy: Policy, values: jax.Array) -> T:
    """The analysis of every entry. If the batch is sharded, each device takes its own part."""

    def of_shard(a: jax.Array, b: jax.Array, values: jax.Array, *parameters: jax.Array) -> T:
        own_net = jax.tree.unflatten(structure, parameters)
        return analysis(own_net, unchecked(a, b), values, np.True_)

    parameters, structure = jax.tree.flatten(net)
    arrays = [policy.a, policy.b, values, *parameters]
    own_ranks = [2, 2, 0] + [0] * len(parameters)
    return sharding.on_each_shard(of_shard, arrays, own_ranks)


def _rows(array: np.ndarray, shape: tuple[int, ...], rank: int) -> Callable[[slice], np.ndarray]:
    own, core = array.shape[: array.ndim - rank], array.shape[array.ndim - rank :]
    rows = array.reshape(math.prod(own), *core)
    if len(rows) == math.prod(shape):
        return lambda run: rows[run]
    index = np.broadcast_to(np.arange(len(rows)).reshape(own), shape)
    return lambda run: rows[index.flat[run]]
