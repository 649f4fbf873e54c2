"""The compiled step of a gradient search: projected ascent from each start at each load."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ccrn_jax.analysis.interface import Model
from ccrn_jax.model import families
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy
from ccrn_jax.runtime import devices
from ccrn_jax.search.gradient.optimizers import Rule
from ccrn_jax.search.gradient.tangent_planes import Plane, highest, highest_under_both, lagrangian

BLOCK = 10  # the most steps between returns to the host
# Gradients are taken this far inside the box, so that a 0 or a 1 cuts no state off from them.
_MARGIN = 1e-10
MOST_KEPT = 4  # of the settings whose programs stay in memory


class Settings(NamedTuple):
    family: str
    rule: Rule


class Climb(NamedTuple):
    """One start at one load. A score is the merit, or below -1 while a constraint is broken."""

    theta: Array
    held: Array  # the parameter that stays as it is, or -1
    optimizer: Any
    best: Array
    best_score: Array
    last: Array  # the previous theta, its score and its plane
    last_score: Array
    last_plane: Plane
    last_climbing: Array
    steps: Array
    converged: Array


def softened(theta: Any) -> Any:
    return _MARGIN + (1 - 2 * _MARGIN) * theta


def _jit(static: int) -> Callable[[Callable], Callable]:
    """With so many static arguments first. JAX itself would keep a program for every optimiser."""

    def decorate(function: Callable) -> Callable:
        @functools.lru_cache(MOST_KEPT)
        def program(*fixed: Any) -> Callable:
            return jax.jit(functools.partial(function, *fixed))

        return lambda *given: program(*given[:static])(*given[static:])

    return decorate


@_jit(static=1)
def begin(settings: Settings, rate: Array, thetas: Array, held: Array, idle: Array) -> Climb:
    def one(theta: Array, held: Array, idle: Array) -> Climb:
        none, no = jnp.float64(-1e30), jnp.array(False)
        state, plane = settings.rule.init(rate, theta), Plane(none, 0 * theta)
        return Climb(theta, held, state, theta, none, theta, none, plane, no, jnp.int32(0), idle)

    return jax.vmap(one)(thetas, held, idle)


@_jit(static=2)
def advance(
    mesh: devices.Mesh, settings: Settings, shared: tuple, lambda_p: Array, climbs: Climb
) -> tuple[Climb, Array]:
    """Up to BLOCK more steps, and the best score after each, (climbs, BLOCK).

    `shared` is the network, the model, the rate, the tolerance and the most steps of a climb.
    """

    def block(shared: tuple, lambda_p: Array, climbs: Climb) -> tuple[Climb, Array]:
        net, model, rate, tolerance, most = shared

        def going(climbs: Climb) -> Array:
            return ~climbs.converged & (climbs.steps < most)

        def step(state: tuple[Array, Climb, Array]) -> tuple[Array, Climb, Array]:
            count, climbs, scores = state
            each = jax.vmap(functools.partial(_step, settings, net, model, rate, tolerance))
            climbs = each(lambda_p, climbs, going(climbs))
            scores = jnp.where(jnp.arange(BLOCK) >= count, climbs.best_score[:, None], scores)
            return count + 1, climbs, scores

        start = jnp.int32(0), climbs, jnp.repeat(climbs.best_score[:, None], BLOCK, 1)
        return lax.while_loop(lambda s: (s[0] < BLOCK) & going(s[1]).any(), step, start)[1:]

    return devices.on_each(mesh, block, shared=(shared,), split=(lambda_p, climbs))


def _step(
    settings: Settings,
    net: Network,
    model: Model,
    rate: Array,
    tolerance: Array,
    lambda_p: Array,
    climb: Climb,
    active: Array,
) -> Climb:
    theta = climb.theta

    def merit(theta: Array) -> tuple[Array, Array | None]:
        theta = jnp.where(jnp.arange(len(theta)) == climb.held, climb.theta, theta)
        policy: Policy = families.sharing(net, settings.family).policy(softened(theta))
        value, excess = model.merit(net, policy, lambda_p, active)
        return value, excess

    (score, excess), (slope, excess_slope) = _with_gradients(merit, theta)
    plane, climbing = Plane(score, slope), score <= -1
    if excess is not None:
        hopeless = highest(theta, Plane(-excess, -excess_slope)) < 0
        priced = lagrangian(theta, plane, Plane(excess, excess_slope))
        score, climbing = jnp.where(excess > 0, -1 - excess, score), climbing | hopeless
        plane = _select(hopeless, Plane(score, -excess_slope), priced)

    # Converged: to first order, no point of the box is better than this one or the last. The last
    # plane counts for less the more it misses this point, as in a bundle method.
    comparable = (climbing == climb.last_climbing) & (climb.steps > 0)
    miss = climb.last_plane.value + climb.last_plane.slope @ (theta - climb.last) - plane.value
    other = _select(comparable, Plane(plane.value + jnp.abs(miss), climb.last_plane.slope), plane)
    reached = jnp.where(comparable, jnp.maximum(score, climb.last_score), score)
    converged = jnp.abs(highest_under_both(theta, plane, other) - reached) <= tolerance

    def loss(theta: Array) -> Array:  # for optimisers that look at other points
        return -merit(jnp.clip(theta, 0, 1))[0]

    moved, state = settings.rule.step(
        rate, theta, climb.optimizer, -plane.value, -plane.slope, loss
    )
    best, best_score = _select(
        score >= climb.best_score, (theta, score), (climb.best, climb.best_score)
    )
    new = Climb(
        moved,
        climb.held,
        state,
        best,
        best_score,
        theta,
        jnp.where(converged, reached, score),
        plane,
        climbing,
        climb.steps + 1,
        converged,
    )
    return _select(active, new, climb)


def _with_gradients(function: Any, theta: Array) -> tuple[Any, Any]:
    values, pull_back = jax.vjp(function, theta)
    one, zero = jnp.ones(()), jnp.zeros(())
    if values[1] is None:
        return values, (*pull_back((one, None)), None)
    slopes = jax.vmap(pull_back)((jnp.stack([one, zero]), jnp.stack([zero, one])))[0]
    return values, tuple(slopes)


def _select(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.asarray(jnp.where(condition, x, y), y.dtype), yes, no)
