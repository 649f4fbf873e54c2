"""Linear systems whose solutions are sums of powers of matrices with no negative entry.

Doubling sums them with products alone, so nothing is subtracted and no LAPACK routine is needed. A
sum of n terms that matter takes log₂ n steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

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
        """Two steps as one. Rows are scaled to meet the identity, or its error would double."""
        moves = self.moves @ self.moves
        lost = self.lost + self.moves @ self.lost
        scale = self.weights / (moves @ self.weights + lost)
        return Leaking(scale[:, None] * moves, self.weights, scale * lost)


def series(left: Leaking, middle: Matrix, right: Leaking | None = None) -> Matrix:
    """The sum of leftᵏ·middle·rightᵏ over all k, where no `right` means the identity.

    That is the x with x = middle + left·x·right, and derivatives follow from this equation.
    """

    def carried(x: Matrix, left: Leaking, right: Leaking | None, transposed: bool) -> Matrix:
        x = (left.moves.T if transposed else left.moves) @ x
        if right is None:
            return x
        return x @ (right.moves.T if transposed else right.moves)

    def summed(first_term: Matrix, transposed: bool) -> Matrix:
        def double(sum_so_far: _PartialSum) -> _PartialSum:
            doublings, total, left, right, _ = sum_so_far
            more = total + carried(total, left, right, transposed)
            growing = (abs(more - total) > 0).any()  # false once it is NaN
            right = None if right is None else right.squared()
            return _PartialSum(doublings + 1, more, left.squared(), right, growing)

        def unfinished(sum_so_far: _PartialSum) -> Array:
            return sum_so_far.growing & (sum_so_far.doublings < MOST_DOUBLINGS)

        start = _PartialSum(jnp.int32(0), first_term, left, right, jnp.bool(True))
        end = lax.while_loop(unfinished, double, start)
        return jnp.where(end.growing, jnp.nan, end.total)

    return lax.custom_linear_solve(
        lambda x: x - carried(x, left, right, transposed=False),
        middle,
        solve=lambda _, values: summed(values, transposed=False),
        transpose_solve=lambda _, values: summed(values, transposed=True),
    )


class _PartialSum(NamedTuple):
    """The first 2^doublings terms of a series, and its factors to that power."""

    doublings: Array
    total: Matrix
    left: Leaking
    right: Leaking | None
    growing: Array


def inverse(matrix: Leaking) -> Matrix:
    """(I - moves)⁻¹, with GTH's pivots: each is the sum of what leaves its row."""
    moves, weights, lost = matrix
    eye = jnp.eye(len(moves))
    jumps = jnp.where(eye > 0, 0.0, moves)
    pivots = (jumps @ weights + lost) / weights
    if len(moves) == 1:
        return eye / pivots
    return series(Leaking(jumps / pivots[:, None], weights, lost / pivots), jnp.diag(1 / pivots))
