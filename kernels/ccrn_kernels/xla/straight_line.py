"""GTH elimination of a small chain with no loop, so that a GPU can keep it in registers.

The loops here run in Python while JAX traces. Every entry of the matrix is its own vector over the
chains, and those that are always 0 are left out. The states go in an order that fills in few more
entries, with state 0 last. `forms.Factors` says what is factorised, and what each method returns.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp

from ccrn_kernels.operations import Pattern
from ccrn_kernels.xla.chains import CarriedColumns, Chain
from ccrn_kernels.xla.shapes import PerChain, PerState

# A sparse row or column of the matrix: its entries, by the state at the other end of the move.
Links = dict[int, PerChain]

_CARRIED_COLUMNS = 3  # as counted in a plan: the leak and two rewards


class Plan(NamedTuple):
    """An order of elimination, which depends only on the pattern."""

    order: list[tuple[int, list[int]]]  # each state, with those that move to it when its turn comes
    multiply_adds: int


class Step(NamedTuple):
    """The elimination of one state."""

    state: int
    pivot: PerChain
    carried: list[PerChain]  # its entry in each carried column, with the leak first
    row: Links  # its moves to the states that are left, over the pivot
    column: Links  # their moves to it, over the pivot


class Factors(NamedTuple):
    steps: list[Step]

    @property
    def last(self) -> list[PerChain]:
        return self.steps[-1].carried

    @property
    def restarts(self) -> PerChain:
        leak_chances = (step.carried[0] * (1 / step.pivot) for step in self.steps[:-1])
        return _sum(leak_chances, start=jnp.zeros_like(self.last[0]))

    def log_z(self) -> PerChain:
        log_pivots = (jnp.log(step.pivot) for step in self.steps[:-1])
        return _sum(log_pivots, start=0 * self.last[0])

    def right(self, values: PerState) -> PerState:
        x = list(values)
        for step in self.steps:
            _pass_on(x, step, step.column)
        for step in reversed(self.steps):
            x[step.state] = _back_substituted(x, step, step.row)
        return jnp.stack(x)

    def left(self, values: PerState, carried: bool = False) -> PerState:
        y = list(values)
        if not carried:
            for step in self.steps:
                _pass_on(y, step, step.row)
        for step in reversed(self.steps):
            y[step.state] = _back_substituted(y, step, step.column)
        return jnp.stack(y)


def _pass_on(values: list[PerChain], step: Step, links: Links) -> None:
    """Adds the value of the step's state, times each link, to the state at that link's far end."""
    for other, link in links.items():
        values[other] += link * values[step.state]


def _back_substituted(values: list[PerChain], step: Step, links: Links) -> PerChain:
    """Returns the solution at the step's state, given `values` solved at all later steps."""
    from_others = (link * values[other] for other, link in links.items())
    return _sum(from_others, start=values[step.state] * (1 / step.pivot))


def factorise(chain: Chain, columns: CarriedColumns) -> Factors:
    """Eliminates every state in the order of `plan`, and takes the carried columns along."""
    states, chains = chain.shape
    rows: list[Links] = [{} for _ in range(states)]
    for source, diagonal, target in chain.pattern.moves(states):
        rows[source][target] = chain.move(source, diagonal)
    carried = [[jnp.broadcast_to(x, chains) for x in columns(state)] for state in range(states)]

    steps = []
    for state, sources in plan(chain.pattern, states).order:
        leak = carried[state][0]
        pivot = _sum(rows[state].values(), start=leak)
        reciprocal = 1 / pivot
        column = {source: rows[source].pop(state) * reciprocal for source in sources}
        for source, multiplier in column.items():
            _add_row(rows[source], multiplier, rows[state], except_to=source)
            pairs = zip(carried[source], carried[state], strict=True)
            carried[source] = [own + multiplier * passed for own, passed in pairs]
        row = {target: move * reciprocal for target, move in rows[state].items()}
        steps.append(Step(state, pivot, carried[state], row, column))
    return Factors(steps)


def _add_row(row: Links, multiplier: PerChain, pivot_row: Links, except_to: int) -> None:
    """Adds a multiple of the pivot's row to `row`. GTH has no use for a state's move to itself."""
    for target, move in pivot_row.items():
        if target == except_to:
            continue
        if target in row:
            row[target] = row[target] + multiplier * move
        else:
            row[target] = multiplier * move


@functools.cache
def plan(pattern: Pattern, states: int) -> Plan:
    """Returns an order by Markowitz's rule: next is the state with the fewest moves in × out."""
    # For each state that is left, those that it moves to.
    targets: dict[int, set[int]] = {state: set() for state in range(states)}
    for source, _, target in pattern.moves(states):
        targets[source].add(target)

    def sources_of(state: int) -> list[int]:
        return [source for source in targets if state in targets[source]]

    def priority(state: int) -> tuple[bool, int, int]:
        """The least goes first. State 0 waits until the end, and a tie goes to the higher state."""
        most_fill = len(sources_of(state)) * len(targets[state])
        return state == 0, most_fill, -state

    order = []
    multiply_adds = 0
    while targets:
        state = min(targets, key=priority)
        onward = targets.pop(state)
        sources = sources_of(state)
        for source in sources:
            targets[source] = (targets[source] | onward) - {source, state}
        order.append((state, sources))
        multiply_adds += len(sources) * (len(onward) + _CARRIED_COLUMNS)
    return Plan(order, multiply_adds)


def _sum(terms: Iterable[PerChain], start: PerChain) -> PerChain:
    return functools.reduce(operator.add, terms, start)
