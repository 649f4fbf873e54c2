"""A batch of Markov chains as an elimination reads it: its moves and its rewards.

A *move* is the chance of a step from one state to another. The chains of a batch share a `Pattern`,
whose diagonal k holds the moves from each state s to s + offsets[k].

The moves can be had as one array or one at a time. A move that is asked for alone is worked out
from the operands, because XLA would write the whole array to memory to take a slice of it.
"""

from __future__ import annotations

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from ccrn_kernels.formulas import band
from ccrn_kernels.operations import Offsets, Pattern
from ccrn_kernels.xla.extended import Extended, Numbers, binary_exponent, flushed, power_of_two
from ccrn_kernels.xla.shapes import Band, PerChain, PerState, Results

# One state or a run of them, and a value for each of those in each chain.
States = int | slice
AtStates = Float[Array, "*states chains"]
ALL_STATES = slice(None)

# Given some states, returns their entries in each column that an elimination is to carry along.
# The first column is the leak (see `forms.Factors`). Entries need only broadcast to `AtStates`.
CarriedColumns = Callable[[States], Sequence[ArrayLike]]

# The last axis of a table: what happens if the state's choice is taken, and if it is declined.
TAKEN = 0
DECLINED = 1
_REWARD_ROWS = 2  # at the end of a table, one for each mode


@dataclasses.dataclass(frozen=True)
class Chain(abc.ABC):
    """A batch of chains, in which the moves of each state add up to at most 1."""

    pattern: Pattern = dataclasses.field(metadata={"static": True})

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]:
        """The number of states and the number of chains."""

    @property
    @abc.abstractmethod
    def moves(self) -> Band:
        """All the moves, as floats."""

    @property
    @abc.abstractmethod
    def extended_moves(self) -> Float[Extended, "states diagonals chains"]:
        """All the moves, as extended numbers, so that none underflows."""

    @abc.abstractmethod
    def move(self, states: States, diagonal: int) -> AtStates:
        """Returns `moves[states, diagonal]`."""

    @abc.abstractmethod
    def net_inflow(self, mass: PerState) -> PerState:
        """Returns what flows into each state less what flows out: `mass` times the generator."""

    def lightest_forest(self) -> PerChain:
        """Returns a lower bound on the weight of any spanning forest of each chain's graph.

        A forest takes at most one move from each state, and its weight is their product. So the
        product of each state's smallest move will do, or anything less.
        """
        _, chains = self.shape
        return jnp.zeros(chains)

    def rewards(self, states: States) -> list[AtStates]:
        """Returns what a step from these states earns, for each kind of reward."""
        return []

    def results(self, pi: PerState) -> Results:
        """Returns the operation's results, given the long-run distribution π.

        They are the mean rewards, or π itself if the chain has no rewards.
        """
        rewards = self.rewards(ALL_STATES)
        if not rewards:
            return [pi.T]
        return [(pi * reward).sum(0) for reward in rewards]

    def stack_columns(self, columns: Sequence[ArrayLike]) -> Float[Array, "states columns chains"]:
        """Returns one array of the columns, each of which broadcasts to (states, chains)."""
        return jnp.stack([jnp.broadcast_to(column, self.shape) for column in columns], 1)


