"""The long-run distribution of a banded chain from state 0, and its derivative.

With Q the generator, dπ solves dπ·(-Q) = π·dQ. That system is singular, so one state of each
closed class is made to leak, and the leak's effect is projected out afterwards. The leak goes on
the most probable state: the restart alone would anchor the solution at state 0, and lose a digit
for each factor of ten by which that state is rare.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from ccrn_kernels import backend
from ccrn_kernels.band import RESTART, Offsets, net_inflow

# The lowest state of a closed class can leave only by restarting, so its pivot is below this.
_CLOSED = RESTART**0.5
# Between restarts a transient state is visited fewer than 1e30 times, so its mass is below this.
_TRANSIENT = RESTART * 1e30


def distribution(diagonals: Array, offsets: Offsets, active: Array) -> Array:
    """π of a canonical band, as (..., S); zeros where not `active`."""
    return distribution_and_pivots(offsets, diagonals, active)[0]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def distribution_and_pivots(offsets: Offsets, diagonals: Array, active: Array) -> list[Array]:
    restart = jnp.full(diagonals.shape[-1], RESTART)
    source = jnp.where(jnp.arange(len(restart)) == 0, RESTART, 0.0)
    return backend.solve(diagonals, offsets, restart, source, active, transposed=True)


@distribution_and_pivots.defjvp
def _derivative(offsets: Offsets, primals: tuple, tangents: tuple) -> tuple[list, list]:
    diagonals, active = primals
    pi, pivots = distribution_and_pivots(offsets, diagonals, active)
    closed = pivots < _CLOSED
    mixture = (closed & (pi > 0)).sum(-1, keepdims=True) > 1
    mode = jnp.arange(pi.shape[-1]) == pi.argmax(-1, keepdims=True)
    anchors = jnp.where(mixture, closed, mode | (closed & (pi == 0)))

    inflow = net_inflow(pi, tangents[0], offsets)
    change = _left_divide(inflow, diagonals, offsets, anchors + RESTART, active)
    single = change - change.sum(-1, keepdims=True) * pi

    # Where state 0 can reach several closed classes, each is normalised on its own, and their
    # weights move with the transient states' moves. The kernel skips this solve for other chains.
    visits = jnp.where(mixture & (pi < _TRANSIENT), pi, 0.0) / RESTART
    displaced = net_inflow(visits, tangents[0], offsets) - change
    restart = jnp.full(pi.shape[-1], RESTART)
    settled = RESTART * _left_divide(displaced, diagonals, offsets, restart, mixture[..., 0])
    return [pi, pivots], [jnp.where(mixture, change + settled, single), jnp.zeros_like(pivots)]


def _left_divide(
    right: Array, diagonals: Array, offsets: Offsets, leak: Array, active: Array
) -> Array:
    """The x with x·(diag(leak) - Q) = right, in a form that JAX can transpose."""

    def solver(transposed: bool, _: object, right: Array) -> Array:
        return backend.solve(diagonals, offsets, leak, right, active, transposed)[0]

    return jax.lax.custom_linear_solve(
        lambda x: leak * x - net_inflow(x, diagonals, offsets),
        right,
        solve=functools.partial(solver, True),
        transpose_solve=functools.partial(solver, False),
    )
