"""The smallest root of a batch of functions that may have several humps.

The search walks right from a point where the function is negative. Each step goes as far as a
parabola through the last two points stays negative, with a curvature that the function is not
expected to exceed. So it cannot step over a hump, and near a root it becomes the secant method.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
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
    xp = start.__array_namespace__()

    def advance(state: tuple[int, _Walk]) -> tuple[int, _Walk]:
        count, old = state
        value = function(old.trial, old.going)
        past = value > tolerance
        step = old.trial - old.x
        rough = roughness(old.trial)
        slope = xp.where(step > 0, (value - old.value) / step, rough.slope)

        # Once the points are close together, the curvature that they show limits what comes next.
        span = step + old.step
        shown = xp.maximum(2 * (slope - old.slope) / span, 0)
        local = shown + rough.curvature * 2 * span / rough.length
        three_points = old.step > 0
        curvature = xp.where(three_points, xp.minimum(local, rough.curvature), rough.curvature)
        rise = slope + curvature * step / 2
        radical = xp.sqrt(rise**2 - 2 * curvature * value)
        ahead = xp.where(rise > 0, -2 * value / (rise + radical), (radical - rise) / curvature)
        # `local` holds for a step of a few spans. A longer one has to rest on the bound alone.
        ahead = xp.where(curvature < rough.curvature, xp.minimum(ahead, 3 * span), ahead)
        ahead = xp.fmin(ahead, rough.reach)

        # A function that broke the bounds and jumped past zero is bisected.
        x, ceiling = xp.where(past, old.x, old.trial), xp.where(past, old.trial, old.ceiling)
        trial = xp.minimum(xp.where(past, xp.inf, x + ahead), (x + ceiling) / 2)
        # A short step alone shows no root: caution can shorten it too.
        near = _STEP_TOLERANCE * x
        closed_in = (ceiling - x <= 2 * near) | (~past & (-value <= near * slope) & (step > 0))
        found = closed_in | ~(xp.abs(value) > tolerance)
        new = _Walk(
            x=xp.where(xp.isnan(value), xp.nan, xp.where(found, old.trial, x)),
            value=xp.where(past, old.value, value),
            slope=xp.where(past, old.slope, slope),
            step=xp.where(past, old.step, step),
            trial=xp.minimum(xp.maximum(trial, x * (1 + _STEP_TOLERANCE)), end),
            ceiling=ceiling,
            going=~found & (x < end),
            found=found,
        )
        return count + 1, _Walk(
            *(xp.where(old.going, *pair) for pair in zip(new, old, strict=True))
        )

    zero = xp.zeros_like(start)
    going = active & (start <= end)
    first = _Walk(start, zero, zero, zero, start, zero + xp.inf, going, zero > 0)
    loop: Callable = _while_loop if xp is np else lax.while_loop
    _, walk = loop(lambda s: s[1].going.any() & (s[0] < _MOST_STEPS), advance, (0, first))
    return xp.where(walk.going, xp.nan, walk.x), walk.found | walk.going


def _while_loop(condition: Callable, body: Callable, state: tuple) -> tuple:
    while condition(state):
        state = body(state)
    return state