class Scaled(Chain):
    """Chains whose moves are products, rate × factor, which may be too small for a float."""

    @abc.abstractmethod
    def rates_and_factor(self) -> tuple[Band, Float[Array, "*diagonals chains"]]:
        """Returns the two sides of that product."""

    @property
    def moves(self) -> Band:
        rates, factor = self.rates_and_factor()
        return jnp.multiply(rates, factor)

    @property
    def extended_moves(self) -> Float[Extended, "states diagonals chains"]:
        rates, factor = self.rates_and_factor()
        product = Extended.of(rates) * Extended.of(factor)
        # A rate of 0 is multiplied as a float, so that it does not take the factor's exponent.
        zero = Extended.of(rates * factor)
        return Extended(jnp.where(flushed(rates) > 0, product.parts, zero.parts))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stored(Scaled):
    """Chains that are given by their rates, in any unit of time."""

    diagonals: Float[Array, "chains diagonals states"]
    time_step: PerChain  # which turns a rate into the chance of a move

    @classmethod
    def of(cls, pattern: Pattern, diagonals: Float[Array, "chains diagonals states"]) -> "Stored":
        """Returns the chains with a time step at which no state's moves add up to more than 1.

        The step is a power of two, so that scaling by it is exact.
        """
        diagonals = flushed(diagonals)  # or scaling could make a subnormal rate count
        # Every rate is below 2^(rate_bits + 1), and a state has fewer than 2^count_bits of them.
        rate_bits = binary_exponent(diagonals.max((1, 2)))
        count_bits = len(pattern.offsets).bit_length()
        return cls(pattern, diagonals, time_step=power_of_two(-rate_bits - 1 - count_bits))

    @property
    def shape(self) -> tuple[int, int]:
        chains, _, states = self.diagonals.shape
        return states, chains

    def rates_and_factor(self) -> tuple[Band, PerChain]:
        return self.diagonals.T, self.time_step

    def move(self, states: States, diagonal: int) -> AtStates:
        return self.diagonals[:, diagonal, states].T * self.time_step

    def lightest_forest(self) -> PerChain:
        moves = self.diagonals * self.time_step[:, None, None]
        smallest_moves = jnp.where(self.diagonals > 0, moves, 1.0).min(1)
        return smallest_moves.prod(1)

    def net_inflow(self, mass: PerState) -> PerState:
        states = len(mass)
        flows = mass[:, None] * self.moves
        # A move that would leave the states is 0, so it may be sent anywhere.
        targets = band.targets(self.pattern.offsets, states).T.clip(0, states - 1)
        outflow = flows.sum(1)
        return (-outflow).at[targets].add(flows, mode="promise_in_bounds")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TwoMode(Scaled):
    """The chains of a `TwoModeChain`, which share a table and differ in their choices.

    A step is in mode 0 or mode 1, with the given weights. In each mode a state takes or declines a
    choice, and the table says what follows:

        move = weight × (choice × table[TAKEN] + (1 - choice) × table[DECLINED])

    The table's rows are the moves of mode 0, those of mode 1, and the reward of each mode. Each
    array has a leading axis with one entry for each chain, or a single one that all share.
    """

    row_offsets: Offsets = dataclasses.field(metadata={"static": True})  # of the table's moves
    split: int = dataclasses.field(metadata={"static": True})  # how many are those of mode 0
    table: Float[Array, "#chains states rows 2"]
    choices: tuple[Float[Array, "#chains states"], ...]  # for each mode, the chance to take it
    weights: tuple[Float[Array, "#chains"], ...]  # of each mode

    @property
    def shape(self) -> tuple[int, int]:
        chains = max(len(array) for array in jax.tree.leaves(self))
        return self.table.shape[1], chains

    def rates_and_factor(self) -> tuple[Band, Float[Array, "diagonals chains"]]:
        """Both have an entry for each of the table's moves, even where two share an offset."""
        _, chains = self.shape
        modes = np.array([self._mode_of(row) for row in range(len(self.row_offsets))])
        choices = self.stack_columns([choice.T for choice in self.choices])[:, modes]
        table = self.table[:, :, :-_REWARD_ROWS]
        taken = jnp.moveaxis(table[..., TAKEN], 0, -1)
        declined = jnp.moveaxis(table[..., DECLINED], 0, -1)
        weights = jnp.stack([jnp.broadcast_to(weight, (chains,)) for weight in self.weights])
        return choices * taken + (1 - choices) * declined, weights[modes]

    @property
    def moves(self) -> Band:
        return self._added_by_diagonal(super().moves)

    @property
    def extended_moves(self) -> Float[Extended, "states diagonals chains"]:
        return self._added_by_diagonal(super().extended_moves)

    def move(self, states: States, diagonal: int) -> AtStates:
        terms = []
        for row in self._rows_of(diagonal):
            mode = self._mode_of(row)
            terms.append(self._mean_entry(states, row, mode) * self.weights[mode])
        return functools.reduce(operator.add, terms)

    def lightest_forest(self) -> PerChain:
        """Bounds the three factors of a move apart: the choice, the table and the weight."""

        def one_if_zero(values: Array) -> Array:
            return jnp.where(values > 0, values, 1.0)

        states, _ = self.shape
        # c·(1 - c) is below both the chance c to take a choice and the chance to decline it.
        first_choices, second_choices = (one_if_zero(c * (1 - c)).prod(1) for c in self.choices)
        table_entries = one_if_zero(self.table[:, :, :-_REWARD_ROWS]).min((2, 3)).prod(1)
        unweighted = first_choices * second_choices * table_entries
        smaller_weight = jnp.minimum(one_if_zero(self.weights[0]), one_if_zero(self.weights[1]))
        return unweighted * smaller_weight**states

    def net_inflow(self, mass: PerState) -> PerState:
        total = jnp.zeros_like(mass)
        for diagonal, offset in enumerate(self.pattern.offsets):
            outflow = mass * self.move(ALL_STATES, diagonal)
            inflow = lax.pad(outflow, 0.0, [(offset, -offset, 0), (0, 0, 0)])  # shifted by `offset`
            total += inflow - outflow
        return total

    def rewards(self, states: States) -> list[AtStates]:
        """Returns the reward of a step in each mode, or NaN where a choice is not a probability."""
        rewards = []
        for mode, choices in enumerate(self.choices):
            choice = choices[:, states].T
            out_of_range = choice * (1 - choice) < 0
            reward = self._mean_entry(states, row=mode - _REWARD_ROWS, mode=mode)
            rewards.append(jnp.where(out_of_range, jnp.nan, reward))
        return rewards

    def _mode_of(self, row: int) -> int:
        return 0 if row < self.split else 1

    def _rows_of(self, diagonal: int) -> list[int]:
        """Returns the rows of the table that lie on this diagonal: at most one for each mode."""
        offset = self.pattern.offsets[diagonal]
        return [row for row, row_offset in enumerate(self.row_offsets) if row_offset == offset]

    def _mean_entry(self, states: States, row: int, mode: int) -> AtStates:
        """Returns a row of the table, averaged over that mode's choice."""
        choice = self.choices[mode][:, states].T
        if_taken = choice * self.table[:, states, row, TAKEN].T
        if_declined = (1 - choice) * self.table[:, states, row, DECLINED].T
        return if_taken + if_declined

    def _added_by_diagonal(
        self, moves: Float[Numbers, "states rows chains"]
    ) -> Float[Numbers, "states diagonals chains"]:
        """Returns the band, in which moves of the two modes with the same offset are added."""
        if self.row_offsets == self.pattern.offsets:
            return moves
        diagonals = []
        for diagonal in range(len(self.pattern.offsets)):
            terms = [moves[:, row] for row in self._rows_of(diagonal)]
            diagonals.append(functools.reduce(operator.add, terms))
        return jax.tree.map(lambda *arrays: jnp.stack(arrays, 1), *diagonals)
