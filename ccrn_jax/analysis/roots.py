"""The smallest root of a batch of functions that may have several humps.

The search walks right from a point where the function is negative. Each step goes as far as a
parabola through the last two points stays negative, with a curvature that the function is not
expected to exceed. So it cannot step over a hump, and near a root it becomes the secant method.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

_STEP_TOLERANCE = 1e-14  # relative
_MOST_STEPS = 20_000


class Roughness(NamedTuple):
    """What a function can do near a point."""

    slope: Array  # bounds f'
    curvature: Array  # bounds f''
    length: Array  # the distance that f'' needs to change by that much
    reach: Array  # the distance over which these hold


class _Walk(NamedTuple):
    x: Array  # the furthest point known to lie before the root
    value: Array
    slope: Array  # of the secant over the last step
    step: Array  # the last step, or 0
    trial: Array
    ceiling: Array  # a point known to lie past the root, or infinity
    going: Array
    found: Array


def first_root(
    function: Callable[[Array, Array], Array],
    roughness: Callable[[Array], Roughness],
    start: Array,
    end: Array,
    tolerance: Array,
    active: Array,
) -> tuple[Array, Array]:
    """The first x in [start, end] where function(x) reaches -tolerance, and whether there is one.

    `function(x, wanted)` may return anything where `wanted` is false. A walk that meets NaN or runs
    out of steps returns NaN as found, so that it is not mistaken for a function with no root.
    """

    def advance(state: tuple[int, _Walk]) -> tuple[int, _Walk]:
        count, old = state
        value = function(old.trial, old.going)
        past = value > tolerance
        step = old.trial - old.x
        rough = roughness(old.trial)
        slope = jnp.where(step > 0, (value - old.value) / step, rough.slope)

        # Once the points are close together, the curvature that they show limits what comes next.
        span = step + old.step
        shown = jnp.maximum(2 * (slope - old.slope) / span, 0)
        local = shown + rough.curvature * 2 * span / rough.length
        three_points = old.step > 0
        curvature = jnp.where(three_points, jnp.minimum(local, rough.curvature), rough.curvature)
        rise = slope + curvature * step / 2
        radical = jnp.sqrt(rise**2 - 2 * curvature * value)
        ahead = jnp.where(rise > 0, -2 * value / (rise + radical), (radical - rise) / curvature)
        # `local` holds for a step of a few spans. A longer one has to rest on the bound alone.
        ahead = jnp.where(curvature < rough.curvature, jnp.minimum(ahead, 3 * span), ahead)
        ahead = jnp.fmin(ahead, rough.reach)

        # A function that broke the bounds and jumped past zero is bisected.
        x, ceiling = jnp.where(past, old.x, old.trial), jnp.where(past, old.trial, old.ceiling)
        trial = jnp.minimum(jnp.where(past, jnp.inf, x + ahead), (x + ceiling) / 2)
        closed_in = (trial - x <= _STEP_TOLERANCE * x) & ((slope > 0) | past)
        found = closed_in | ~(jnp.abs(value) > tolerance)
        new = _Walk(
            x=jnp.where(jnp.isnan(value), jnp.nan, jnp.where(found, old.trial, x)),
            value=jnp.where(past, old.value, value),
            slope=jnp.where(past, old.slope, slope),
            step=jnp.where(past, old.step, step),
            trial=jnp.minimum(jnp.maximum(trial, x * (1 + _STEP_TOLERANCE)), end),
            ceiling=ceiling,
            going=~found & (x < end),
            found=found,
        )
        return count + 1, _Walk(*(jnp.where(old.going, *pair) for pair in zip(new, old, strict=True)))

    zero = jnp.zeros_like(start)
    going = active & (start <= end)
    first = _Walk(start, zero, zero, zero, start, zero + jnp.inf, going, zero > 0)
    _, walk = lax.while_loop(lambda s: s[1].going.any() & (s[0] < _MOST_STEPS), advance, (0, first))
    return jnp.where(walk.going, jnp.nan, walk.x), walk.found | walk.going
