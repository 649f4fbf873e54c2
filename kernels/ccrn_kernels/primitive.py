"""Every operation as one JAX primitive, or as a direct call where its operands are NumPy's.

Leading axes of the operands broadcast, and `jax.vmap` adds to them, so that however a batch is
formed it reaches a back end as one flat axis. The derivative of an operation is another operation,
so JAX keeps only the operands for a reverse pass, and each chain can take its own way through it.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ccrn_kernels import backend, native, sharding
from ccrn_kernels.dispatch import in_jax, xp
from ccrn_kernels.operation import PRIMITIVE_NAME, Operation, Shape
from ccrn_kernels.precision import float64, in_float64


def run(operation: Operation, active: Any, *operands: Any) -> list[Any]:
    """The results for the active chains, and zeros for the others.

    The C++ kernel skips those. The xla back end does so only in a search for roots.
    Operands may be of any real type, and are converted to float64.
    """
    if in_jax(active, operands):
        with float64():
            converted = [jnp.asarray(operand, np.float64) for operand in operands]
            return _through_jax(operation, jnp.asarray(active, bool), *converted)
    arrays = [np.asarray(active, bool), *(np.asarray(operand, np.float64) for operand in operands)]
    if backend.reads_numpy():
        return _flatly(native.call_in_place, operation, arrays)
    # The exact way takes longer to compile than all the rest, so it waits until a chain needs it.
    with jax.core.eval_context():  # under an outer `jit` too, NumPy's values are computed at once
        results = in_float64(_through_jax, dataclasses.replace(operation, quick=True), *arrays)
        doubted = not operation.quick and np.isnan(results[0]).any()
        return in_float64(_through_jax, operation, *arrays) if doubted else results


def _through_jax(operation: Operation, *arrays: Any) -> list[Any]:
    return list(_bind(*arrays, operation=operation, on_cpu=backend.cpu_backend()[0]))


def _bind(*arrays: Any, **parameters: Any) -> Any:
    """Under `jax.shard_map`, every operand has to vary along the same axes of the mesh."""
    each = [jax.typeof(x).manual_axis_type.varying for x in arrays]
    missing = (tuple(frozenset().union(*each) - own) for own in each)
    pairs = zip(arrays, missing, strict=True)
    alike = (jax.lax.pcast(x, axes, to="varying") if axes else x for x, axes in pairs)
    return _primitive.bind(*alike, **parameters)


_primitive = Primitive(PRIMITIVE_NAME)
_primitive.multiple_results = True
_compiled = jax.jit(_primitive.bind, static_argnames=("operation", "on_cpu"))


@_primitive.def_impl
@float64()
def _eagerly(*arrays: Any, operation: Operation, on_cpu: str) -> Any:
    return _compiled(*arrays, operation=operation, on_cpu=on_cpu)


@_primitive.def_abstract_eval
def _result_types(*arrays: Any, operation: Operation, on_cpu: str) -> list[Any]:
    shape = np.broadcast_shapes(*_batch_shapes(operation, arrays))
    batch = sharding.of_batch(arrays, [0, *map(len, operation.operands)])
    kind = arrays[0].update(shape=shape, dtype=np.float64, weak_type=False, sharding=batch)
    return [kind.update(shape=shape + own) for own in operation.results]


def _lowered(*arrays: Any, operation: Operation, on_cpu: str, cpu: bool) -> list[Any]:
    if cpu and on_cpu == "native" and native.serves(operation):
        return _flatly(native.call, operation, arrays)
    from ccrn_kernels.xla import operations

    gpu = not cpu or on_cpu == "xla-gpu"
    return _flatly(functools.partial(operations.call, gpu=gpu), operation, arrays)


@float64()
def _lowering(context: Any, *arrays: Any, cpu: bool, **parameters: Any) -> Any:
    """A back end sees plain arrays, whatever the caller's types say of a mesh."""
    given, found = (
        [jax.core.ShapedArray(x.shape, x.dtype) for x in kinds]
        for kinds in (context.avals_in, context.avals_out)
    )
    rule = mlir.lower_fun(functools.partial(_lowered, cpu=cpu))
    return rule(context.replace(avals_in=given, avals_out=found), *arrays, **parameters)


