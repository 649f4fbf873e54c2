"""What an ascent remembers between steps, and when it has converged.

An ascent is the path from one start at one load. θ is its vector of probabilities. The score of a
θ is its μs, or at most -1 if it is unstable or breaks a constraint.

The shapes here are those of one ascent. In a batch, every array has one more axis in front.
"""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from ccrn_jax.analysis.interface import Model
from ccrn_jax.model.tabulated import Tabulated
from ccrn_jax.search.gradient import tangent_planes
from ccrn_jax.search.gradient.box import Theta
from ccrn_jax.search.gradient.optimizers import LearningRate, Rule, RuleState
from ccrn_jax.search.gradient.tangent_planes import Plane, Scalar
from ccrn_kernels.execution.arrays import EitherArray, xp

Tree = TypeVar("Tree")

NONE_HELD = -1
NO_SCORE = -1e30  # below every score


class Settings(NamedTuple):
    """What all ascents share, and a program is compiled for."""

    family: str
    rule: Rule


class Options(NamedTuple):
    """What every round takes from the fields of `Gradient`."""

    settings: Settings
    learning_rate: float
    steps: int  # the most that an ascent may take
    tolerance: float


class Operands(NamedTuple):
    """What all ascents share, and a compiled program takes as data."""

    system: Tabulated
    model: Model
    learning_rate: LearningRate
    tolerance: float | Scalar
    step_limit: (
        int | Int[EitherArray, ""]
    )  # an ascent pauses once it has taken so many steps in all


class Iterate(NamedTuple):
    """A θ that has been evaluated."""

    theta: Theta
    score: Scalar
    plane: Plane  # the tangent plane of what the ascent raises from here
    restoring: Bool[EitherArray, ""]  # whether that is stability or the constraint, and not yet μs


class Ascent(NamedTuple):
    """One start at one load."""

    theta: Theta  # to be evaluated next
    held: Int[EitherArray, ""]  # the parameter that stays as it is, or NONE_HELD
    optimizer_state: RuleState
    best_theta: Theta
    best_score: Scalar
    previous: Iterate  # once converged, its score is the one at which the ascent converged
    steps: Int[EitherArray, ""]
    converged: Bool[EitherArray, ""]

    def with_held_parameter(self, theta: Theta) -> Theta:
        """θ, with the held parameter replaced by a constant, so that its gradient is 0."""
        return jnp.where(jnp.arange(len(theta)) == self.held, self.theta, theta)


class Verdict(NamedTuple):
    """Whether an ascent has converged, and at what score."""

    converged: Bool[EitherArray, ""]
    score: Scalar


def initial(
    rule: Rule,
    learning_rate: LearningRate,
    theta: Theta,
    held: Int[EitherArray, ""],
    skipped: Bool[EitherArray, ""],
) -> Ascent:
    """The ascent that starts at θ. One that is `skipped` counts as converged, and takes no step."""
    no_score = jnp.float64(NO_SCORE)
    optimizer_state = rule.init(learning_rate, theta)
    previous = Iterate(theta, no_score, Plane(no_score, 0 * theta), restoring=jnp.array(False))
    return Ascent(
        theta=theta,
        held=held,
        optimizer_state=optimizer_state,
        best_theta=theta,
        best_score=no_score,
        previous=previous,
        steps=jnp.int32(0),
        converged=skipped,
    )


def judge_convergence(ascent: Ascent, here: Iterate, tolerance: float | Scalar) -> Verdict:
    """Converged if, to first order, no point of the box beats this iterate and the previous one.

    One tangent plane cannot show that at a kink, so the previous one is used too, if it is a plane
    of the same function. It counts for less the more it misses this point, as in a bundle method.
    """
    previous = ascent.previous
    comparable = (here.restoring == previous.restoring) & (ascent.steps > 0)
    predicted = previous.plane.value + (previous.plane.slope * (here.theta - previous.theta)).sum(0)
    miss = xp.abs(predicted - here.plane.value)
    previous_plane = Plane(here.plane.value + miss, previous.plane.slope)
    second_plane = select(comparable, previous_plane, here.plane)

    reached = xp.where(comparable, xp.maximum(here.score, previous.score), here.score)
    within_reach = tangent_planes.highest_under_both(here.theta, here.plane, second_plane)
    return Verdict(converged=xp.abs(within_reach - reached) <= tolerance, score=reached)


def after_step(
    ascent: Ascent, here: Iterate, verdict: Verdict, theta: Theta, optimizer_state: RuleState
) -> Ascent:
    """The ascent once it has evaluated `here`, and moved on to θ."""
    is_best = here.score >= ascent.best_score
    return Ascent(
        theta=theta,
        held=ascent.held,
        optimizer_state=optimizer_state,
        best_theta=select(is_best, here.theta, ascent.best_theta),
        best_score=select(is_best, here.score, ascent.best_score),
        previous=here._replace(score=xp.where(verdict.converged, verdict.score, here.score)),
        steps=ascent.steps + 1,
        converged=verdict.converged,
    )


def select(condition: Bool[EitherArray, ""], chosen: Tree, otherwise: Tree) -> Tree:
    """`xp.where` on pytrees. It keeps the dtypes of `otherwise`, as the state of a loop must."""

    def select_leaf(chosen: Array, otherwise: Array) -> Array:
        return xp.where(condition, chosen, otherwise).astype(otherwise.dtype)

    return jax.tree.map(select_leaf, chosen, otherwise)
