"""Busy periods in which the phase can fall too, by logarithmic reduction (Latouche, Ramaswami).

Round k watches the queue only at every 2ᵏ-th level. One step of that coarse chain goes down a level
or up one. A busy period that has climbed k times ends with the next fall, so each round adds one
term to G and to the mean length.

A busy slot serves a packet and moves the phase by D, or keeps it and moves the phase by K. Packets
arrive with probability λ. G[s, t] is the chance that a busy period begun in phase s ends in t:

    G = Y·H        Y = D + K·G        H = (1 - λ)·I + λ·G
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from ccrn_kernels.xla.queue.busy_slot import BusySlot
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

    fall: Matrix  # the chance that it goes down a level, and ends in each phase
    rise: Matrix  # likewise up a level
    slots: Vector  # its mean length


class _Reduction(NamedTuple):
    """The state of the reduction after some rounds."""

    rounds: Int[Array, ""]
    step: _Step
    climbed: Matrix  # the product of the rises of all rounds so far
    ends: Matrix  # the terms of G so far
    slots: Vector  # and those of a busy period's mean length


@jax.custom_jvp
def solve(slot: BusySlot) -> Solved:
    """Returns G and its weights. Weights that are mean slots are NaN if the rounds run out."""
    served, kept, slack, load = slot
    ones = jnp.ones_like(slack)
    keeps_level = load * served + (1 - load) * kept
    one_slot = _Step(fall=(1 - load) * served, rise=load * kept, slots=ones)
    step = _past_level_moves(one_slot, keeps_level)

    def can_rise(reduction: _Reduction) -> Bool[Array, ""]:
        return reduction.step.rise.sum() > _NEGLIGIBLE_RISE

    def unfinished(reduction: _Reduction) -> Bool[Array, ""]:
        return can_rise(reduction) & (reduction.rounds < MOST_DOUBLINGS)

    start = _Reduction(jnp.int32(0), step, climbed=step.rise, ends=step.fall, slots=step.slots)
    end = lax.while_loop(unfinished, _next_round, start)
    slots = jnp.where(can_rise(end), jnp.nan, end.slots)

    # The mean slots always serve as weights, with a surplus of 1. But if no phase serves more
    # slowly than the load, so do weights of 1, and they lose no digits near the limit.
    some_slow = (slack < 0).any()
    weights = jnp.where(some_slow, slots, ones)
    surplus = jnp.where(some_slow, ones, slack)
    return Solved(end.ends, weights, surplus)


def _next_round(reduction: _Reduction) -> _Reduction:
    """Makes one step of every two, and adds the busy periods that end with such a step."""
    fall, rise, slots = reduction.step
    paired = _Step(fall @ fall, rise @ rise, slots + (fall + rise) @ slots)
    step = _past_level_moves(paired, keeps_level=fall @ rise + rise @ fall)
    return _Reduction(
        rounds=reduction.rounds + 1,
        step=step,
        climbed=reduction.climbed @ step.rise,
        ends=reduction.ends + reduction.climbed @ step.fall,
        slots=reduction.slots + reduction.climbed @ step.slots,
    )


def _past_level_moves(step: _Step, keeps_level: Matrix) -> _Step:
    """Returns the step that runs on through moves that keep the level, until one changes it."""
    changes_level = (step.fall + step.rise).sum(1)
    visits = inverse(Leaking(keeps_level, jnp.ones_like(changes_level), changes_level))
    return _Step(visits @ step.fall, visits @ step.rise, visits @ step.slots)


@solve.defjvp
def _implicit_derivative(
    primals: tuple[BusySlot], tangents: tuple[BusySlot]
) -> tuple[Solved, Solved]:
    """Returns the solution and its tangent, from the equation that G solves.

    G = Y·H gives dG = W·d(Y·H) + W·K·dG·H, for W = (I - λ·Y)⁻¹ and G held fixed in d(Y·H).

    The weights are held fixed too, since any will do, and the surplus follows them. The derivative
    is NaN if a busy period is too long for it to be right.
    """
    (slot,) = primals
    (d_slot,) = tangents
    solved = solve(slot)
    ends, weights, surplus = solved
    ones = jnp.ones_like(weights)

    def after_arrival(slot: BusySlot) -> Matrix:  # H
        return (1 - slot.load) * jnp.eye(len(ends)) + slot.load * ends

    def right_side(slot: BusySlot) -> Matrix:  # Y·H
        return slot.after_service(ends) @ after_arrival(slot)

    def going_on(slot: BusySlot, ends: Matrix) -> Matrix:  # K + λ·Y
        return slot.kept + slot.load * slot.after_service(ends)

    def surplus_of(slot: BusySlot, ends: Matrix) -> Vector:
        return weights - going_on(slot, ends) @ weights

    _, d_right_side = jax.jvp(right_side, primals, tangents)
    again = Leaking(slot.load * slot.after_service(ends), ones, lost=(1 - slot.load) * ones)
    wait = inverse(again)  # W
    d_ends = series(
        left=Leaking(wait @ slot.kept, weights, lost=wait @ surplus),
        middle=wait @ d_right_side,
        right=Leaking(after_arrival(slot), ones, lost=0 * ones),
    )

    visits = inverse(Leaking(going_on(slot, ends), weights, surplus))
    longest_period = visits.sum(1).max()
    d_ends *= jnp.where(longest_period > _LONGEST_DIFFERENTIATED, jnp.nan, 1.0)

    _, d_surplus = jax.jvp(surplus_of, (slot, ends), (d_slot, d_ends))
    # With weights of 1 the surplus is the slack, whose tangent is given.
    some_slow = (slot.slack < 0).any()
    d_surplus = jnp.where(some_slow, d_surplus, d_slot.slack)
    return solved, Solved(d_ends, jnp.zeros_like(weights), d_surplus)