mlir.register_lowering(_primitive, functools.partial(_lowering, cpu=True), platform="cpu")
mlir.register_lowering(_primitive, functools.partial(_lowering, cpu=False))


@float64()
def _batched(arrays: Sequence, axes: Sequence, *, operation: Operation, on_cpu: str) -> tuple:
    pairs = zip(arrays, axes, strict=True)
    lifted = [
        jnp.expand_dims(x, 0) if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs
    ]
    depths = list(map(len, _batch_shapes(operation, lifted)))
    aligned = (
        jnp.expand_dims(x, range(1, 1 + max(depths) - depth))
        for x, depth in zip(lifted, depths, strict=True)
    )
    results = _bind(*aligned, operation=operation, on_cpu=on_cpu)
    return results, [0] * len(results)


@float64()
def _differentiated(
    arrays: Sequence, tangents: Sequence, *, operation: Operation, on_cpu: str
) -> tuple:
    given = {k: dx for k, dx in enumerate(tangents[1:]) if not isinstance(dx, ad.Zero)}
    results = _bind(*arrays, operation=operation, on_cpu=on_cpu)
    derivative = operation.differentiated(tuple(given))
    changes = _bind(*arrays, *given.values(), operation=derivative, on_cpu=on_cpu)
    return results, [*changes, *map(jnp.zeros_like, results[len(changes) :])]


@float64()
def _transposed(cotangents: Sequence, *arrays: Any, operation: Operation, on_cpu: str) -> list:
    fixed = 1 + operation.derivatives[-1].fixed
    operands = *arrays[:fixed], *map(ad.instantiate_zeros, cotangents)
    results = _bind(*operands, operation=operation.transposed(), on_cpu=on_cpu)
    return [None] * fixed + [
        _summed_to(x.aval.shape, result) if ad.is_undefined_primal(x) else None
        for x, result in zip(arrays[fixed:], results, strict=True)
    ]


batching.primitive_batchers[_primitive] = _batched
ad.primitive_jvps[_primitive] = _differentiated
ad.primitive_transposes[_primitive] = _transposed


def _summed_to(shape: Shape, array: Any) -> Any:
    padded = (1,) * (array.ndim - len(shape)) + shape
    axes = [axis for axis, size in enumerate(padded) if size != array.shape[axis]]
    return (array.sum(axes) if axes else array).reshape(shape)


def _batch_shapes(operation: Operation, arrays: Sequence) -> list[Shape]:
    pairs = zip(arrays, ((), *operation.operands), strict=True)
    return [x.shape[: x.ndim - len(own)] for x, own in pairs]


def _flatly(call: Any, operation: Operation, arrays: Sequence) -> list[Any]:
    """Calls a back end on one batch axis."""
    batches = _batch_shapes(operation, arrays)
    shape = np.broadcast_shapes(*batches)
    if 0 in shape:
        return [np.zeros(shape + own) for own in operation.results]
    rows = (_rows(x, batch, shape) for x, batch in zip(arrays, batches, strict=True))
    return [y.reshape(shape + y.shape[1:]) for y in call(operation, math.prod(shape), *rows)]


def _rows(array: Any, batch: Shape, shape: Shape) -> Any:
    """One row for each chain, or for each run of chains that the last batch axes repeat it over."""
    own, batch = array.shape[len(batch) :], (1,) * (len(shape) - len(batch)) + batch
    varying = max((axis + 1 for axis, size in enumerate(batch) if size > 1), default=0)
    if (full := shape[:varying] + batch[varying:]) != batch:
        array = xp.broadcast_to(array, full + own)
    return array.reshape(math.prod(full), *own)
