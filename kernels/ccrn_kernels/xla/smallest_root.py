"""The walk to the smallest root of x·(base + reward(x)) = target, which provably steps over none.

A two-mode chain adds up two sets of moves, its *modes*, with the weights x and w = min(1 - x, cap).
reward(x) is the first mode's mean reward, and each value of it costs a solve of the chain. The
caller starts with `begin`. Then, while `is_walking`, it solves at `trial` and calls `advance`.

Take x·common from both sides, for a constant `common` that is at most the base and the target. The
equation then says that these two are equal:

    numerator = x·(reward + base - common)
    denominator = target·(1 - x) + (target - common)·x

Multiply both by Z / wˢ, where Z is the product of the chain's pivots and S the number of states.
Each then has a logarithm that is convex in u = log(x / w). The walk keeps two functions of u:

    level       the logarithm of the denominator, so multiplied
    rise        log(numerator / denominator), which is negative before the root and 0 at it

Both `level` and `level + rise` are convex. So between two solved points `level + rise` is below its
chord, and `level` is above the secants of the neighbouring intervals. That gives an upper bound on
`rise`. An interval is *clear* if the bound rules out a root in it, and the walk crosses only those.

Every array has one entry for each chain. A point that is absent is all NaN, so any comparison with
it is false: `~(a > b)` holds where a point is absent, and `a <= b` does not. `fmin` and `fmax` pass
over NaN. docs/kernel.md has the proof, and simd/smallest_root.h is the same walk.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from ccrn_kernels.formulas.equation import Equation
from ccrn_kernels.xla.shapes import ChainMask, PerChain

_TOLERANCE = 2e-15  # of the residual, relative to the target
_RESOLUTION = 1e-14  # of x, relative
_LONGEST_STEP = 8.0  # in u
_CAUTION = 9.0  # with 8, a step along an evenly curved `level` would only just clear
_ROUNDING = 2.0**-52
_SMALLEST_WEIGHT = 1e-200  # stands in for a w of 0, so that u is finite

Tree = TypeVar("Tree")


class Solution(NamedTuple):
    """What a solve of the chain gives."""

    first_reward: PerChain
    second_reward: PerChain  # only passed on, to be reported at the root
    log_z: PerChain


class Point(NamedTuple):
    """An x at which the chain has been solved."""

    x: PerChain
    first_reward: PerChain
    second_reward: PerChain
    u: PerChain
    rise: PerChain
    level: PerChain


class Window(NamedTuple):
    """Four neighbouring points, in the order of x. No root lies before `reached`.

    The interval to clear next is from `reached` to `ahead`. The outer two give its secants.
    """

    before: Point
    reached: Point
    ahead: Point
    beyond: Point


class Walk(NamedTuple):
    """All that is kept from one solve to the next. It ends with its answer at `window.reached`."""

    trial: PerChain  # the x to solve at next
    window: Window
    last: Point  # the one solved most recently
    earlier: Point  # and the one solved before it
    curvature: PerChain  # the second derivative of `level`, as last seen
    noise: PerChain  # the most that rounding has moved `level`; NaN once a solve has failed


class _Recent(NamedTuple):
    """The three points solved most recently, with the newest first."""

    new: Point
    last: Point
    earlier: Point


def begin(equation: Equation, largest_reward: PerChain, states: int) -> Walk:
    """Returns a walk with no points, whose first trial is at or below every root that is sought.

    Those are from `equation.start` to `equation.end`. `largest_reward` bounds reward(x) at any x.
    """
    lowest_root = equation.target / (equation.base + largest_reward)
    trial = jnp.minimum(jnp.fmax(lowest_root, equation.start), equation.end)
    zero = jnp.zeros_like(trial)
    absent = Point._make([zero + jnp.nan] * len(Point._fields))
    return Walk(
        trial=trial,
        window=Window(absent, absent, absent, absent),
        last=absent,
        earlier=absent,
        curvature=zero + states / 2,  # a guess, until three points are known
        noise=zero,
    )


def is_at_root(equation: Equation, walk: Walk) -> ChainMask:
    """Returns whether x·(base + reward) has reached the target, to within the tolerance."""
    return ~_is_short(equation, walk.window.reached)


def is_walking(equation: Equation, walk: Walk) -> ChainMask:
    """Returns whether the walk has met neither a root, nor the end, nor a failed solve."""
    reached = walk.window.reached
    return _is_short(equation, reached) & (reached.x < equation.end) & ~jnp.isnan(walk.noise)


def advance(
    equation: Equation, walk: Walk, solution: Solution, states: int, half_width: int
) -> Walk:
    """Takes the solution at the trial. Returns the walk past what is clear, with its next trial."""
    new, new_noise = _measure(equation, walk.trial, solution, states, half_width)
    noise = jnp.maximum(walk.noise, new_noise)

    window, spare = _insert(walk.window, new)
    # A new point is an end or a neighbour of the intervals near it, so it can clear two.
    for _ in range(2):
        absent = jax.tree.map(lambda field: field * jnp.nan, new)
        clear = _is_clear(equation, window, noise, states)
        moved_on = Window(window.reached, window.ahead, window.beyond, spare)
        window = _select(clear, moved_on, window)
        spare = _select(clear, absent, spare)

    recent = _Recent(new, walk.last, walk.earlier)
    seen = _curvature(recent, noise)
    curvature = jnp.where(jnp.isfinite(seen), seen, walk.curvature)
    trial = _next_trial(equation, window, recent, curvature)
    return Walk(trial, window, last=new, earlier=walk.last, curvature=curvature, noise=noise)


def _measure(
    equation: Equation, x: PerChain, solution: Solution, states: int, half_width: int
) -> tuple[Point, PerChain]:
    """Returns the point at x, and a bound on the rounding error in its `level`."""
    w = _second_weight(equation, x)
    # With a cap, the proof of convexity needs this to be 0.
    common = jnp.where(equation.cap < 1, 0.0, jnp.minimum(equation.base, equation.target))
    numerator = x * (solution.first_reward + (equation.base - common))
    denominator = equation.target * (1 - x) + (equation.target - common) * x
    log_w_to_states = states * jnp.log(w)
    point = Point(
        x=x,
        first_reward=solution.first_reward,
        second_reward=solution.second_reward,
        u=jnp.log(x / w),
        rise=jnp.log(numerator / denominator + 1e-300),  # finite even for a numerator of 0
        level=solution.log_z - log_w_to_states + jnp.log(denominator),
    )
    # The two large logarithms are rounded, and so is each term of each pivot.
    noise = _ROUNDING * (jnp.abs(solution.log_z) - log_w_to_states + states * half_width)
    return point, noise


def _insert(window: Window, new: Point) -> tuple[Window, Point]:
    """Sorts a point in among those ahead. Returns the window, and the point that falls off it."""
    precedes_ahead = ~(new.x > window.ahead.x)
    precedes_beyond = ~(new.x > window.beyond.x)
    first = _select(precedes_ahead, new, window.ahead)
    second = _select(precedes_ahead, window.ahead, _select(precedes_beyond, new, window.beyond))
    third = _select(precedes_beyond, window.beyond, new)
    return window._replace(ahead=first, beyond=second), third


def _is_clear(equation: Equation, window: Window, noise: PerChain, states: int) -> ChainMask:
    """Returns whether the walk may go on from `reached` to `ahead`, as no root lies between."""
    before, left, right, beyond = window
    span = right.u - left.u
    chord = _level_slope(left, right)

    def gap(turn: PerChain, neighbour_span: PerChain) -> PerChain:
        """Returns how far a neighbour's secant of `level` can fall below this interval's chord.

        That is at the end further from the neighbour. `turn` is the difference of their slopes. No
        slope of `level` is below 0 or above the number of states, which gives a bound even if the
        neighbour is absent.
        """
        with_rounding = jnp.maximum(turn, 0) * span + 2 * noise * (1 + span / neighbour_span)
        return jnp.fmin(with_rounding, states * span)

    left_gap = gap(chord - _level_slope(before, left), left.u - before.u)
    right_gap = gap(_level_slope(right, beyond) - chord, beyond.u - right.u)
    # At a share s of the way along, `rise` is at most its own chord plus the lesser of s·left_gap
    # and (1 - s)·right_gap. That peaks at an end, or at this share, where the two secants cross.
    crossing = right_gap / (left_gap + right_gap)
    peak = left.rise + crossing * (right.rise - left.rise + left_gap)

    proved = (peak <= 4 * noise) & (_residual(equation, right) <= 1)
    too_narrow_to_split = right.x - left.x <= _RESOLUTION * left.x
    is_first_point = jnp.isnan(left.x)  # which lies at or below every root
    return is_first_point | ((proved | too_narrow_to_split) & _is_short(equation, left))


def _curvature(recent: _Recent, noise: PerChain) -> PerChain:
    """Returns the second derivative of `level`, less what rounding could explain, or else NaN."""
    new, last, earlier = recent
    span = new.u - earlier.u
    second_difference = (_level_slope(last, new) - _level_slope(earlier, last)) / span
    slope_error = 2 * noise * (1 / jnp.abs(new.u - last.u) + 1 / jnp.abs(last.u - earlier.u))
    return 2 * jnp.maximum(second_difference - slope_error / jnp.abs(span), 0)


def _next_trial(
    equation: Equation, window: Window, recent: _Recent, curvature: PerChain
) -> PerChain:
    """Returns the x where the root seems to be, or as far towards it as is likely to clear.

    This decides only the speed of the walk, and the proof does not rest on it. Every step here is a
    change in u from the newest point.
    """
    _, reached, ahead, beyond = window
    new = recent.new
    bracketed = _residual(equation, ahead) > 1  # so a root lies before `ahead`
    # A lone point ahead may yet clear, once it has a neighbour beyond it, so the trial goes there.
    # Otherwise the interval up to it has to be split.
    needs_neighbour = (ahead.x < equation.end) & jnp.isnan(beyond.x) & ~bracketed
    origin = _select(needs_neighbour, ahead, reached)
    # The trial lies between `low` and `high`, which is NaN if nothing bounds it.
    low = origin.u - new.u
    high = jnp.where(needs_neighbour, jnp.nan, ahead.u) - new.u

    # Go no further than the middle, unless interpolation is closing in on a bracketed root.
    slope = _rise_slope(recent.last, new)
    to_root = _interpolated_step(recent, slope)
    converging = bracketed & ~(jnp.abs(new.rise) > jnp.abs(recent.last.rise) / 2)
    trusted = converging & (to_root > low) & (to_root < high)
    limit = jnp.where(trusted, jnp.inf, (low + high) / 2)
    step = jnp.fmin(jnp.where(to_root > low, to_root, jnp.inf), limit)
    step = jnp.fmin(step, low + _length_likely_to_clear(origin, slope, curvature))

    # If the lone point is itself a root, its neighbour need only be far enough off to show a slope.
    is_lone_root = needs_neighbour & (_residual(equation, ahead) >= -1)
    step = jnp.where(is_lone_root, low + (ahead.u - reached.u) / 16, step)

    # Keep the trial apart from the points on each side of it.
    x = _x_after(equation, new.x, step)
    next_x = jnp.where(needs_neighbour, jnp.nan, ahead.x)
    x = jnp.fmin(x, next_x * (1 - _RESOLUTION / 2))
    x = jnp.fmax(x, origin.x * (1 + _RESOLUTION / 4))
    return jnp.minimum(x, equation.end)


def _interpolated_step(recent: _Recent, slope: PerChain) -> PerChain:
    """Returns the step to where `rise` seems to be 0, given its slope between the last two points.

    That is by inverse quadratic interpolation if it is near the secant's answer, and else by the
    secant. With only one point, the slope is taken to be 1.
    """
    new, last, earlier = recent
    secant = -new.rise / slope
    second_difference = (1 / slope - 1 / _rise_slope(earlier, last)) / (new.rise - earlier.rise)
    quadratic = secant + second_difference * new.rise * last.rise
    they_agree = jnp.abs(quadratic - secant) < jnp.abs(secant) / 2
    step = jnp.where(they_agree, quadratic, secant)
    return jnp.where(jnp.isnan(last.x), -new.rise, step)


def _length_likely_to_clear(origin: Point, slope: PerChain, curvature: PerChain) -> PerChain:
    """Returns how long an interval from `origin` can be before the bound on `rise` passes 0.

    It is the positive d with slope·d/2 + _CAUTION·curvature·d²/16 = |rise|, up to the longest step.
    Half way, the terms are what `rise` has gained and how far the secants are below the chord.
    """
    margin = jnp.abs(origin.rise)
    slope = jnp.fmax(slope, 0)
    length = 4 * margin / (slope + jnp.sqrt(slope**2 + _CAUTION * curvature * margin))
    return jnp.fmin(length, _LONGEST_STEP)


def _x_after(equation: Equation, x: PerChain, step: PerChain) -> PerChain:
    """Returns the x whose u is greater by `step`."""
    ratio = x / _second_weight(equation, x) * jnp.exp(step)
    if_capped = ratio * jnp.maximum(equation.cap, _SMALLEST_WEIGHT)
    if_not_capped = ratio / (1 + ratio)
    return jnp.fmin(if_capped, if_not_capped)


def _residual(equation: Equation, point: Point) -> PerChain:
    """Returns x·(base + reward) - target, in units of the tolerance: a root is within ±1."""
    excess = point.x * (equation.base + point.first_reward) - equation.target
    return excess / (_TOLERANCE * equation.target + 1e-307)  # the target may be 0


def _is_short(equation: Equation, point: Point) -> ChainMask:
    """Returns whether x·(base + reward) is below the target by more than the tolerance."""
    return _residual(equation, point) < -1


def _second_weight(equation: Equation, x: PerChain) -> PerChain:
    """Returns w, kept above 0."""
    _, weight = equation.weights(x)
    return jnp.maximum(weight, _SMALLEST_WEIGHT)


def _level_slope(left: Point, right: Point) -> PerChain:
    return (right.level - left.level) / (right.u - left.u)


def _rise_slope(left: Point, right: Point) -> PerChain:
    return (right.rise - left.rise) / (right.u - left.u)


def _select(condition: ChainMask, if_true: Tree, if_false: Tree) -> Tree:
    """Returns, for each chain, the fields of one point or window or those of the other."""
    return jax.tree.map(lambda x, y: lax.select(condition, x, y), if_true, if_false)
