"""Solves a batch of chains the quick way, and again the exact way where that cannot be trusted.

`long_run` has both ways, and each in two kinds. The *restarted* kind gives the values of a finite
chain. The *anchored* kind gives derivatives, and everything about a queue.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from ccrn_kernels.operations import Operation
from ccrn_kernels.xla import long_run, tiles
from ccrn_kernels.xla.chains import Chain, Stored, TwoMode
from ccrn_kernels.xla.derivatives import differentiated
from ccrn_kernels.xla.forms import Form
from ccrn_kernels.xla.queue.cycles import Cycles
from ccrn_kernels.xla.shapes import ChainMask, Operand, PerChain, Results, StateMask

# Limits on the mean time to reach the anchor. Below the first, the restart is harmless to a value.
_LONGEST_TIME = 1e150
# Each order of a derivative multiplies rounding errors by that time. They may grow this much.
_MOST_ERROR_GROWTH = 1e6


def solve(
    operation: Operation, form: Form, tile_size: int, wanted: ChainMask, operands: Sequence[Operand]
) -> Results:
    """Returns the operation's results, which can be trusted for each wanted chain.

    If `operation.quick` is set the exact way is left out, and a chain that needs it gets NaN.
    """
    if operation.derivatives or operation.queue:
        quick_way = functools.partial(_quick_anchored, operation, form)
        exact_way = functools.partial(_exact_anchored, operation)
    else:
        quick_way = functools.partial(_quick_restarted, operation, form)
        exact_way = functools.partial(_exact_restarted, operation)

    results, trusted = tiles.over_all(quick_way, len(wanted), operands, tile_size)
    # Without the barrier, XLA would split a solve among the kernels that use its results.
    results, trusted = lax.optimization_barrier((results, trusted))
    if operation.quick:
        return [tiles.where(trusted, result, jnp.nan) for result in results]
    return tiles.update_rare(exact_way, wanted & ~trusted, operands, results, tile_size)


def _chain_of(operation: Operation, operands: Sequence[Operand], exact: bool = False) -> Chain:
    """Returns the chains that the operands describe. Only a queue's depend on `exact`."""
    if operation.queue:
        return Cycles.of(operation, operands, exact)
    if operation.name == "distribution":
        (diagonals,) = operands
        return Stored.of(operation.pattern, diagonals)
    table, first_choices, second_choices, first_weight, second_weight = operands
    return TwoMode(
        pattern=operation.eliminated,
        row_offsets=operation.pattern.offsets,
        split=operation.first_mode_moves,
        table=table,
        choices=(first_choices, second_choices),
        weights=(first_weight, second_weight),
    )


def _quick_restarted(
    operation: Operation, form: Form, *operands: Operand
) -> tuple[Results, ChainMask]:
    """Returns the results of a tile, and which chains' can be trusted."""
    chain = _chain_of(operation, operands)
    if operation.name == "distribution":
        pi, trusted = long_run.restarted_distribution(chain, form)
        return [pi.T], trusted
    averages, trusted = long_run.restarted_averages(chain, form)
    return _results_of_averages(operation, averages), trusted


def _exact_restarted(operation: Operation, *operands: Operand) -> Results:
    chain = _chain_of(operation, operands)
    if operation.name == "distribution":
        return [long_run.exact_distribution(chain).T]
    return _results_of_averages(operation, long_run.exact_averages(chain))


def _results_of_averages(operation: Operation, averages: long_run.Averages) -> Results:
    """Returns the two mean rewards, and then log Z if the operation has a third result."""
    return [*averages.mean_rewards, averages.log_z][: len(operation.results)]


def _quick_anchored(
    operation: Operation, form: Form, *operands: Operand
) -> tuple[Results, ChainMask]:
    """Returns the results of a tile, and which chains' can be trusted."""

    def formula(*chain_operands: Operand) -> tuple[Results, PerChain]:
        chain = _chain_of(operation, chain_operands)
        pi, time_to_anchor = long_run.anchored(chain, form)
        return chain.results(pi), time_to_anchor

    results, time_to_anchor = differentiated(formula, operation.derivatives)(*operands)
    restart_is_harmless = time_to_anchor <= _LONGEST_TIME
    error_growth = time_to_anchor ** len(operation.derivatives)
    return results, restart_is_harmless & (error_growth <= _MOST_ERROR_GROWTH)


def _exact_anchored(operation: Operation, *operands: Operand) -> Results:
    """Returns the results of a tile.

    A derivative cancels least if the anchor is the most likely state. So it takes two passes, of
    which the first has no anchor and finds that state. They are a loop so as to compile only once.
    """

    def formula(anchor: StateMask, *chain_operands: Operand) -> tuple[Results, StateMask]:
        chain = _chain_of(operation, chain_operands, exact=True)
        pi = long_run.exact_anchored(chain, anchor)
        return chain.results(pi), long_run.is_most_likely(pi)

    def one_pass(_index: Array, previous: tuple[Results, StateMask]) -> tuple[Results, StateMask]:
        _, anchor = previous
        about_anchor = functools.partial(formula, anchor)
        return differentiated(about_anchor, operation.derivatives)(*operands)

    chains = max(len(operand) for operand in operands)
    no_results = [jnp.zeros((chains, *shape)) for shape in operation.results]
    no_anchor = jnp.zeros((operation.states, chains), bool)
    passes = 2 if operation.derivatives else 1
    results, _ = lax.fori_loop(0, passes, one_pass, (no_results, no_anchor))
    return results
