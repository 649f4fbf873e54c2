"""Linear systems whose solutions are sums of powers of matrices with no negative entry.

Doubling sums them with products alone, so nothing is subtracted and no LAPACK routine is needed. A
sum of n terms that matter takes log₂ n steps.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

# A busy period of 2^512 slots would hold more packets than a float can count.
MOST_DOUBLINGS = 520

Matrix = Float[Array, "phases phases"]
Vector = Float[Array, "phases"]


class Leaking(NamedTuple):
    """A matrix with no negative entry, and how far it shrinks a positive vector.

        moves @ weights + lost = weights

    With weights of 1, `lost` is the chance that a step leaves these phases. Holding it apart lets
    I - moves be inverted, and the moves be raised to any power, with no subtraction.
    """

    moves: Matrix
    weights: Vector
    lost: Vector

    def squared(self) -> "Leaking":
        """Returns two steps as one. Rows are scaled to meet the identity, or its error doubles."""
        moves = self.moves @ self.moves
        lost = self.lost + self.moves @ self.lost
        scale = self.weights / (moves @ self.weights + lost)
        return Leaking(scale[:, None] * moves, self.weights, scale * lost)


class _PartialSum(NamedTuple):
    """The first 2^doublings terms of a series, and its factors to that power."""

    doublings: Int[Array, ""]
    total: Matrix
    left: Leaking
    right: Leaking | None
    growing: Bool[Array, ""]  # whether the last doubling changed the total


def series(left: Leaking, middle: Matrix, right: Leaking | None = None) -> Matrix:
    """Returns the sum of leftᵏ·middle·rightᵏ over all k, or NaN if that does not settle.

    No `right` means the identity. The sum is the x with x = middle + left·x·right, and JAX takes
    its derivatives from this equation.
    """
    return lax.custom_linear_solve(
        lambda x: x - _sandwiched(left, x, right, transposed=False),
        middle,
        solve=lambda _, values: _sum_by_doubling(left, values, right, transposed=False),
        transpose_solve=lambda _, values: _sum_by_doubling(left, values, right, transposed=True),
    )


def _sum_by_doubling(
    left: Leaking, middle: Matrix, right: Leaking | None, transposed: bool
) -> Matrix:
    """Returns that sum. Its terms from n to 2n are leftⁿ·(the first n terms)·rightⁿ."""

    def double(partial: _PartialSum) -> _PartialSum:
        total = partial.total + _sandwiched(partial.left, partial.total, partial.right, transposed)
        growing = (abs(total - partial.total) > 0).any()  # false once it is NaN
        right_squared = None if partial.right is None else partial.right.squared()
        return _PartialSum(
            doublings=partial.doublings + 1,
            total=total,
            left=partial.left.squared(),
            right=right_squared,
            growing=growing,
        )

    def unfinished(partial: _PartialSum) -> Bool[Array, ""]:
        return partial.growing & (partial.doublings < MOST_DOUBLINGS)

    start = _PartialSum(jnp.int32(0), middle, left, right, growing=jnp.bool(True))
    with jax.named_scope("each_doubling"):
        end = lax.while_loop(unfinished, double, start)
    return jnp.where(end.growing, jnp.nan, end.total)


def _sandwiched(left: Leaking, x: Matrix, right: Leaking | None, transposed: bool) -> Matrix:
    """Returns left·x·right, or leftᵀ·x·rightᵀ if `transposed`."""
    x = (left.moves.T if transposed else left.moves) @ x
    if right is None:
        return x
    return x @ (right.moves.T if transposed else right.moves)


def inverse(matrix: Leaking) -> Matrix:
    """Returns (I - moves)⁻¹, the mean visits to each phase from each.

    It sums the powers of the jumps between different phases. A stay in one phase lasts 1 / pivot,
    where the pivot 1 - moves[s, s] is found as in GTH, as the sum of what leaves the phase.
    """
    moves, weights, lost = matrix
    eye = jnp.eye(len(moves))
    jumps = jnp.where(eye > 0, 0.0, moves)
    pivots = (jumps @ weights + lost) / weights
    if len(moves) == 1:
        return eye / pivots
    return series(Leaking(jumps / pivots[:, None], weights, lost / pivots), jnp.diag(1 / pivots))
