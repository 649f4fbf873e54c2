"""What the tangent planes of a merit say about the unit box of parameters.

Everything here is for one point θ. A plane is a value and a gradient there.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax


class Plane(NamedTuple):
    value: Array
    slope: Array


def highest(theta: Array, plane: Plane) -> Array:
    """The plane's maximum on the box. Less its value, that is the Frank-Wolfe gap."""
    return _at_best_corner(theta, plane, plane.slope)


def highest_under_both(theta: Array, first: Plane, second: Plane) -> Array:
    """The maximum of the lower of two planes, which closes in on a kink where one plane cannot."""
    difference = _add(second, -1.0, first)

    def past(weight: Array) -> Array:
        return _at_best_corner(theta, difference, _add(first, weight, difference).slope) > 0

    return highest(theta, _add(first, _bisect(past)[0], difference))


def lagrangian(theta: Array, merit: Plane, excess: Plane) -> Plane:
    """merit - multiplier × excess, whose best corner just keeps the excess at 0.

    That is a knapsack problem: all parameters but one go to a bound. The multiplier is rounded so
    that the last one gives way when there is an excess, and advances when there is none.
    """

    def priced(weight: Array) -> Plane:
        return _add(merit, -weight / (1 - weight), excess)

    def met(weight: Array) -> Array:
        return _at_best_corner(theta, excess, priced(weight).slope) <= 0

    low, high = _bisect(met)
    return priced(jnp.where(excess.value > 0, high, low))


def _add(first: Plane, factor: Array | float, second: Plane) -> Plane:
    return Plane(first.value + factor * second.value, first.slope + factor * second.slope)


def _at_best_corner(theta: Array, plane: Plane, direction: Array) -> Array:
    return plane.value + plane.slope @ ((direction > 0) - theta)


def _bisect(past: Callable[[Array], Array]) -> tuple[Array, Array]:
    """A narrow part of [0, 1) in which a condition turns true."""

    def halve(step: Array, low: Array) -> Array:
        middle = low + 0.5**step
        return jnp.where(past(middle), low, middle)

    low = lax.fori_loop(1, 37, halve, jnp.zeros(()))
    return low, jnp.minimum(low + 0.5**36, 1 - 0.5**37)
