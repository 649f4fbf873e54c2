"""Batches of chains that share their moves and differ in how they choose among them.

Each step is in one of two modes, with given *weights*. In each mode and state there is a yes-or-no
*choice*, taken with a given probability, that decides the moves and a reward. The kernel builds
each row as it needs it, so the only arrays as large as the batch are the choices themselves.

`choices` is a pair of (..., S) arrays and `weights` a pair of (...) arrays, each with the first
mode first. `active` says which chains are wanted.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ccrn_kernels.chains import band_chain
from ccrn_kernels.chains.table import Moves, Pair, Transposed, tabulate
from ccrn_kernels.execution.arrays import EitherArray, in_jax, xp
from ccrn_kernels.execution.precision import float64
from ccrn_kernels.execution.tangents import jvp_along
from ccrn_kernels.formulas import band
from ccrn_kernels.formulas.equation import Equation
from ccrn_kernels.operations import (
    Active,
    AveragesOperands,
    Choices,
    Offsets,
    Pattern,
    PerChain,
    RootOperands,
    Table,
    on_table,
)
from ccrn_kernels.primitive import backend, calls

# The table's last two columns.
_FIRST_REWARD = -2
_SECOND_REWARD = -1
# Where the left side of an equation only touches its target, the root's derivative is infinite.
# This floor under the slope keeps it finite, with the right sign.
_LEAST_SLOPE = 1e-15


class Root(NamedTuple):
    """The smallest root `x` of an `Equation`, and the two mean rewards there.

    Where none is `found` the numbers mean nothing. One that could not be resolved is NaN.
    """

    x: PerChain
    rewards: Pair
    found: Bool[EitherArray, "*batch"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TwoModeChain:
    """What the chains of a batch share.

    The moves of a state add up to at most 1 in each mode, and so do the two weights. Both modes
    may have a move with the same offset.

    Attributes:
        table: `table[s, k]` is the chance of move k from state s if the choice is (taken,
            declined). The last two columns are the rewards of the first and the second mode.
        pattern: the offset of each move.
        first_mode_moves: how many moves belong to the first mode. They come first.
    """

    table: Table
    pattern: Pattern = dataclasses.field(metadata={"static": True})
    first_mode_moves: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(
        cls, first: Moves, second: Moves, row: int, rewards: Float[EitherArray, "2 2 states"]
    ) -> "TwoModeChain":
        """The chain with these moves in each mode. A move with the offset 0 is left out.

        `row` is as in `Pattern`, and `rewards` is (taken or declined, mode, state).
        """
        modes = [_without_staying(first), _without_staying(second)]
        table, (first_offsets, second_offsets) = tabulate(modes, rewards)
        pattern = Pattern(first_offsets + second_offsets, row)
        return cls(table, pattern, first_mode_moves=len(first_offsets))

    @property
    def offsets(self) -> Offsets:
        return self.pattern.offsets

    def diagonals(self, choices: Pair, weights: Pair) -> band.Diagonals:
        """The chance of each move from each state, with the weight of its mode."""
        by_move = self.table.transpose(2, 1, 0)  # (taken or declined, columns, states)
        split = self.first_mode_moves
        of_each_mode = by_move[:, :split], by_move[:, split : len(self.offsets)]
        diagonals = []
        for (taken, declined), choice, weight in zip(of_each_mode, choices, weights, strict=True):
            yes = choice[..., None, :]
            diagonals.append(weight[..., None, None] * (yes * taken + (1 - yes) * declined))
        batch = np.broadcast_shapes(*(each.shape[:-2] for each in diagonals))
        return xp.concat([xp.broadcast_to(x, batch + x.shape[-2:]) for x in diagonals], axis=-2)

    def rewards(self, choices: Pair) -> Pair:
        """The expected reward of a step in each mode, from each state: two (..., S) arrays."""
        first = self._expected(_FIRST_REWARD, choices[0])
        second = self._expected(_SECOND_REWARD, choices[1])
        return first, second

    def distribution(self, choices: Pair, weights: Pair, active: Active) -> band_chain.Distribution:
        """The long-run distribution from state 0, or zeros where not `active`."""
        diagonals, offsets = band.canonical(self.diagonals(choices, weights), self.offsets)
        return band_chain.distribution(diagonals, self.pattern._replace(offsets=offsets), active)

    def averages(self, choices: Pair | Transposed, weights: Pair, active: Active) -> Pair:
        """The two rewards averaged over that distribution, which is never formed.

        They are zero where not `active`, and NaN where a choice is not a probability.
        """
        choices, row = self._readable(choices, active, *weights)
        operands = AveragesOperands(self.table, *choices, *weights)
        first, second = self._run("averages", operands, active, results=2, transposed_row=row)
        return first, second

    def average_and_log_z(
        self, choices: Pair, weights: Pair, active: Active
    ) -> tuple[PerChain, PerChain]:
        """The first mean reward, and log Z, where Z is the weight of the chain's spanning forests.

        This is for a screen: both may be NaN for a hard chain, which saves compiling the exact way.
        """
        operands = AveragesOperands(self.table, *choices, *weights)
        first, _, log_z = self._run("averages", operands, active, results=3, quick=True)
        return first, log_z

    def smallest_root(self, choices: Pair | Transposed, equation: Equation, active: Active) -> Root:
        """The first x at which the left side reaches the target. It is proved to be the first."""
        choices, row = self._readable(choices, active, *equation)
        if in_jax(self.table, *choices, *equation):
            return _differentiable_root(self, choices, equation, active)
        return _root(self, choices, equation, active, row)

    def _readable(self, choices: Pair | Transposed, *others: object) -> tuple[Pair, int]:
        """The choices as the back end can read them, and their `Operation.transposed_row`."""
        if not isinstance(choices, Transposed):
            return choices, 0
        if not in_jax(self.table, *choices.choices, *others) and backend.uses_native():
            return choices
        return choices.in_order(), 0

    def _run(
        self,
        name: str,
        operands: AveragesOperands | RootOperands,
        active: Active,
        *,
        results: int,
        quick: bool = False,
        transposed_row: int = 0,
    ) -> list[Array]:
        """So many results of the operation of this name. Each is one number a chain."""
        operation = on_table(
            name,
            self.pattern,
            self.first_mode_moves,
            operands._fields,
            self.table.shape,
            results=((),) * results,
            quick=quick,
            transposed_row=transposed_row,
        )
        return calls.run(operation, active, *operands)

    def _expected(self, column: int, choice: Choices) -> Float[EitherArray, "*batch states"]:
        """One column of the table, averaged over whether the choice is taken."""
        return choice * self.table[:, column, 0] + (1 - choice) * self.table[:, column, 1]


def _without_staying(moves: Moves) -> Moves:
    """The moves whose offset is not 0."""
    chances, offsets = moves
    moving = [move for move, offset in enumerate(offsets) if offset != 0]
    return chances.take(np.array(moving, int), axis=1), tuple(offsets[move] for move in moving)


def _root(
    chain: TwoModeChain, choices: Pair, equation: Equation, active: Active, transposed_row: int = 0
) -> Root:
    """The smallest root, from the kernel. An empty interval has none."""
    active = active & (equation.start <= equation.end)
    operands = RootOperands._make((chain.table, *choices, *equation))
    x, first, second, found = chain._run(
        "smallest_root", operands, active, results=4, transposed_row=transposed_row
    )
    return Root(x, (first, second), found > 0)


@jax.custom_jvp
def _differentiable_root(
    chain: TwoModeChain, choices: Pair, equation: Equation, active: Active
) -> Root:
    return _root(chain, choices, equation, active)


@float64()
def _root_and_tangent(primals: tuple, tangents: tuple) -> tuple[Root, Root]:
    """The derivative of `_root`, by the implicit function theorem.

    The root solves F(x, θ) = 0, where F is the equation's left side less its target, and θ is the
    chain, the choices and the equation. So dx = -(∂F/∂θ · dθ) / (∂F/∂x), and a mean reward r
    changes by ∂r/∂θ · dθ + ∂r/∂x · dx.
    """
    root = _differentiable_root(*primals)
    theta = primals[:3]  # all but `active`
    theta_tangents = tangents[:3]

    def residual_and_rewards(
        x: PerChain, chain: TwoModeChain, choices: Pair, equation: Equation
    ) -> tuple[PerChain, PerChain, PerChain]:
        first, second = chain.averages(choices, equation.weights(x), root.found)
        return x * (equation.base + first) - equation.target, first, second

    def of_x(x: PerChain) -> tuple[PerChain, PerChain, PerChain]:
        return residual_and_rewards(x, *theta)

    of_theta = functools.partial(residual_and_rewards, root.x)
    _, (residual_change, first_change, second_change) = jvp_along(of_theta, theta, theta_tangents)
    _, (residual_slope, first_slope, second_slope) = jax.jvp(
        of_x, [root.x], [jnp.ones_like(root.x)]
    )
    x_per_residual = jnp.where(root.found, -1 / jnp.maximum(residual_slope, _LEAST_SLOPE), 0.0)
    dx = residual_change * x_per_residual
    tangent = Root(
        x=dx,
        rewards=(first_change + first_slope * dx, second_change + second_slope * dx),
        found=jax.custom_derivatives.zero_from_primal(root.found),
    )
    return root, tangent


_differentiable_root.defjvp(_root_and_tangent, symbolic_zeros=True)
