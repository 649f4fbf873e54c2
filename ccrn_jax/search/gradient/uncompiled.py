"""The default ascent in NumPy, on the C++ kernel's own gradients, so that nothing is compiled.

The steps are those of `relaxation.py` with Rprop, and use the same functions. Those are written for
one ascent, whose vector of probabilities is θ. They serve a batch too if its axis comes last, so
each step here transposes its arrays.
"""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ccrn_jax.analysis.interface import HasPlainGradients, Model
from ccrn_jax.model import families
from ccrn_jax.model.tabulated import Tabulated
from ccrn_jax.search.gradient import box, optimizers, relaxation, state
from ccrn_jax.search.gradient.ascent import MOST_STEPS_PER_CALL, Advanced
from ccrn_jax.search.gradient.optimizers import RuleState
from ccrn_jax.search.gradient.state import NO_SCORE, Ascent, Iterate, Options
from ccrn_jax.search.gradient.tangent_planes import Plane
from ccrn_kernels.execution import chunks


def serves(system: Tabulated, model: Model) -> bool:
    """Whether the model has the gradients for it on this system, with the back end in use."""
    return isinstance(model, HasPlainGradients) and model.has_plain_gradients(system)


def begin(
    options: Options,
    theta: Float[np.ndarray, "ascents parameters"],
    held: Int[np.ndarray, "ascents"],
    skipped: Bool[np.ndarray, "ascents"],
) -> Ascent:
    """Ascents that have taken no step. One that is `skipped` counts as converged."""
    no_score = np.full(len(theta), NO_SCORE)
    previous = Iterate(theta, no_score, Plane(no_score, 0 * theta), np.zeros(len(theta), bool))
    optimizer_state = RuleState(optimizers.rprop(options.learning_rate).init(theta), None)
    steps = np.zeros(len(theta), np.int32)
    ascents = Ascent(theta, held, optimizer_state, theta, no_score, previous, steps, skipped)
    return jax.tree.map(np.array, ascents)  # each its own copy, since they are written to


def advance(
    system: Tabulated,
    model: HasPlainGradients,
    options: Options,
    lambda_p: Float[np.ndarray, "ascents"],
    ascents: Ascent,
    step_limit: int,
) -> Advanced:
    """The ascents after up to `MOST_STEPS_PER_CALL` more steps, and `step_limit` in all."""
    ascents = jax.tree.map(np.array, ascents)
    sharing = families.sharing(system, options.settings.family)
    best_scores = np.repeat(ascents.best_score[:, None], MOST_STEPS_PER_CALL, axis=1)
    for step in range(MOST_STEPS_PER_CALL):
        active = np.flatnonzero((ascents.steps < step_limit) & ~ascents.converged)
        if len(active) == 0:
            break
        some = chunks.take(ascents, active)
        here = _differentiate(system, model, sharing, lambda_p[active], some)
        chunks.store(ascents, active, _transposed(_step(options, _transposed(some), here)))
        best_scores[:, step:] = ascents.best_score[:, None]
    return Advanced(ascents, best_scores, is_hard=np.zeros(len(lambda_p), bool))


def _differentiate(
    system: Tabulated,
    model: HasPlainGradients,
    sharing: families.Sharing,
    lambda_p: Float[np.ndarray, "ascents"],
    ascents: Ascent,
) -> Iterate:
    """The score at each θ and the gradient to follow, with the axis of the ascents last."""
    policy = sharing.policy(box.interior(ascents.theta))
    merit, gradients = model.merit_with_gradients(system, policy, lambda_p)
    is_free = np.arange(sharing.length) != ascents.held[:, None]
    values = [merit.value] if merit.excess is None else [merit.value, merit.excess]
    planes = [
        Plane(value, (sharing.values_of(gradient.a, gradient.b) * is_free).T)
        for value, gradient in zip(values, gradients, strict=True)
    ]
    return relaxation.iterate(ascents.theta.T, *planes)


def _step(options: Options, ascents: Ascent, here: Iterate) -> Ascent:
    verdict = state.judge_convergence(ascents, here, options.tolerance)
    rprop = optimizers.rprop(options.learning_rate)
    update, own_state = rprop.update(-np.nan_to_num(here.plane.slope), ascents.optimizer_state.own)
    theta = box.project(ascents.theta + update)
    return state.after_step(ascents, here, verdict, theta, RuleState(own_state, None))


def _transposed(ascents: Ascent) -> Ascent:
    return jax.tree.map(np.transpose, ascents)
