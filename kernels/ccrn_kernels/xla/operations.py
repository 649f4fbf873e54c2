"""Each operation and its derivatives of any order, a tile of chains at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ccrn_kernels.band import width
from ccrn_kernels.operation import Derivative, Operation
from ccrn_kernels.two_mode_chain import Equation
from ccrn_kernels.xla import long_run, smallest_root, tiles
from ccrn_kernels.xla.long_run import Chain

# From the operands of some chains to their results, and what says whether to trust those.
Formula = Callable[..., tuple[list[Array], Any]]

# Each order of an anchored derivative multiplies rounding errors by the time to reach the anchor.
_MOST_GROWTH = 1e6


@functools.partial(jax.jit, static_argnames=("operation", "chains", "cpu"))
def call(operation: Operation, chains: int, active: Array, *operands: Array, cpu: bool) -> list:
    """Operands are as in `native`."""
    active = jnp.repeat(active, chains // len(active))
    size = tiles.size(chains, operation.offsets, cpu)
    if operation.name == "smallest_root":
        return _smallest_root(operation, active, size, *operands)
    results = [jnp.zeros((chains, *own)) for own in operation.results]
    return tiles.update(functools.partial(_checked, operation), active, operands, results, size)


def _checked(operation: Operation, *operands: Array) -> list[Array]:
    """The results of the quick way, and of the exact one wherever those cannot be trusted."""
    if operation.derivatives:
        results, time = _derived(operation, functools.partial(_anchored, operation))(*operands)
        trusted, exact = time ** len(operation.derivatives) <= _MOST_GROWTH, _exact_derivative
    else:
        (results, trusted), exact = _restarted(operation, *operands), _exact
    return tiles.update_few(functools.partial(exact, operation), ~trusted, operands, results)


def _derived(operation: Operation, formula: Formula) -> Formula:
    return functools.reduce(_derived_once, operation.derivatives, formula)


def _derived_once(formula: Formula, derivative: Derivative) -> Formula:
    def derived(*operands: Array) -> tuple[list[Array], Any]:
        chains = max(map(len, operands))
        full = [jnp.broadcast_to(x, (chains, *x.shape[1:])) for x in operands]
        varied, linear = [full[k] for k in derivative.varied], full[derivative.fixed :]

        def function(*values: Array) -> tuple[list[Array], Any]:
            replaced = dict(zip(derivative.varied, values, strict=True))
            return formula(*(replaced.get(k, operands[k]) for k in range(derivative.fixed)))

        if derivative.reverse:
            _, pull_back, verdict = jax.vjp(function, *varied, has_aux=True)
            return list(pull_back(linear)), verdict
        return jax.jvp(function, varied, linear, has_aux=True)[1:]

    return derived


def _restarted(operation: Operation, *operands: Array) -> tuple[list[Array], Array]:
    chain, rewards = _chain(operation, *operands)
    if rewards is None:
        pi, harmless = long_run.restarted_distribution(chain)
        return [pi.T], harmless
    means, log_z, harmless = long_run.restarted_averages(chain, rewards)
    return [*means, log_z][: len(operation.results)], harmless


def _exact(operation: Operation, *operands: Array) -> list[Array]:
    chain, rewards = _chain(operation, *operands)
    if rewards is None:
        return [long_run.exact_distribution(chain).T]
    means, log_z = long_run.exact_averages(chain, rewards)
    return [*means, log_z][: len(operation.results)]


def _anchored(operation: Operation, *operands: Array) -> tuple[list[Array], Array]:
    chain, rewards = _chain(operation, *operands)
    pi, time = long_run.anchored(chain)
    return _results(pi, rewards), time


def _exact_derivative(operation: Operation, *operands: Array) -> list[Array]:
    """It cancels least about the mode, which a first pass finds. The loop compiles both as one."""

    def formula(anchor: Array, *operands: Array) -> tuple[list[Array], Array]:
        chain, rewards = _chain(operation, *operands)
        pi = long_run.exact_anchored(chain, anchor)
        return _results(pi, rewards), long_run.mode(pi)

    def again(_: Array, last: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        return _derived(operation, functools.partial(formula, last[1]))(*operands)

    chains = max(map(len, operands))
    nothing = [jnp.zeros((chains, *own)) for own in operation.results]
    return lax.fori_loop(0, 2, again, (nothing, jnp.zeros((operation.states, chains), bool)))[0]


def _results(pi: Array, rewards: Array | None) -> list[Array]:
    return [pi.T] if rewards is None else list((pi[:, None] * rewards).sum(0))


def _chain(operation: Operation, *operands: Array) -> tuple[Chain, Array | None]:
    """The chain and any rewards, with the states first and the chains last."""
    if operation.name == "distribution":
        return Chain.scaled(operands[0].T, operation.offsets), None
    chains = max(map(len, operands))
    table = jnp.moveaxis(operands[0], 0, -1)
    yes, weights = (
        jnp.stack([jnp.broadcast_to(x, (chains, *x.shape[1:])).T for x in pair], -2)
        for pair in (operands[1:3], operands[3:])
    )
    no, mode = 1 - yes, (np.arange(len(operation.offsets)) >= operation.split).astype(int)
    rates = yes[:, mode] * table[:, :-2, 0] + no[:, mode] * table[:, :-2, 1]
    rewards = yes * table[:, -2:, 0] + no * table[:, -2:, 1]
    spoilt = jnp.where(yes * no < 0, jnp.nan, 1.0)
    return Chain(rates, weights[mode], operation.offsets), rewards * spoilt


def _smallest_root(operation: Operation, active: Array, size: int, *operands: Array) -> list[Array]:
    """Each round packs the chains that are still walking into as few tiles as they need."""
    states, chains = operation.states, len(active)
    averages = dataclasses.replace(operation, name="averages", results=((),) * 3)
    equation = Equation(*(jnp.repeat(x, chains // len(x)) for x in operands[3:]))
    reward, yes = (jnp.repeat(x, chains // len(x), 0) for x in (operands[0][:, :, -2], operands[1]))
    most_reward = (yes * reward[..., 0] + (1 - yes) * reward[..., 1]).max(1)
    leaves, tree = jax.tree.flatten(smallest_root.begin(equation, most_reward, states))

    def advance(walks: Array, equation: Equation, *chain: Array) -> tuple[Array, Array]:
        solve = functools.partial(_checked, averages, *chain)
        walk = smallest_root.advance(
            equation, jax.tree.unflatten(tree, walks.T), solve, states, width(operation.offsets)
        )
        return jnp.stack(jax.tree.leaves(walk), 1), smallest_root.going(equation, walk)

    def one_round(state: tuple) -> tuple:
        walks, going, count = state
        inputs = walks, equation, *operands[:3]
        return *tiles.update(advance, going, inputs, (walks, going), size), count + 1

    walks, going, _ = lax.while_loop(
        lambda state: state[1].any() & (state[2] < smallest_root.MOST_ROUNDS),
        one_round,
        (jnp.stack(leaves, 1), active, 0),
    )
    walk = jax.tree.unflatten(tree, walks.T)
    found = smallest_root.found(equation, walk) | going
    spoilt = going | jnp.isnan(walk.reached.first)
    numbers = (jnp.where(spoilt, jnp.nan, x) for x in walk.reached[:3])
    return [jnp.where(active, x, 0.0) for x in (*numbers, found)]
