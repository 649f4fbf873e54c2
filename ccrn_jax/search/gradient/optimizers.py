"""From what a user gives as an optimiser to one `Rule`, which calls them all in the same way.

Optax's optimisers differ in the extra arguments that they need, and in how they hold parameters.
They all minimise, so the loss here is the negative of what the ascent raises.
"""

from __future__ import annotations

import dataclasses
import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Float

from ccrn_jax import checks
from ccrn_jax.search.gradient import box
from ccrn_jax.search.gradient.box import Theta
from ccrn_jax.search.gradient.tangent_planes import Scalar
from ccrn_kernels.execution.arrays import xp
from ccrn_kernels.execution.precision import float64

LearningRate: TypeAlias = float | Scalar
# A transformation, or a function from the learning rate to one.
Optimizer: TypeAlias = optax.GradientTransformation | Callable[..., optax.GradientTransformation]
Loss: TypeAlias = Callable[[Theta], Scalar]

DEFAULT_LEARNING_RATE = 0.1

# Optax has no way to ask which extra arguments an update takes, and some refuse the rest. So these
# sets are tried in turn.
_EXTRA_ARGUMENTS = (
    ("value", "grad", "value_fn", "obj_fn", "grad_fn"),
    ("value", "grad", "value_fn"),
    ("grad_fn",),
    ("obj_fn",),
    (),
)

_RPROP_GROWTH = 1.3
_RPROP_SHRINKAGE = 0.4
_RPROP_LEAST_STEP = 1e-13
_RPROP_LARGEST_STEP = 0.5


class _RpropState(NamedTuple):
    step_size: Float[Array, "parameters"]
    last_sign: Float[Array, "parameters"]  # of the gradient, or 0 just after it has changed


def rprop(first_step: LearningRate) -> optax.GradientTransformation:
    """The default optimiser: each parameter has a step, which grows until its gradient turns.

    A state's gradient scales with its probability, over hundreds of orders of magnitude, so only
    the signs compare. `optax.rprop` applies each step one update late, and overshoots for it.
    """

    def init(params: Theta) -> _RpropState:
        return _RpropState(xp.full_like(params, first_step), last_sign=xp.zeros_like(params))

    def update(
        grads: Theta, state: _RpropState, params: Theta | None = None
    ) -> tuple[Theta, _RpropState]:
        sign = xp.sign(grads)
        kept_sign = sign * state.last_sign > 0
        changed_sign = sign * state.last_sign < 0
        factor = xp.select([kept_sign, changed_sign], [_RPROP_GROWTH, _RPROP_SHRINKAGE], 1.0)
        step_size = xp.clip(state.step_size * factor, _RPROP_LEAST_STEP, _RPROP_LARGEST_STEP)
        return -step_size * sign, _RpropState(step_size, xp.where(changed_sign, 0.0, sign))

    return optax.GradientTransformation(init, update)


class RuleState(NamedTuple):
    """What a rule carries from one step to the next."""

    own: optax.OptState  # the transformation's, with each random key as numbers, for NumPy to hold
    slow_theta: Theta | None  # the second set of parameters that `optax.lookahead` keeps


