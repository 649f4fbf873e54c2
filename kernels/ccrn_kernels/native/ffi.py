"""Calls the C++ kernel from inside a JAX program, through `jax.ffi`.

Operands have the chains on their first axis. One with fewer rows than there are chains has each
row repeated for consecutive chains, without a copy.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ccrn_kernels.native.loader import FFI_TARGET
from ccrn_kernels.operations import Operation, Shape


def serves(operation: Operation) -> bool:
    """Whether the kernel has this operation.

    It has every value, the gradient of a distribution, and the first derivatives of mean rewards.
    """
    match operation.derivatives:
        case ():
            return True
        case (derivative,):
            of_means = operation.name.endswith("averages")
            return of_means or (derivative.reverse and operation.name == "distribution")
    return False


def call(
    operation: Operation, chains: int, active: Bool[Array, "rows"], *operands: Array
) -> list[Array]:
    """The results of an operation that it `serves`, each with one row for each chain."""
    if not operation.derivatives:
        return _kernel(operation, operation.name, operation.results, chains, active, operands)

    (derivative,) = operation.derivatives
    primals = operands[: derivative.fixed]
    if derivative.reverse:
        cotangents = operands[derivative.fixed :]
        return _gradients(operation, chains, active, primals, cotangents)

    # The kernel has no forward mode. But each result is one number a chain, so its tangent is the
    # inner product of its gradient with the operands' tangents.
    tangents = operands[derivative.fixed :]
    result_tangents = []
    for unit_cotangents in np.eye(len(operation.results))[..., None]:
        gradients = _gradients(operation, chains, active, primals, list(unit_cotangents))
        terms = map(_inner_product, gradients, tangents)
        result_tangents.append(functools.reduce(jax.lax.add, terms))
    return result_tangents


def _gradients(
    operation: Operation,
    chains: int,
    active: Bool[Array, "rows"],
    primals: Sequence[Array],
    cotangents: Sequence[Array],
) -> list[Array]:
    """For each varied operand, the gradient of the results weighted by their cotangents."""
    (derivative,) = operation.derivatives
    shapes = operation.gradient_shapes()
    name = f"{operation.name}_gradient"
    gradients = _kernel(operation, name, shapes, chains, active, (*primals, *cotangents))
    return [gradients[position] for position in derivative.varied]


def _inner_product(
    gradient: Float[Array, "chains *own"], tangent: Float[Array, "rows *own"]
) -> Float[Array, "chains"]:
    """Of each chain's gradient with its tangent, which it may share with its neighbours."""
    rows = len(tangent)
    flat_tangent = tangent.reshape(rows, 1, -1)
    flat_gradient = gradient.reshape(rows, -1, flat_tangent.shape[-1])
    return (flat_gradient * flat_tangent).sum(-1).ravel()


def _kernel(
    operation: Operation,
    name: str,
    result_shapes: Sequence[Shape],
    chains: int,
    active: Bool[Array, "rows"],
    operands: Sequence[Array],
) -> list[Array]:
    """The results of the kernel's function of this name, for chains with the operation's moves."""
    result_types = [jax.ShapeDtypeStruct((chains, *shape), np.float64) for shape in result_shapes]
    results = jax.ffi.ffi_call(FFI_TARGET, result_types)(
        active,
        *operands,
        name=name,
        offsets=np.array(operation.pattern.offsets, np.int64),
        row=np.int64(operation.pattern.row),
        split=np.int64(operation.first_mode_moves),
    )
    return list(results)
