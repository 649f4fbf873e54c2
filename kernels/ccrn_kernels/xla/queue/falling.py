"""Busy periods in which the phase can fall too, by logarithmic reduction (Latouche, Ramaswami).

Round k watches the queue only at every 2ᵏ-th level. One step of that coarse chain goes down a level
or up one. A busy period that has climbed k times ends with the next fall, so each round adds one
term to G and to the mean length. The letters D, K, Y and H are those of docs/kernel.md.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ccrn_kernels.xla.queue.rising import BusySlot
from ccrn_kernels.xla.queue.series import MOST_DOUBLINGS, Leaking, Matrix, Vector, inverse, series

# The next term is smaller than the last by the chance to rise, so this is below rounding.
_NEGLIGIBLE_RISE = 1e-17
# Derivatives cancel down from terms as large as a busy period is long, so beyond this many slots
# fewer than three digits would be left. The values do not cancel.
_LONGEST_DIFFERENTIATED = 1e13


class Solved(NamedTuple):
    """G, and positive weights with (I - K - λ·Y) @ weights = surplus ≥ 0.

    Those two let that matrix be inverted with no subtraction.
    """

    ends: Matrix
    weights: Vector
    surplus: Vector


class _Step(NamedTuple):
    """One step of the coarse chain, from each phase."""

    fall: Matrix
    rise: Matrix
    slots: Vector  # its mean length


class _Reduction(NamedTuple):
    rounds: Array
    step: _Step
    climbed: Matrix  # the product of the rises of all rounds so far
    ends: Matrix
    slots: Vector


@jax.custom_jvp
def solve(slot: BusySlot) -> Solved:
    """Solves a busy period. The weights are NaN if it is not seen to end."""
    served, kept, slack, load = slot
    ones = jnp.ones_like(slack)
    level = load * served + (1 - load) * kept
    step = _past_level_moves(_Step((1 - load) * served, load * kept, ones), level)

    def rising(reduction: _Reduction) -> Array:
        return reduction.step.rise.sum() > _NEGLIGIBLE_RISE

    start = _Reduction(jnp.int32(0), step, step.rise, step.fall, step.slots)
    end = lax.while_loop(lambda x: rising(x) & (x.rounds < MOST_DOUBLINGS), _next_round, start)
    slots = jnp.where(rising(end), jnp.nan, end.slots)

    # The mean slots always serve as weights, with a surplus of 1. But if no phase serves more
    # slowly than the load, so do weights of 1, and they lose no digits near the limit.
    some_slow = (slack < 0).any()
    return Solved(end.ends, jnp.where(some_slow, slots, ones), jnp.where(some_slow, ones, slack))


def _next_round(reduction: _Reduction) -> _Reduction:
    """Makes one step of every two, and adds the busy periods that end with such a step."""
    fall, rise, slots = reduction.step
    paired = _Step(fall @ fall, rise @ rise, slots + (fall + rise) @ slots)
    step = _past_level_moves(paired, level=fall @ rise + rise @ fall)
    return _Reduction(
        rounds=reduction.rounds + 1,
        step=step,
        climbed=reduction.climbed @ step.rise,
        ends=reduction.ends + reduction.climbed @ step.fall,
        slots=reduction.slots + reduction.climbed @ step.slots,
    )


def _past_level_moves(step: _Step, level: Matrix) -> _Step:
    """The step that runs on through the moves that keep the level, until one changes it."""
    changes_level = (step.fall + step.rise).sum(1)
    visits = inverse(Leaking(level, jnp.ones_like(changes_level), changes_level))
    return _Step(visits @ step.fall, visits @ step.rise, visits @ step.slots)


@solve.defjvp
def _implicit_derivative(
    primals: tuple[BusySlot], tangents: tuple[BusySlot]
) -> tuple[Solved, Solved]:
    """G = Y·H gives dG = W·d(Y·H) + W·K·dG·H, for W = (I - λ·Y)⁻¹ and G held fixed in d(Y·H).

    The weights are held fixed too, since any will do, and the surplus follows them. The derivative
    is NaN if a busy period is too long for it to be right.
    """
    (slot,), (d_slot,) = primals, tangents
    solved = solve(slot)
    ends, weights, surplus = solved
    ones = jnp.ones_like(weights)

    def first_service(slot: BusySlot, ends: Matrix) -> Matrix:
        return slot.served + slot.kept @ ends  # Y

    def then_an_arrival(slot: BusySlot) -> Matrix:
        return (1 - slot.load) * jnp.eye(len(ends)) + slot.load * ends  # H

    def right_side(slot: BusySlot) -> Matrix:
        return first_service(slot, ends) @ then_an_arrival(slot)

    def shrinkage(slot: BusySlot, ends: Matrix) -> Vector:
        return weights - (slot.kept + slot.load * first_service(slot, ends)) @ weights

    _, pushed = jax.jvp(right_side, primals, tangents)
    wait = inverse(Leaking(slot.load * first_service(slot, ends), ones, (1 - slot.load) * ones))
    onward = Leaking(wait @ slot.kept, weights, wait @ surplus)
    d_ends = series(onward, wait @ pushed, Leaking(then_an_arrival(slot), ones, 0 * ones))
    slots = inverse(Leaking(slot.kept + slot.load * first_service(slot, ends), weights, surplus))
    d_ends *= jnp.where(slots.sum(1).max() > _LONGEST_DIFFERENTIATED, jnp.nan, 1.0)
    _, d_surplus = jax.jvp(shrinkage, (slot, ends), (d_slot, d_ends))
    d_surplus = jnp.where((slot.slack < 0).any(), d_surplus, d_slot.slack)
    return solved, Solved(d_ends, jnp.zeros_like(weights), d_surplus)
