"""The walk to the smallest root of x·(base + reward(x)) = target, which steps over none.

With u the logarithm of the ratio of the two modes' weights, the equation is `rise` = 0 for a ratio
of two log-convex functions of u: `rise` is the logarithm of the ratio, and `level` that of its
denominator. So secants bound `rise` between any two solved points. docs/kernel.md has the proof,
and simd/smallest_root.h is the same walk. A point that is not there is all NaN.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ccrn_kernels.two_mode_chain import Equation

_TOLERANCE = 2e-15  # of the residual, relative to the target
_RESOLUTION = 1e-14  # of x, relative
_LONGEST_STEP = 8.0
_CAUTION = 9.0  # with 8, an evenly curved `level` would only just clear
MOST_ROUNDS = 1_000_000


class Point(NamedTuple):
    x: Array
    first: Array  # the two mean rewards
    second: Array
    u: Array
    rise: Array
    level: Array


class Walk(NamedTuple):
    trial: Array
    points: tuple[Point, ...]  # two behind and two ahead. No root lies before the second.
    recent: tuple[Point, Point]  # the last solved, and the one before
    curvature: Array  # of `level`, as last seen
    noise: Array  # the most that rounding has moved `level`; NaN once a solve has failed

    @property
    def reached(self) -> Point:
        return self.points[1]


def begin(equation: Equation, most_reward: Array, states: int) -> Walk:
    earliest = equation.target / (equation.base + most_reward)
    trial = jnp.minimum(jnp.fmax(earliest, equation.start), equation.end)
    zero = jnp.zeros_like(trial)
    absent = Point(*[zero + jnp.nan] * len(Point._fields))
    return Walk(trial, (absent,) * 4, (absent, absent), zero + states / 2, zero)


def found(equation: Equation, walk: Walk) -> Array:
    return ~(_residual(equation, walk.reached) < -1)


def going(equation: Equation, walk: Walk) -> Array:
    short = (_residual(equation, walk.reached) < -1) & (walk.reached.x < equation.end)
    return short & ~jnp.isnan(walk.noise)


def advance(equation: Equation, walk: Walk, solve: Callable, states: int, width: int) -> Walk:
    """Solves at the trial, clears what it can, and picks the next trial."""
    apart = jax.lax.optimization_barrier  # mixed with the walk, a solve would not stay in registers
    first, second, log_z = apart(solve(*apart(equation.weights(walk.trial))))
    x, other = walk.trial, _other_weight(equation, walk.trial)
    common = jnp.where(equation.cap < 1, 0.0, jnp.minimum(equation.base, equation.target))
    above = x * (first + (equation.base - common))
    below = equation.target * (1 - x) + (equation.target - common) * x
    shift = states * jnp.log(other)
    rise = jnp.log(above / below + 1e-300)
    new = Point(x, first, second, jnp.log(x / other), rise, log_z - shift + jnp.log(below))
    noise = jnp.maximum(walk.noise, 2.0**-52 * (jnp.abs(log_z) - shift + states * width))

    before, reached, ahead, beyond = walk.points
    first_in, second_in = ~(x > ahead.x), ~(x > beyond.x)
    points = [before, reached, _pick(first_in, new, ahead)]
    points += [_pick(first_in, ahead, _pick(second_in, new, beyond)), _pick(second_in, beyond, new)]
    for _ in range(2):
        absent = jax.tree.map(lambda x: x * jnp.nan, new)
        points = _pick(_clear(equation, points, noise, states), [*points[1:], absent], points)

    last, earlier = walk.recent
    span = new.u - earlier.u
    bend = (_slope(last, new, "level") - _slope(earlier, last, "level")) / span
    blur = 2 * noise * (1 / jnp.abs(new.u - last.u) + 1 / jnp.abs(last.u - earlier.u))
    seen = 2 * jnp.maximum(bend - blur / jnp.abs(span), 0)
    curvature = jnp.where(jnp.isfinite(seen), seen, walk.curvature)
    trial = _next_trial(equation, points, (new, last, earlier), curvature)
    return Walk(trial, tuple(points[:4]), (new, last), curvature, noise)


def _clear(equation: Equation, points: list[Point], noise: Array, states: int) -> Array:
    """Whether the walk may go on from `left` to `right`, since no root lies between them."""
    before, left, right, beyond, _ = points
    span, chord = right.u - left.u, _slope(left, right, "level")

    def slack(turn: Array, baseline: Array) -> Array:
        """How far a neighbouring secant can fall below the chord, at the far end."""
        most = jnp.maximum(turn, 0) * span + 2 * noise * (1 + span / baseline)
        return jnp.fmin(most, states * span)

    from_left = slack(chord - _slope(before, left, "level"), left.u - before.u)
    from_right = slack(_slope(right, beyond, "level") - chord, beyond.u - right.u)
    share = from_right / (from_left + from_right)
    peak = left.rise + share * (right.rise - left.rise + from_left)
    proved = (peak <= 4 * noise) & (_residual(equation, right) <= 1)
    adjacent = right.x - left.x <= _RESOLUTION * left.x
    opening = jnp.isnan(left.x)
    return opening | ((proved | adjacent) & (_residual(equation, left) < -1))


def _next_trial(equation: Equation, points: list[Point], recent: tuple, curvature: Array) -> Array:
    """As far as is likely to clear, or to where the root seems to be. The proof needs neither."""
    (_, reached, ahead, beyond, _), (new, last, earlier) = points, recent
    past = _residual(equation, ahead) > 1
    # A lone point ahead waits for a neighbour beyond it. Otherwise its interval has to be split.
    waiting = (ahead.x < equation.end) & jnp.isnan(beyond.x) & ~past
    origin = _pick(waiting, ahead, reached)
    ceiling = jnp.where(waiting, jnp.nan, ahead.x)
    low, high = origin.u - new.u, jnp.where(waiting, jnp.nan, ahead.u) - new.u

    slope = _slope(last, new, "rise")
    secant = -new.rise / slope
    turn = (1 / slope - 1 / _slope(earlier, last, "rise")) / (new.rise - earlier.rise)
    quadratic = secant + turn * new.rise * last.rise
    guess = jnp.where(jnp.abs(quadratic - secant) < jnp.abs(secant) / 2, quadratic, secant)
    guess = jnp.where(jnp.isnan(last.x), -new.rise, guess)
    closing = past & ~(jnp.abs(new.rise) > jnp.abs(last.rise) / 2)
    limit = jnp.where(closing & (guess > low) & (guess < high), jnp.inf, (low + high) / 2)
    guess = jnp.fmin(jnp.where(guess > low, guess, jnp.inf), limit)

    margin, slope = jnp.abs(origin.rise), jnp.fmax(slope, 0)
    reach = 4 * margin / (slope + jnp.sqrt(slope**2 + _CAUTION * curvature * margin))
    step = jnp.fmin(guess, low + jnp.fmin(reach, _LONGEST_STEP))
    # A root that waits needs its neighbour far enough off to show a slope.
    settled = waiting & (_residual(equation, ahead) >= -1)
    step = jnp.where(settled, low + (ahead.u - reached.u) / 16, step)

    ratio = new.x / _other_weight(equation, new.x) * jnp.exp(step)
    x = jnp.fmin(ratio * jnp.maximum(equation.cap, 1e-200), ratio / (1 + ratio))
    x = jnp.fmin(x, ceiling * (1 - _RESOLUTION / 2))
    return jnp.minimum(jnp.fmax(x, origin.x * (1 + _RESOLUTION / 4)), equation.end)


def _residual(equation: Equation, point: Point) -> Array:
    """In units of the tolerance."""
    excess = point.x * (equation.base + point.first) - equation.target
    return excess / (_TOLERANCE * equation.target + 1e-307)


def _other_weight(equation: Equation, x: Array) -> Array:
    return jnp.maximum(equation.weights(x)[1], 1e-200)


def _slope(left: Point, right: Point, field: str) -> Array:
    return (getattr(right, field) - getattr(left, field)) / (right.u - left.u)


def _pick(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda x, y: jax.lax.select(condition, x, y), yes, no)
