"""Each operation and its derivatives of any order, a tile of chains at a time."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ccrn_kernels.operation import Derivative, Operation
from ccrn_kernels.two_mode_chain import Equation
from ccrn_kernels.xla import forms, long_run, smallest_root, tiles
from ccrn_kernels.xla.chains import Chain, Stored, TwoMode
from ccrn_kernels.xla.forms import Form
from ccrn_kernels.xla.queue.cycles import Cycles

# From the operands of some chains to their results, and what says whether to trust those.
Formula = Callable[..., tuple[list[Array], Any]]

# Each order of an anchored derivative multiplies rounding errors by the time to reach the anchor.
_MOST_GROWTH = 1e6
_LONGEST_TIME = 1e150  # and the restart is harmless to a value if that time is below this


@functools.partial(jax.jit, static_argnames=("operation", "chains", "gpu"))
def call(operation: Operation, chains: int, active: Array, *operands: Array, gpu: bool) -> list:
    """Operands are as in `native`."""
    active = jnp.repeat(active, chains // len(active))
    form = forms.choose(operation, gpu)
    searching = operation.name == "smallest_root"
    size = tiles.size(chains, operation.eliminated, gpu, searching)
    if searching:
        return _smallest_root(operation, form, active, size, *operands)
    results = _checked(operation, form, active, size, *operands)
    return [jnp.where(active, x.T, 0.0).T for x in results]


def _checked(
    operation: Operation, form: Form, wanted: Array, size: int, *operands: Array
) -> list[Array]:
    """The results of the quick way, and of the exact one wherever those cannot be trusted."""
    anchored = operation.derivatives or operation.queue
    quick = functools.partial(_anchored if anchored else _restarted, operation)
    results, trusted = tiles.over_all(functools.partial(quick, form), len(wanted), operands, size)
    results, trusted = lax.optimization_barrier((results, trusted))  # keeps a solve in one kernel
    if operation.quick:
        return [jnp.where(trusted, x.T, jnp.nan).T for x in results]
    exact = functools.partial(_exact_anchored if anchored else _exact, operation)
    return tiles.update_few(exact, wanted & ~trusted, operands, results, size)


def _chain_of(operation: Operation, *operands: Array, exact: bool = False) -> Chain:
    if operation.queue:
        return Cycles.of(operation, *operands, exact=exact)
    if operation.name == "distribution":
        return Stored.of(operation.pattern, *operands)
    rows = operation.pattern.offsets, operation.split
    return TwoMode(operation.eliminated, *rows, operands[0], operands[1:3], operands[3:])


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


def _restarted(operation: Operation, form: Form, *operands: Array) -> tuple[list[Array], Array]:
    chain = _chain_of(operation, *operands)
    if operation.name == "distribution":
        pi, harmless = long_run.restarted_distribution(chain, form)
        return [pi.T], harmless
    means, log_z, harmless = long_run.restarted_averages(chain, form)
    return [*means, log_z][: len(operation.results)], harmless


def _exact(operation: Operation, *operands: Array) -> list[Array]:
    chain = _chain_of(operation, *operands)
    if operation.name == "distribution":
        return [long_run.exact_distribution(chain).T]
    means, log_z = long_run.exact_averages(chain)
    return [*means, log_z][: len(operation.results)]


def _anchored(operation: Operation, form: Form, *operands: Array) -> tuple[list[Array], Array]:
    def formula(*operands: Array) -> tuple[list[Array], Array]:
        chain = _chain_of(operation, *operands)
        pi, time = long_run.anchored(chain, form)
        return chain.results(pi), time

    results, time = _derived(operation, formula)(*operands)
    return results, (time <= _LONGEST_TIME) & (time ** len(operation.derivatives) <= _MOST_GROWTH)


def _exact_anchored(operation: Operation, *operands: Array) -> list[Array]:
    """It cancels least about the mode, which a first pass finds. The loop compiles both as one."""

    def formula(anchor: Array, *operands: Array) -> tuple[list[Array], Array]:
        chain = _chain_of(operation, *operands, exact=True)
        pi = long_run.exact_anchored(chain, anchor)
        return chain.results(pi), long_run.mode(pi)

    def again(_: Array, last: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        return _derived(operation, functools.partial(formula, last[1]))(*operands)

    chains = max(map(len, operands))
    nothing = [jnp.zeros((chains, *own)) for own in operation.results]
    return lax.fori_loop(
        0,
        1 + bool(operation.derivatives),
        again,
        (nothing, jnp.zeros((operation.states, chains), bool)),
    )[0]


def _smallest_root(
    operation: Operation, form: Form, active: Array, size: int, *operands: Array
) -> list[Array]:
    """Each round packs the chains that are still walking into as few tiles as they need."""
    states, chains = operation.states, len(active)
    averages = dataclasses.replace(operation, name="averages", results=((),) * 3)
    equation = Equation(*(jnp.repeat(x, chains // len(x)) for x in operands[3:]))
    reward, yes = (jnp.repeat(x, chains // len(x), 0) for x in (operands[0][:, :, -2], operands[1]))
    most_reward = (yes * reward[..., 0] + (1 - yes) * reward[..., 1]).max(1)
    leaves, tree = jax.tree.flatten(smallest_root.begin(equation, most_reward, states))

    def advance(wanted: Array, old: tuple, equation: Equation, *chain: Array) -> tuple:
        solve = functools.partial(_checked, averages, form, wanted, size, *chain)
        walk = smallest_root.advance(
            equation,
            jax.tree.unflatten(tree, old[0].T),
            solve,
            states,
            max(operation.pattern.reach),
        )
        return jnp.stack(jax.tree.leaves(walk), 1), smallest_root.going(equation, walk)

    def one_round(state: tuple) -> tuple:
        walks, going, count = state
        inputs = equation, *operands[:3]
        return *tiles.update(advance, going, inputs, (walks, going), size), count + 1

    with jax.named_scope("each_round"):
        walks, going, _ = lax.while_loop(
            lambda state: state[1].any() & (state[2] < smallest_root.MOST_ROUNDS),
            one_round,
            (jnp.stack(leaves, 1), active, 0),
        )
    walk = jax.tree.unflatten(tree, walks.T)
    spoilt = going | jnp.isnan(walk.reached.first + walk.noise)
    found = smallest_root.found(equation, walk) | spoilt
    numbers = (jnp.where(spoilt, jnp.nan, x) for x in walk.reached[:3])
    return [jnp.where(active, x, 0.0) for x in (*numbers, found)]
