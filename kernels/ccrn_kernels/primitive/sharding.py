"""Batches that are sharded over the explicit axes of a mesh, which `jax.make_mesh` makes.

Such a sharding is part of an array's type, so each step of a program must say how its result is
sharded. Chains are independent, and the answer is always the same: the batch axes stay sharded as
they were, and the axes of one chain are whole on each device.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

import jax
from jax.typing import ArrayLike

if TYPE_CHECKING:
    from jax.core import ShapedArray
    from jax.extend.core import Primitive

Result = TypeVar("Result")
# The axis or axes of the mesh that one axis of an array is divided over. None if it is whole.
Partition = str | tuple[str, ...] | None

PRIMITIVE_NAME = "markov_chains"  # of every operation, in a JAX program


def of_batch(types: Sequence["ShapedArray"], own_ranks: Sequence[int]) -> jax.NamedSharding:
    """The sharding of the batch that arrays of these types broadcast to.

    The last `own_ranks[k]` axes of array k are no part of the batch. Where the arrays disagree
    about an axis of the batch or of the mesh, the earlier one decides.
    """
    batch_ranks = [each.ndim - own for each, own in zip(types, own_ranks, strict=True)]
    partitions: list[Partition] = [None] * max(batch_ranks)
    used_mesh_axes: set[str] = set()
    mesh = types[0].sharding.mesh
    for array_type, rank in zip(types, batch_ranks, strict=True):
        if mesh.empty:
            mesh = array_type.sharding.mesh
        # Axes are counted from the end of the batch, as broadcasting lines them up.
        for axis, partition in enumerate(array_type.sharding.spec[:rank], start=-rank):
            if partition is None or partitions[axis] is not None:
                continue
            mesh_axes = {partition} if isinstance(partition, str) else set(partition)
            if mesh_axes.isdisjoint(used_mesh_axes):
                partitions[axis] = partition
                used_mesh_axes |= mesh_axes
    return jax.NamedSharding(mesh, jax.P(*partitions))


def on_each_shard(
    function: Callable[..., Result], arrays: Sequence[ArrayLike], own_ranks: Sequence[int]
) -> Result:
    """`function(*arrays)`, with each device working on its own part of a sharded batch.

    The function sees no explicit axes. Each array that it returns must begin with the axes of the
    batch, and comes back sharded as those are. `own_ranks` is as in `of_batch`.
    """
    types = [jax.typeof(array) for array in arrays]
    batch = of_batch(types, own_ranks)
    if not batch.mesh.explicit_axes:
        return function(*arrays)
    # Inside a caller's own `shard_map`, the batch has been divided already.
    if any(batch.spec) and not batch.mesh.manual_axes:
        specs = tuple(
            _spec_within(batch, array_type, own_rank)
            for array_type, own_rank in zip(types, own_ranks, strict=True)
        )
        function = jax.shard_map(function, in_specs=specs, out_specs=batch.spec)
    # A constant that is kept for the reverse pass of an uncompiled `jax.grad` comes back with the
    # caller's explicit axes, which JAX then refuses. So all but the solves is worked out again.
    function = jax.checkpoint(function, prevent_cse=False, policy=_is_solve)
    # `jax.vmap` hides its axis from the types. With automatic axes, no step needs to know of it.
    function = jax.sharding.auto_axes(function, axes=batch.mesh.explicit_axes, out_sharding=batch)
    return function(*arrays)


def _is_solve(primitive: "Primitive", *_types: object, **_parameters: object) -> bool:
    """Whether `jax.checkpoint` is to keep the results of this step: it keeps only the kernel's."""
    return primitive.name == PRIMITIVE_NAME


def _spec_within(batch: jax.NamedSharding, array_type: "ShapedArray", own_rank: int) -> jax.P:
    """How to shard one array of a batch. An axis that it is broadcast along stays whole."""
    sizes = array_type.shape[: array_type.ndim - own_rank]
    of_whole_batch = batch.spec[len(batch.spec) - len(sizes) :]
    partitions = [
        None if size == 1 else partition
        for size, partition in zip(sizes, of_whole_batch, strict=True)
    ]
    return jax.P(*partitions)
