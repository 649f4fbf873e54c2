"""Linear systems whose solutions are sums of powers.

Doubling sums them with products alone, so nothing is subtracted and no LAPACK routine is needed. A
sum of n terms that matter takes log₂ n steps, and loses about n units in the last place.
"""

import jax.numpy as jnp
from jax import Array, lax

MOST_DOUBLINGS = 56


def series(left: Array, middle: Array, right: Array) -> Array:
    """The x with x = middle + left·x·right."""

    def doubled(state: tuple) -> tuple:
        count, left, total, right, _ = state
        more = total + left @ total @ right
        return count + 1, left @ left, more, right @ right, (more != total).any()

    def going(state: tuple) -> Array:
        return state[4] & (state[0] < MOST_DOUBLINGS)

    def summed(*terms: Array) -> Array:
        start: tuple = 0, *terms, True
        return lax.while_loop(going, doubled, start)[2]

    return lax.custom_linear_solve(
        lambda x: x - left @ x @ right,
        middle,
        solve=lambda _, values: summed(left, values, right),
        transpose_solve=lambda _, values: summed(left.T, values, right.T),
    )


def inverse(moves: Array, pivots: Array | None = None) -> Array:
    """Of I - moves. Its diagonal may be given as `pivots`, where those are known more exactly."""
    eye = jnp.eye(len(moves))
    pivots = 1 - jnp.diag(moves) if pivots is None else pivots
    if len(moves) == 1:
        return eye / pivots
    return series(jnp.where(eye > 0, 0.0, moves) / pivots[:, None], eye / pivots, eye)
