"""Turns the formula of an operation into that of its derivative, of any order.

The derivative of an operation is another operation, which lists in `derivatives` how it was taken.
Each of those appends operands: the tangents of the varied operands for a forward derivative, or the
cotangents of the results for a reverse one.
"""

from collections.abc import Callable, Sequence

import jax
from jax import Array

from ccrn_kernels.operations import Derivative
from ccrn_kernels.xla import tiles
from ccrn_kernels.xla.shapes import Operand, Results

# From the operands of some chains to their results, and one more array that is not differentiated.
Formula = Callable[..., tuple[Results, Array]]


def differentiated(formula: Formula, derivatives: Sequence[Derivative]) -> Formula:
    """Returns the formula with each of the derivatives taken in turn."""
    for derivative in derivatives:
        formula = _differentiated_once(formula, derivative)
    return formula


def _differentiated_once(formula: Formula, derivative: Derivative) -> Formula:
    def derived(*operands: Operand) -> tuple[Results, Array]:
        # Each chain has its own derivative, even along an operand that they share.
        unshared = tiles.unshared(operands)
        varied = [unshared[index] for index in derivative.varied]
        directions = unshared[derivative.fixed :]  # the tangents or cotangents

        def of_varied(*values: Operand) -> tuple[Results, Array]:
            arguments = list(operands[: derivative.fixed])
            for index, value in zip(derivative.varied, values, strict=True):
                arguments[index] = value
            return formula(*arguments)

        if derivative.reverse:
            _, pull_back, extra = jax.vjp(of_varied, *varied, has_aux=True)
            return list(pull_back(directions)), extra
        _, tangents, extra = jax.jvp(of_varied, varied, directions, has_aux=True)
        return tangents, extra

    return derived
