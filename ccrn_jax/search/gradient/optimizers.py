"""From what a user gives as an optimiser to one rule that a climb can follow."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from ccrn_jax import checks
from ccrn_kernels.execution.precision import float64

FIRST_STEP = 0.1
# Optax has no way to ask which extra arguments an update takes, and some refuse the rest.
_OFFERS = (
    ("value", "grad", "value_fn", "obj_fn", "grad_fn"),
    ("value", "grad", "value_fn"),
    ("grad_fn",),
    ("obj_fn",),
    (),
)


def sign_descent(first: Any, grow: float = 1.3, shrink: float = 0.4) -> Any:
    """Rprop: each parameter has a step, which grows until its gradient changes sign.

    A state's gradient scales with its probability, over hundreds of orders of magnitude, so only
    the signs compare. `optax.rprop` applies each step one update late, and overshoots for it.
    """

    def init(params: Array) -> tuple[Array, Array]:
        return jnp.full_like(params, first), jnp.zeros_like(params)

    def update(grads: Array, state: tuple[Array, Array], params: Any = None) -> tuple:
        size, last = state
        sign = jnp.sign(grads)
        factor = jnp.select([sign * last > 0, sign * last < 0], [grow, shrink], 1.0)
        size = jnp.clip(size * factor, 1e-13, 0.5)
        return -size * sign, (size, jnp.where(sign * last < 0, 0.0, sign))

    return optax.GradientTransformation(init, update)


@dataclasses.dataclass(frozen=True)
class Rule:
    """A program is compiled for each rule, and takes the rate as data."""

    optimizer: Any  # a transformation, or a function from the rate to one
    extras: tuple[str, ...] = ()
    looks_ahead: bool = False  # it has slow parameters too, which are kept beside its state

    def init(self, rate: Array, theta: Array) -> Any:
        slow = theta if self.looks_ahead else None
        state = self._at(rate).init(self._params(theta, slow)), slow
        return jax.tree.map(lambda x: jnp.asarray(x, jax.typeof(x).dtype), state)  # none weak

    def step(
        self, rate: Array, theta: Array, state: Any, value: Array, grad: Array, loss: Callable
    ) -> tuple[Array, Any]:
        """The next point of the box, and the next state."""
        offered = {"value": value, "grad": grad, "value_fn": loss, "obj_fn": loss}
        offered["grad_fn"] = lambda theta, *_: jax.grad(loss)(theta)
        extras, (own, slow) = {name: offered[name] for name in self.extras}, state
        update, own = self._at(rate).update(grad, own, self._params(theta, slow), **extras)
        if self.looks_ahead:
            return _moved(theta, update.fast), (own, _moved(slow, update.slow))
        return _moved(theta, update), (own, None)

    def _at(self, rate: Array) -> Any:
        return self.optimizer if is_transformation(self.optimizer) else self.optimizer(rate)

    def _params(self, theta: Array, slow: Any) -> Any:
        return optax.LookaheadParams(theta, slow) if self.looks_ahead else theta


def is_transformation(value: Any) -> bool:
    return all(callable(getattr(value, name, None)) for name in ("init", "update"))


def rule(optimizer: Any) -> Rule:
    """The first way to call it that works on a trial problem, which is traced and not compiled."""
    if optimizer is None:
        return Rule(sign_descent)
    failures = []
    for each in (Rule(optimizer, extras, ahead) for ahead in (False, True) for extras in _OFFERS):
        try:
            with float64(), warnings.catch_warnings(action="ignore"):
                _try(each)
        except Exception as error:  # the user's code may raise anything
            failures.append(error)
        else:
            return each
    failure = next(
        (each for each in failures if "unexpected keyword" not in str(each)), failures[0]
    )
    reason = f"{type(failure).__name__}: {failure}".splitlines()[0]
    problem = f"cannot take a compiled step on one vector of parameters ({reason})"
    raise checks.BadValue("optimizer", problem) from failure


def _try(rule: Rule) -> None:
    def one_step(rate: Array, theta: Array) -> None:
        state = rule.init(rate, theta)
        after = rule.step(rate, theta, state, theta @ theta, 2 * theta, lambda x: x @ x)
        if jax.tree.map(jnp.shape, after) != jax.tree.map(jnp.shape, (theta, state)):
            raise TypeError("its state or the parameters change shape")

    hash(rule)
    jax.eval_shape(one_step, *(jax.ShapeDtypeStruct(shape, float) for shape in ((), (3,))))


def _moved(theta: Array, update: Array) -> Array:
    return jnp.clip(theta + jnp.nan_to_num(update), 0, 1)
