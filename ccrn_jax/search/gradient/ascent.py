"""The two compiled programs of the gradient relaxation: to begin ascents, and to advance them.

An ascent is one start at one load. Both programs take a batch of them, along the first axis.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ccrn_jax.runtime import devices
from ccrn_jax.search.gradient import state
from ccrn_jax.search.gradient.optimizers import LearningRate
from ccrn_jax.search.gradient.relaxation import relaxation_step
from ccrn_jax.search.gradient.state import Ascent, Operands, Settings
from ccrn_kernels.execution import placement
from ccrn_kernels.execution.arrays import EitherArray

T = TypeVar("T")

MOST_STEPS_PER_CALL = 25
MOST_KEPT = 4  # of the settings whose programs stay in memory


class Advanced(NamedTuple):
    """A batch of ascents after some steps."""

    ascents: Ascent
    # The best score of each after each step. The last one fills the steps that were not taken.
    best_scores: Float[EitherArray, "ascents MOST_STEPS_PER_CALL"]
    # Whether each met a chain that is too hard for a GPU's program. Its steps are then worthless.
    is_hard: Bool[EitherArray, "ascents"]


def _jit_keeping_few(static: int) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`jax.jit`, with the first `static` arguments static, that keeps only `MOST_KEPT` programs.

    JAX itself would keep a program for every optimiser that it has seen.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.lru_cache(MOST_KEPT)
        def program_for(*static_arguments: Hashable) -> Callable[..., T]:
            return jax.jit(functools.partial(function, *static_arguments))

        def call(*arguments: Hashable) -> T:
            program = program_for(*arguments[:static])
            return program(*arguments[static:])

        return call

    return decorate


@_jit_keeping_few(static=1)
def begin(
    settings: Settings,
    learning_rate: LearningRate,
    theta: Float[Array, "ascents parameters"],
    held: Int[Array, "ascents"],
    skipped: Bool[Array, "ascents"],
) -> Ascent:
    """A batch of ascents that have taken no step: see `state.initial`."""
    begin_one = functools.partial(state.initial, settings.rule, learning_rate)
    return jax.vmap(begin_one)(theta, held, skipped)


@_jit_keeping_few(static=2)
def advance(
    mesh: devices.Mesh,
    settings: Settings,
    operands: Operands,
    lambda_p: Float[Array, "ascents"],
    ascents: Ascent,
) -> Advanced:
    """The ascents after up to `MOST_STEPS_PER_CALL` more steps. Each device takes a share."""
    advance_share = functools.partial(_advance_share, settings)
    return devices.on_each(mesh, advance_share, shared=(operands,), split=(lambda_p, ascents))


class _Loop(NamedTuple):
    steps: Int[Array, ""]  # in this call
    so_far: Advanced


def _advance_share(
    settings: Settings, operands: Operands, lambda_p: Float[Array, "ascents"], ascents: Ascent
) -> Advanced:
    """`advance`, on one device. It returns early once none of its ascents is active."""

    def is_active(so_far: Advanced) -> Bool[EitherArray, "ascents"]:
        has_steps_left = so_far.ascents.steps < operands.step_limit
        return has_steps_left & ~so_far.ascents.converged & ~so_far.is_hard

    def goes_on(loop: _Loop) -> Bool[Array, ""]:
        return (loop.steps < MOST_STEPS_PER_CALL) & is_active(loop.so_far).any()

    def step(loop: _Loop) -> _Loop:
        ascents, best_scores, is_hard = loop.so_far
        active = is_active(loop.so_far)
        ascents = relaxation_step(settings, operands, lambda_p, ascents, active)
        from_this_step = jnp.arange(MOST_STEPS_PER_CALL) >= loop.steps
        best_scores = jnp.where(from_this_step, ascents.best_score[:, None], best_scores)
        if placement.is_on_card():
            value, slope = ascents.previous.plane
            is_hard |= active & jnp.isnan(value + slope.sum(axis=1))
        return _Loop(loop.steps + 1, Advanced(ascents, best_scores, is_hard))

    best_scores = jnp.repeat(ascents.best_score[:, None], MOST_STEPS_PER_CALL, axis=1)
    start = Advanced(ascents, best_scores, is_hard=jnp.zeros_like(ascents.converged))
    with jax.named_scope("each_step"):
        return lax.while_loop(goes_on, step, _Loop(jnp.int32(0), start)).so_far
