"""Hands a batch of any shape to a back end, which takes the chains on one flat axis.

Here `arrays` are the flags of the active chains and then an operation's operands. Each has the axes
of the batch, which broadcast, and then its own axes, whose shape the operation gives.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from ccrn_kernels.execution.arrays import xp
from ccrn_kernels.native import ffi
from ccrn_kernels.operations import Operation, Shape


class _Layout(NamedTuple):
    """How an array's batch axes are made into one."""

    widened: Shape | None  # the shape to broadcast it to first, if any
    as_rows: Shape


def call_in_program(
    *arrays: Array, operation: Operation, cpu_backend: str, on_cpu: bool
) -> list[Array]:
    """The results as steps of a JAX program: by the C++ kernel if it can serve, or else by xla."""
    if on_cpu and cpu_backend == "native" and ffi.serves(operation):
        return call(ffi.call, operation, arrays)

    from ccrn_kernels.xla import operations as xla  # slow to import, and often not needed

    gpu_forms = not on_cpu or cpu_backend == "xla-gpu"
    return call(functools.partial(xla.call, gpu=gpu_forms), operation, arrays)


def call(back_end: Callable[..., list], operation: Operation, arrays: Sequence) -> list:
    """The results of `back_end(operation, chains, *flat arrays)`, in the shape of the batch."""
    batch, layouts = _plan(operation.operands, *[array.shape for array in arrays])
    chains = math.prod(batch)
    if chains == 0:
        return [np.zeros(batch + own) for own in operation.results]
    flat = [
        (array if widened is None else xp.broadcast_to(array, widened)).reshape(as_rows)
        for array, (widened, as_rows) in zip(arrays, layouts, strict=True)
    ]
    results = back_end(operation, chains, *flat)
    if not batch:
        return [result[0] for result in results]  # NumPy's numbers are quicker than its arrays
    return [result.reshape(batch + result.shape[1:]) for result in results]


def batch_shapes(own_shapes: Sequence[Shape], shapes: Sequence[Shape]) -> list[Shape]:
    """The shape of each array without its own axes, given those of the operands."""
    return [
        shape[: len(shape) - len(own)] for shape, own in zip(shapes, ((), *own_shapes), strict=True)
    ]


@functools.lru_cache(maxsize=64)
def _plan(own_shapes: tuple[Shape, ...], *shapes: Shape) -> tuple[Shape, list[_Layout]]:
    """The shape of the batch, and how to flatten each array. A loop of calls repeats its shapes."""
    of_each = batch_shapes(own_shapes, shapes)
    batch = np.broadcast_shapes(*of_each)
    return batch, [_layout(shape, its, batch) for shape, its in zip(shapes, of_each, strict=True)]


def _layout(shape: Shape, its_batch: Shape, batch: Shape) -> _Layout:
    """For an array whose batch axes have the shape `its_batch`.

    A back end repeats each row for consecutive chains. So an array is broadcast to `batch` only as
    far as the last axis that it varies along, and one that all chains share stays one row.
    """
    own = shape[len(its_batch) :]
    padded = (1,) * (len(batch) - len(its_batch)) + its_batch
    varying_axes = [axis for axis, size in enumerate(padded) if size > 1]
    leading = varying_axes[-1] + 1 if varying_axes else 0
    needed = batch[:leading] + padded[leading:]
    return _Layout(None if needed == padded else needed + own, (math.prod(needed), *own))
