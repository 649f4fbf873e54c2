"""Hands a batch of any shape to a back end, which takes the chains on one flat axis.

Here `arrays` are the flags of the active chains and then an operation's operands. Each has the axes
of the batch, which broadcast, and then its own axes, whose shape the operation gives.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np
from jax import Array

from ccrn_kernels.execution.arrays import xp
from ccrn_kernels.native import ffi
from ccrn_kernels.operations import Operation, Shape


class _HasShape(Protocol):
    """An array, or JAX's type of one."""

    @property
    def shape(self) -> Shape: ...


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
    shapes = batch_shapes(operation, arrays)
    batch = np.broadcast_shapes(*shapes)
    chains = math.prod(batch)
    if chains == 0:
        return [np.zeros(batch + own) for own in operation.results]
    flat = [_as_rows(array, shape, batch) for array, shape in zip(arrays, shapes, strict=True)]
    results = back_end(operation, chains, *flat)
    return [result.reshape(batch + result.shape[1:]) for result in results]


def batch_shapes(operation: Operation, arrays: Sequence[_HasShape]) -> list[Shape]:
    """The shape of each array without its own axes."""
    own_shapes = ((), *operation.operands)
    return [
        array.shape[: len(array.shape) - len(own)]
        for array, own in zip(arrays, own_shapes, strict=True)
    ]


def _as_rows(array: Array, its_batch: Shape, batch: Shape) -> Array:
    """An array whose batch axes have the shape `its_batch`, with those axes made into one.

    A back end repeats each row for consecutive chains. So an array is broadcast to `batch` only as
    far as the last axis that it varies along, and one that all chains share stays one row.
    """
    own = array.shape[len(its_batch) :]
    padded = (1,) * (len(batch) - len(its_batch)) + its_batch
    varying_axes = [axis for axis, size in enumerate(padded) if size > 1]
    leading = varying_axes[-1] + 1 if varying_axes else 0
    needed = batch[:leading] + padded[leading:]
    if needed != padded:
        array = xp.broadcast_to(array, needed + own)
    return array.reshape(math.prod(needed), *own)