@dataclasses.dataclass(frozen=True)
class Rule:
    """An optimiser, and the way to call it. A program is compiled for each rule."""

    optimizer: Optimizer
    extra_arguments: tuple[str, ...] = ()  # the names of those that its update takes
    looks_ahead: bool = False  # whether it takes `optax.LookaheadParams`

    def init(self, learning_rate: LearningRate, theta: Theta) -> RuleState:
        """The state before the first step from θ."""
        slow_theta = theta if self.looks_ahead else None
        own = self._transformation(learning_rate).init(self._params(theta, slow_theta))
        own = jax.tree.map(_as_numbers, own)
        # A weakly typed leaf would change its type in the first step, and so compile again.
        return jax.tree.map(_strongly_typed, RuleState(own, slow_theta))

    def update(
        self,
        learning_rate: LearningRate,
        theta: Theta,
        state: RuleState,
        value: Scalar,
        grad: Theta,
        loss: Loss,
    ) -> tuple[Theta, RuleState]:
        """What to add to θ, which is finite but may lead out of the box, and the next state.

        `value` and `grad` are those of the loss at θ. `loss` itself is for optimisers that look at
        other points, as a line search does.
        """
        available = {
            "value": value,
            "grad": grad,
            "value_fn": loss,
            "obj_fn": loss,
            "grad_fn": lambda theta, *_: jax.grad(loss)(theta),
        }
        extras = {name: available[name] for name in self.extra_arguments}
        params = self._params(theta, state.slow_theta)
        transformation = self._transformation(learning_rate)
        own = jax.tree.map(_typed_like, state.own, transformation.init(params))
        update, own = transformation.update(grad, own, params, **extras)
        own = jax.tree.map(_as_numbers, own)
        if state.slow_theta is None:
            return jnp.nan_to_num(update), RuleState(own, slow_theta=None)
        slow_theta = box.project(state.slow_theta + jnp.nan_to_num(update.slow))
        return jnp.nan_to_num(update.fast), RuleState(own, slow_theta)

    def step(
        self,
        learning_rate: LearningRate,
        theta: Theta,
        state: RuleState,
        value: Scalar,
        grad: Theta,
        loss: Loss,
    ) -> tuple[Theta, RuleState]:
        """The next point of the box and the next state, to try the rule on a loss of one's own."""
        update, state = self.update(learning_rate, theta, state, value, grad, loss)
        return box.project(theta + update), state

    def _transformation(self, learning_rate: LearningRate) -> optax.GradientTransformation:
        if is_transformation(self.optimizer):
            return self.optimizer
        return self.optimizer(learning_rate)

    def _params(self, theta: Theta, slow_theta: Theta | None) -> optax.Params:
        return optax.LookaheadParams(theta, slow_theta) if self.looks_ahead else theta


def is_transformation(value: object) -> TypeGuard[optax.GradientTransformation]:
    """Whether it has the two functions of an optax transformation, whatever its class."""
    return all(callable(getattr(value, name, None)) for name in ("init", "update"))


def rule(optimizer: Optimizer | None) -> Rule:
    """The first way to call the optimiser that works on a trial problem, or Rprop for None.

    Raises:
        ValueError: if there is none.
    """
    if optimizer is None:
        return Rule(rprop)
    failures = []
    for looks_ahead, extra_arguments in itertools.product((False, True), _EXTRA_ARGUMENTS):
        candidate = Rule(optimizer, extra_arguments, looks_ahead)
        try:
            with float64(), warnings.catch_warnings(action="ignore"):
                _try(candidate)
        except Exception as error:  # the user's code may raise anything
            failures.append(error)
        else:
            return candidate

    # A refused keyword shows only that a guess was wrong, so another failure tells more.
    telling = [error for error in failures if "unexpected keyword" not in str(error)]
    failure = (telling or failures)[0]
    reason = f"{type(failure).__name__}: {failure}".splitlines()[0]
    problem = f"cannot take a compiled step on one vector of parameters ({reason})"
    raise checks.BadValue("optimizer", problem) from failure


def _try(rule: Rule) -> None:
    """Traces one step on the loss θ · θ, with no compilation, and raises whatever that raises."""

    def one_step(learning_rate: Scalar, theta: Theta) -> None:
        state = rule.init(learning_rate, theta)
        after = rule.step(
            learning_rate, theta, state, value=theta @ theta, grad=2 * theta, loss=lambda x: x @ x
        )
        if jax.tree.map(jnp.shape, after) != jax.tree.map(jnp.shape, (theta, state)):
            raise TypeError("its state or the parameters change shape")

    hash(rule)  # compiled programs are looked up by their rule
    jax.eval_shape(one_step, jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((3,), float))


def _is_random_key(leaf: Array | float) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)


def _as_numbers(leaf: Array) -> Array:
    return jax.random.key_data(leaf) if _is_random_key(leaf) else leaf


def _typed_like(leaf: Array, original: Array) -> Array:
    """Undoes `_as_numbers`, given the same leaf of an initial state."""
    if not _is_random_key(original):
        return leaf
    return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(original))


def _strongly_typed(leaf: Array | float) -> Array:
    return jnp.asarray(leaf, jax.typeof(leaf).dtype)
