"""Where an elimination gets its moves and rewards: whole, with the chains last, or one at a time.

An entry that is asked for alone is worked out from the operands. XLA would write the whole array to
memory to take a slice of it.
"""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ccrn_kernels import band
from ccrn_kernels.operation import Offsets, Pattern
from ccrn_kernels.xla.extended import Extended, binary_exponent, power_of_two

States = int | slice
ALL = slice(None)
# What some states carry through an elimination, column by column. The leak is the first.
Columns = Callable[[States], list[Any]]


@dataclasses.dataclass(frozen=True)
class Chain(abc.ABC):
    """The moves of a state add up to at most 1."""

    pattern: Pattern = dataclasses.field(metadata={"static": True})

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The states and the chains."""

    @property
    @abc.abstractmethod
    def moves(self) -> Array:
        """(S, K, chains)."""

    @property
    @abc.abstractmethod
    def extended_moves(self) -> Extended: ...

    @abc.abstractmethod
    def move(self, states: States, diagonal: int) -> Array: ...

    @abc.abstractmethod
    def net_inflow(self, mass: Array) -> Array:
        """The row vector `mass` times the chain's generator."""

    def lightest_forest(self) -> Array:
        """No more than the product over the states of the lightest move that each has."""
        return jnp.zeros(self.shape[1])

    def rewards(self, states: States) -> list[Array]:
        return []

    def results(self, pi: Array) -> list[Array]:
        """Those of its operation, with the chains first."""
        return [(pi * reward).sum(0) for reward in self.rewards(ALL)] or [pi.T]

    def columns(self, values: list[Any]) -> Array:
        """(S, E, chains), from what broadcasts to (S, chains)."""
        return jnp.stack([jnp.broadcast_to(x, self.shape) for x in values], 1)


class Scaled(Chain):
    """Its moves are rates × factor."""

    @abc.abstractmethod
    def parts(self) -> tuple[Array, Array]:
        """The rates, (S, K, chains), and their factor."""

    @property
    def moves(self) -> Array:
        return jnp.multiply(*self.parts())

    @property
    def extended_moves(self) -> Extended:
        rates, factor = self.parts()
        product, zeros = Extended.of(rates) * Extended.of(factor), Extended.of(rates * factor)
        return jax.tree.map(lambda x, y: jnp.where(rates > 0, x, y), product, zeros)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stored(Scaled):
    diagonals: Array  # (chains, K, S), in any unit of time
    unit: Array

    @classmethod
    def of(cls, pattern: Pattern, diagonals: Array) -> "Stored":
        fastest = binary_exponent(diagonals.max((1, 2)))
        return cls(
            pattern, diagonals, power_of_two(-fastest - 1 - len(pattern.offsets).bit_length())
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.diagonals.shape[2], len(self.diagonals)

    def parts(self) -> tuple[Array, Array]:
        return self.diagonals.T, self.unit

    def move(self, states: States, diagonal: int) -> Array:
        return self.diagonals[:, diagonal, states].T * self.unit

    def lightest_forest(self) -> Array:
        moves = self.diagonals * self.unit[:, None, None]
        return jnp.where(self.diagonals > 0, moves, 1.0).min(1).prod(1)

    def net_inflow(self, mass: Array) -> Array:
        flows = mass[:, None] * self.moves
        ends = band.targets(self.pattern.offsets, len(mass)).T.clip(0, len(mass) - 1)
        return (-flows.sum(1)).at[ends].add(flows, mode="promise_in_bounds")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TwoMode(Scaled):
    """The operands have a row for each chain, or one for all."""

    steps: Offsets = dataclasses.field(metadata={"static": True})  # of the table's rows
    split: int = dataclasses.field(metadata={"static": True})
    table: Array
    choices: tuple[Array, ...]
    weights: tuple[Array, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.table.shape[1], max(map(len, jax.tree.leaves(self)))

    def parts(self) -> tuple[Array, Array]:
        modes = (np.arange(len(self.steps)) >= self.split).astype(int)
        yes, table = self.columns([x.T for x in self.choices])[:, modes], self.table[:, :, :-2]
        taken, declined = (jnp.moveaxis(table[..., k], 0, -1) for k in range(2))
        weights = jnp.stack([jnp.broadcast_to(x, self.shape[1:]) for x in self.weights])
        return yes * taken + (1 - yes) * declined, weights[modes]

    @property
    def moves(self) -> Array:
        return self._merged(super().moves)

    @property
    def extended_moves(self) -> Extended:
        return self._merged(super().extended_moves)

    def move(self, states: States, diagonal: int) -> Array:
        rows = ((k, int(k >= self.split)) for k in self._rows(diagonal))
        each = (self._expected(states, k, mode) * self.weights[mode] for k, mode in rows)
        return functools.reduce(operator.add, each)

    def _rows(self, diagonal: int) -> list[int]:
        return [k for k, step in enumerate(self.steps) if step == self.pattern.offsets[diagonal]]

    def _merged(self, moves: Any) -> Any:
        """Adds the moves that both modes have."""
        if self.steps == self.pattern.offsets:
            return moves
        sums = [
            functools.reduce(operator.add, (moves[:, k] for k in self._rows(diagonal)))
            for diagonal in range(len(self.pattern.offsets))
        ]
        return jax.tree.map(lambda *x: jnp.stack(x, 1), *sums)

    def lightest_forest(self) -> Array:
        def unless_zero(values: Array) -> Array:
            return jnp.where(values > 0, values, 1.0)

        first, second = (unless_zero(yes * (1 - yes)).prod(1) for yes in self.choices)
        table = unless_zero(self.table[:, :, :-2]).min((2, 3)).prod(1)
        return (
            first * second * table * jnp.minimum(*map(unless_zero, self.weights)) ** self.shape[0]
        )

    def net_inflow(self, mass: Array) -> Array:
        total = jnp.zeros_like(mass)
        for diagonal, offset in enumerate(self.pattern.offsets):
            flow = mass * self.move(ALL, diagonal)
            total += lax.pad(flow, 0.0, [(offset, -offset, 0), (0, 0, 0)]) - flow
        return total

    def rewards(self, states: States) -> list[Array]:
        """NaN where a choice is not a probability."""
        choices = (yes[:, states].T for yes in self.choices)
        return [
            jnp.where(yes * (1 - yes) < 0, jnp.nan, self._expected(states, mode - 2, mode))
            for mode, yes in enumerate(choices)
        ]

    def _expected(self, states: States, row: int, mode: int) -> Array:
        yes = self.choices[mode][:, states].T
        return yes * self.table[:, states, row, 0].T + (1 - yes) * self.table[:, states, row, 1].T
