"""Runs an operation: as a JAX primitive, or by a direct call where its operands are NumPy's."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ccrn_kernels.execution import placement
from ccrn_kernels.execution.arrays import in_jax
from ccrn_kernels.execution.precision import float64, in_float64
from ccrn_kernels.native import direct
from ccrn_kernels.operations import Operation
from ccrn_kernels.primitive import backend, flat_batch, stand_in
from ccrn_kernels.primitive.internals import outside_any_trace

_bind: Callable[..., list[Array]]
try:
    from ccrn_kernels.primitive.rules import bind as _bind
except (ImportError, AttributeError) as error:
    _bind = functools.partial(stand_in.bind, missing=str(error))


def run(operation: Operation, active: ArrayLike, *operands: ArrayLike) -> list[Array]:
    """The results for the active chains, and zeros for the others.

    The C++ kernel skips those. The xla back end does so only in a search for roots.

    Operands may be of any real type, and are converted to float64. Their leading axes broadcast
    with `active` to the shape of the batch. The results are NumPy's unless some input is JAX's.
    NumPy's are worked out on the host.
    """
    if in_jax(active, *operands):
        with float64():
            converted = [jnp.asarray(operand, np.float64) for operand in operands]
            return _through_jax(operation, jnp.asarray(active, bool), *converted)

    arrays = [np.asarray(active, bool)] + [np.asarray(operand, float) for operand in operands]
    with placement.on_host():
        if backend.uses_native():
            return flat_batch.call(direct.call, operation, arrays)
        with outside_any_trace():
            return _quick_then_exact(operation, arrays)


def _quick_then_exact(operation: Operation, arrays: list[np.ndarray]) -> list[Array]:
    """The results of the xla back end on NumPy arrays.

    Its exact method takes longer to compile than all the rest. So the quick one is tried alone,
    and the whole operation is compiled only once some chain has come out as NaN.
    """
    results = in_float64(_through_jax, dataclasses.replace(operation, quick=True), *arrays)
    if operation.quick or not np.isnan(results[0]).any():
        return results
    return in_float64(_through_jax, operation, *arrays)


def _through_jax(operation: Operation, *arrays: ArrayLike) -> list[Array]:
    if placement.is_on_card():
        for_card = dataclasses.replace(operation, quick=True, hurried=True)
        return _bind(*arrays, operation=for_card, cpu_backend="xla-gpu")  # if a CPU stands in
    return _bind(*arrays, operation=operation, cpu_backend=backend.cpu_backend().name)
