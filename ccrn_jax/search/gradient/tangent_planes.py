"""What tangent planes at a point θ say about the rest of the box of probabilities.

A plane is a function's value and gradient at θ, so it predicts value + slope · (x - θ) at x. Its
maximum on the box is at its best corner, where x is 1 if the slope is positive and 0 otherwise.

The functions also take a batch of NumPy arrays, whose axis comes last.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from jax import lax
from jaxtyping import Bool, Float, Int

from ccrn_jax.search.gradient.box import Theta
from ccrn_kernels.execution.arrays import EitherArray, in_jax, xp

Scalar: TypeAlias = Float[EitherArray, ""]

_BISECTIONS = 36


class Plane(NamedTuple):
    """The value and the gradient of a function at θ."""

    value: Scalar
    slope: Float[EitherArray, "parameters"]


class _Bracket(NamedTuple):
    low: Scalar
    high: Scalar


def highest(theta: Theta, plane: Plane) -> Scalar:
    """The plane's maximum on the box. Less its value, that is the Frank-Wolfe gap."""
    return _at_best_corner(theta, plane, of=plane)


def highest_under_both(theta: Theta, first: Plane, second: Plane) -> Scalar:
    """The maximum on the box of the lower of two planes.

    By duality that is the least maximum of a mixture, first + weight × (second - first). The
    maximum is convex in the weight, and its derivative is second - first at the best corner.
    """
    difference = _add(second, -1.0, first)

    def mixture(weight: Scalar) -> Plane:
        return _add(first, weight, difference)

    def is_rising(weight: Scalar) -> Bool[EitherArray, ""]:
        return _at_best_corner(theta, difference, of=mixture(weight)) > 0

    return highest(theta, mixture(_bisect(is_rising, like=first.value).low))


def lagrangian(theta: Theta, merit: Plane, excess: Plane) -> Plane:
    """merit - multiplier × excess, whose best corner just keeps the excess at 0.

    That is a knapsack problem: all parameters but one go to a bound. The multiplier is rounded so
    that the last one gives way when there is an excess, and advances when there is none.
    """

    def penalised(weight: Scalar) -> Plane:
        """With the multiplier weight / (1 - weight), which maps [0, 1) to every size."""
        return _add(merit, -weight / (1 - weight), excess)

    def meets_constraint(weight: Scalar) -> Bool[EitherArray, ""]:
        return _at_best_corner(theta, excess, of=penalised(weight)) <= 0

    weight = _bisect(meets_constraint, like=merit.value)
    return penalised(xp.where(excess.value > 0, weight.high, weight.low))


def _add(first: Plane, factor: Scalar | float, second: Plane) -> Plane:
    """first + factor × second."""
    return Plane(first.value + factor * second.value, first.slope + factor * second.slope)


def _at_best_corner(theta: Theta, plane: Plane, of: Plane) -> Scalar:
    """What `plane` predicts at the best corner of the plane `of`."""
    corner = (of.slope > 0).astype(theta.dtype)
    return plane.value + (plane.slope * (corner - theta)).sum(axis=0)


def _bisect(condition: Callable[[Scalar], Bool[EitherArray, ""]], like: Scalar) -> _Bracket:
    """A narrow part of [0, 1) in which a condition turns from false to true."""

    def halve(bisection: int | Int[EitherArray, ""], low: Scalar) -> Scalar:
        middle = low + 0.5**bisection
        return xp.where(condition(middle), low, middle)

    low = xp.zeros_like(like)
    if in_jax(like):
        low = lax.fori_loop(1, _BISECTIONS + 1, halve, low)
    else:
        for bisection in range(1, _BISECTIONS + 1):
            low = halve(bisection, low)
    width = 0.5**_BISECTIONS
    return _Bracket(low, high=xp.minimum(low + width, 1 - width / 2))
