"""The gradient relaxation of Algorithm 1.

The grid gives each probability a few levels, and tries every combination. The relaxation lets each
take any value in [0, 1], and follows the gradient of μs. θ is the vector of those probabilities,
one for each parameter of the family, and the box is the set of all θ.

What is differentiated is the model's merit. That is μs wherever the policy is stable, and at most
-1 elsewhere, so a stable policy is always preferred.

The *excess* is how far a policy is over the model's constraint, such as a bound on delay. The
*score* ranks policies: it is the merit, or -1 less the excess where that is positive. A *plane* is
a value and its gradient. An ascent is *restoring* while it seeks stability or the constraint.
"""

from __future__ import annotations

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ccrn_jax.analysis.interface import Merit
from ccrn_jax.model import families
from ccrn_jax.search.gradient import box, state, tangent_planes
from ccrn_jax.search.gradient.box import Theta
from ccrn_jax.search.gradient.state import Ascent, Iterate, Operands, Settings
from ccrn_jax.search.gradient.tangent_planes import Plane, Scalar
from ccrn_kernels.execution.arrays import EitherArray, xp


def relaxation_step(
    settings: Settings,
    operands: Operands,
    lambda_p: Float[Array, "ascents"],
    ascents: Ascent,
    active: Bool[EitherArray, "ascents"],
) -> Ascent:
    """The ascents after one step of the gradient relaxation, for every start and load at once.

    An ascent is one start at one load. Those that are not `active` stay as they are.
    """
    system = operands.system
    sharing = families.sharing(system, settings.family)

    def step_one(lambda_p: Scalar, ascent: Ascent, active: Bool[EitherArray, ""]) -> Ascent:
        # 1. Relax the grid to the box: any θ in it is a policy, and has a μs.
        def merit(theta: Theta) -> Merit:
            # θ moves just inside the box, where no 0 or 1 cuts a state off from the gradient. An
            # ascent may hold one parameter fixed.
            policy = sharing.policy(box.interior(ascent.with_held_parameter(theta)))
            return operands.model.merit(system, policy, lambda_p, active)

        def loss(theta: Theta) -> Scalar:  # optax minimises
            return -merit(box.project(theta)).value

        # 2. Take JAX's gradient of μs, and see whether it promises any more.
        here = _differentiate(merit, ascent.theta)
        verdict = state.judge_convergence(ascent, here, operands.tolerance)

        # 3. Take an optax step.
        update, optimizer_state = settings.rule.update(
            operands.learning_rate,
            ascent.theta,
            ascent.optimizer_state,
            value=-here.plane.value,
            grad=-here.plane.slope,
            loss=loss,
        )

        # 4. Project back onto the box.
        theta = box.project(ascent.theta + update)

        stepped = state.after_step(ascent, here, verdict, theta, optimizer_state)
        return state.select(active, stepped, ascent)

    return jax.vmap(step_one)(lambda_p, ascents, active)


def _differentiate(merit: Callable[[Theta], Merit], theta: Theta) -> Iterate:
    """The score at θ, and the gradient to follow from there.

    With no constraint, this is `jax.value_and_grad` of the merit. With one, the same evaluation
    also gives the gradient of the excess over it.
    """
    (value, excess), pull_back = jax.vjp(merit, theta)
    one = jnp.ones(())
    zero = jnp.zeros(())
    if excess is None:
        (gradient,) = pull_back(Merit(value=one, excess=None))
        return iterate(theta, Plane(value, gradient))

    # Pull back (1, 0) for the gradient of the value, and (0, 1) for that of the excess.
    each_in_turn = Merit(value=jnp.stack([one, zero]), excess=jnp.stack([zero, one]))
    (gradients,) = jax.vmap(pull_back)(each_in_turn)
    gradient, excess_gradient = gradients
    return iterate(theta, Plane(value, gradient), Plane(excess, excess_gradient))


def iterate(theta: Theta, merit: Plane, excess: Plane | None = None) -> Iterate:
    """The score at θ and the gradient to follow, where any excess must be at most 0.

    That is the gradient of the Lagrangian. But if, to first order, no point of the box meets the
    constraint, the ascent only lowers the excess.
    """
    unstable = merit.value <= -1
    if excess is None:
        return Iterate(theta, score=merit.value, plane=merit, restoring=unstable)
    slack = Plane(-excess.value, -excess.slope)
    out_of_reach = tangent_planes.highest(theta, slack) < 0  # even at the box's best corner
    lagrangian = tangent_planes.lagrangian(theta, merit, excess)
    score = xp.where(excess.value > 0, -1 - excess.value, merit.value)
    restoring = unstable | out_of_reach
    plane = state.select(out_of_reach, Plane(score, -excess.slope), lagrangian)
    return Iterate(theta, score, plane, restoring)
