"""GTH elimination of a small chain with no loop, so that a GPU can keep it in registers.

Every entry of the matrix is its own vector over the chains, and those that are always 0 are left
out. States go in an order that fills in few more, with state 0 last.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ccrn_kernels.operation import Pattern
from ccrn_kernels.xla.chains import Chain, Columns

Links = dict[int, Array]  # by the state at the other end


class Step(NamedTuple):
    state: int
    pivot: Array
    carried: list[Array]
    row: Links  # its moves to the states that are left, over the pivot
    column: Links  # their moves to it, over the pivot


class Factors(NamedTuple):
    steps: list[Step]

    @property
    def last(self) -> list[Array]:
        return self.steps[-1].carried

    @property
    def restarts(self) -> Array:
        chances = (step.carried[0] * (1 / step.pivot) for step in self.steps[:-1])
        return _total(chances, jnp.zeros_like(self.last[0]))

    def log_z(self) -> Array:
        return _total((jnp.log(step.pivot) for step in self.steps[:-1]), 0 * self.last[0])

    def right(self, values: Array) -> Array:
        return self._solve(values, "column", "row")

    def left(self, values: Array, carried: bool = False) -> Array:
        return self._solve(values, "row", "column", carried)

    def _solve(self, values: Array, outward: str, inward: str, carried: bool = False) -> Array:
        x = list(values)
        for step in [] if carried else self.steps:
            for other, link in getattr(step, outward).items():
                x[other] += link * x[step.state]
        for step in reversed(self.steps):
            links = (link * x[other] for other, link in getattr(step, inward).items())
            x[step.state] = _total(links, x[step.state] * (1 / step.pivot))
        return jnp.stack(x)


def factorise(chain: Chain, columns: Columns) -> Factors:
    pattern, (states, chains) = chain.pattern, chain.shape
    rows: list[Links] = [{} for _ in range(states)]
    for s, k, t in pattern.moves(states):
        rows[s][t] = chain.move(s, k)
    sides = [[jnp.broadcast_to(x, chains) for x in columns(s)] for s in range(states)]

    steps = []
    for state, sources in plan(pattern, states)[0]:
        pivot = _total(rows[state].values(), sides[state][0])
        inverse = 1 / pivot
        column = {s: rows[s].pop(state) * inverse for s in sources}
        for s, share in column.items():
            for t, move in rows[state].items():
                if t != s:
                    rows[s][t] = rows[s][t] + share * move if t in rows[s] else share * move
            sides[s] = [x + share * y for x, y in zip(sides[s], sides[state], strict=True)]
        row = {t: move * inverse for t, move in rows[state].items()}
        steps.append(Step(state, pivot, sides[state], row, column))
    return Factors(steps)


@functools.cache
def plan(pattern: Pattern, states: int) -> tuple[list[tuple[int, list[int]]], int]:
    """Each state in turn with those that move to it, and the multiply-adds that they all take."""
    targets: dict[int, set[int]] = {s: set() for s in range(states)}
    for s, _, t in pattern.moves(states):
        targets[s].add(t)

    def sources(state: int) -> list[int]:
        return [s for s, ends in targets.items() if state in ends]

    order, work = [], 0
    while targets:
        state = min(targets, key=lambda s: (s == 0, len(sources(s)) * len(targets[s]), -s))
        ends, starts = targets.pop(state), sources(state)
        for s in starts:
            targets[s] = (targets[s] | ends) - {s, state}
        order.append((state, starts))
        work += len(starts) * (len(ends) + 3)
    return order, work


def _total(terms: Iterable[Array], start: Array) -> Array:
    return functools.reduce(operator.add, terms, start)
