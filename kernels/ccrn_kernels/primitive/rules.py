"""The JAX primitive that stands for every operation, with its rule for each transformation.

An `Operation` says what to compute for each chain of a batch, such as π, and gives the shapes of
one chain's operands and results: their *own* axes. Any axes before those are the batch's.

The inputs, called `arrays`, are the flags that say which chains are wanted and then the operands.
Their batch axes broadcast, and `jax.vmap` adds to them, so that however a batch is formed it
reaches a back end as one. The derivative of an operation is another operation, so JAX keeps only
the operands for a reverse pass, and each chain can take the quick or the exact way through it.

`jax.extend` has the class of primitives but no way to give one rules, so those come from
`jax.interpreters`. Importing this module fails if JAX lacks anything that it uses, and `calls.py`
then does without it.
"""

import functools
import operator
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters.ad import (
    Zero,
    instantiate_zeros,
    is_undefined_primal,
    primitive_jvps,
    primitive_transposes,
)
from jax.interpreters.batching import fancy_primitive_batchers
from jax.interpreters.mlir import LoweringRuleContext, lower_fun, register_lowering

from ccrn_kernels.execution.precision import float64
from ccrn_kernels.operations import Operation, Shape
from ccrn_kernels.primitive import flat_batch, sharding

if TYPE_CHECKING:
    from jax.core import AbstractValue, ShapedArray
    from jax.extend.mlir import ir
    from jax.interpreters.ad import UndefinedPrimal

# The rules also use these attributes, so one that is missing has to stop the import too.
operator.attrgetter("update", "manual_axis_type.varying")(jax.typeof(0.0))
operator.attrgetter("replace")(LoweringRuleContext)

_primitive = Primitive(sharding.PRIMITIVE_NAME)
_primitive.multiple_results = True
_compiled = jax.jit(_primitive.bind, static_argnames=("operation", "cpu_backend"))


def bind(*arrays: Array, operation: Operation, cpu_backend: str) -> list[Array]:
    """The results of the operation, as one step of whatever JAX is tracing or running.

    `cpu_backend` names the back end that is to serve if the program is compiled for a CPU.
    """
    alike = _varying_alike(arrays)
    return list(_primitive.bind(*alike, operation=operation, cpu_backend=cpu_backend))


def _varying_alike(arrays: Sequence[Array]) -> list[Array]:
    """The arrays, all typed as varying along the same axes of a mesh, as `jax.shard_map` asks."""
    axes_of_each = [jax.typeof(array).manual_axis_type.varying for array in arrays]
    all_axes = frozenset().union(*axes_of_each)
    alike = []
    for array, axes in zip(arrays, axes_of_each, strict=True):
        missing = tuple(all_axes - axes)
        alike.append(jax.lax.pcast(array, missing, to="varying") if missing else array)
    return alike


@float64()
def _eager_rule(*arrays: Array, operation: Operation, cpu_backend: str) -> list[Array]:
    """The results outside any transformation, from a program of this one step."""
    return _compiled(*arrays, operation=operation, cpu_backend=cpu_backend)


def _type_rule(
    *types: "ShapedArray", operation: Operation, cpu_backend: str
) -> list["ShapedArray"]:
    """The type of each result: float64, with the batch's axes and sharding and then its own."""
    shapes = [each.shape for each in types]
    batch = np.broadcast_shapes(*flat_batch.batch_shapes(operation.operands, shapes))
    own_ranks = [0, *map(len, operation.operands)]  # the flags have no axes of their own
    of_batch = types[0].update(
        shape=batch,
        dtype=np.float64,
        weak_type=False,
        sharding=sharding.of_batch(types, own_ranks),
    )
    return [of_batch.update(shape=batch + own) for own in operation.results]


@float64()
def _lowering_rule(
    context: LoweringRuleContext,
    *values: "ir.Value",
    operation: Operation,
    cpu_backend: str,
    on_cpu: bool,
) -> Sequence["ir.Value"]:
    """The results in XLA's own language, from tracing a back end.

    `on_cpu` says whether the program is compiled for a CPU. Only then does `cpu_backend` count.
    """
    # A back end sees plain arrays, whatever the caller's types say of a mesh.
    plain_context = context.replace(
        avals_in=[_without_mesh(each) for each in context.avals_in],
        avals_out=[_without_mesh(each) for each in context.avals_out],
    )
    lower = lower_fun(functools.partial(flat_batch.call_in_program, on_cpu=on_cpu))
    return lower(plain_context, *values, operation=operation, cpu_backend=cpu_backend)


def _without_mesh(array_type: "AbstractValue") -> "ShapedArray":
    """The type of an array of the same shape and dtype that is on no mesh."""
    shaped = cast("ShapedArray", array_type)
    return jax.typeof(jax.ShapeDtypeStruct(shaped.shape, shaped.dtype))


@float64()
def _vmap_rule(
    _axis_data: object,
    arrays: Sequence[Array],
    mapped_axes: Sequence[int | None],
    *,
    operation: Operation,
    cpu_backend: str,
) -> tuple[list[Array], Sequence[int | None]]:
    """The results and the mapped axis of each. That axis becomes the first one of the batch."""
    if all(axis is None for axis in mapped_axes):
        results = bind(*arrays, operation=operation, cpu_backend=cpu_backend)
        return results, [None] * len(results)

    mapped_first = [
        jnp.expand_dims(array, 0) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays, mapped_axes, strict=True)
    ]
    # Broadcasting lines axes up from the right, so the first ones meet only if the ranks agree.
    shapes = [array.shape for array in mapped_first]
    ranks = [len(shape) for shape in flat_batch.batch_shapes(operation.operands, shapes)]
    aligned = [
        jnp.expand_dims(array, range(1, 1 + max(ranks) - rank))
        for array, rank in zip(mapped_first, ranks, strict=True)
    ]
    results = bind(*aligned, operation=operation, cpu_backend=cpu_backend)
    return results, [0] * len(results)


@float64()
def _jvp_rule(
    arrays: Sequence[Array],
    tangents: Sequence[Array | Zero],
    *,
    operation: Operation,
    cpu_backend: str,
) -> tuple[list[Array], list[Array]]:
    """The results and their tangents. A result that has no derivative gets a tangent of zeros."""
    operand_tangents = tangents[1:]  # the flags have none
    varied = {
        position: tangent
        for position, tangent in enumerate(operand_tangents)
        if not isinstance(tangent, Zero)
    }
    results = bind(*arrays, operation=operation, cpu_backend=cpu_backend)
    derivative = operation.differentiated(tuple(varied))
    result_tangents = bind(*arrays, *varied.values(), operation=derivative, cpu_backend=cpu_backend)
    # A result with no derivative, such as log Z, comes last, and `derivative` leaves it out.
    zeros = [jnp.zeros_like(result) for result in results[len(result_tangents) :]]
    return results, result_tangents + zeros


@float64()
def _transpose_rule(
    cotangents: Sequence[Array | Zero],
    *arrays: "Array | UndefinedPrimal",
    operation: Operation,
    cpu_backend: str,
) -> list[Array | None]:
    """For a derivative, the cotangent of each linear input that JAX asks for; None for the rest.

    The first `fixed` arrays are the point at which the derivative is taken. It is linear in those
    that follow, which `_jvp_rule` or an earlier transposition appended.
    """
    fixed = 1 + operation.derivatives[-1].fixed  # with the flags
    primals = cast(Sequence[Array], arrays[:fixed])
    inputs = [*primals, *map(instantiate_zeros, cotangents)]
    results = bind(*inputs, operation=operation.transposed(), cpu_backend=cpu_backend)
    input_cotangents: list[Array | None] = [None] * fixed
    for linear_input, result in zip(arrays[fixed:], results, strict=True):
        asked_for = is_undefined_primal(linear_input)
        input_cotangents.append(_summed_to(linear_input.aval.shape, result) if asked_for else None)
    return input_cotangents


def _summed_to(shape: Shape, array: Array) -> Array:
    """The array, summed over the axes along which one of this shape was broadcast to it."""
    padded = (1,) * (array.ndim - len(shape)) + shape
    broadcast_axes = [axis for axis, size in enumerate(padded) if size != array.shape[axis]]
    if broadcast_axes:
        array = array.sum(broadcast_axes)
    return array.reshape(shape)


_primitive.def_impl(_eager_rule)
_primitive.def_abstract_eval(_type_rule)
register_lowering(_primitive, functools.partial(_lowering_rule, on_cpu=True), platform="cpu")
register_lowering(_primitive, functools.partial(_lowering_rule, on_cpu=False))
fancy_primitive_batchers[_primitive] = _vmap_rule
primitive_jvps[_primitive] = _jvp_rule
primitive_transposes[_primitive] = _transpose_rule
