"""Batches of chains that share their moves and differ in how they choose among them.

Each step is in one of two modes, with given weights. In each mode and state there is a yes-or-no
choice, taken with a given probability, that decides the moves and a reward. The kernel builds
each row as it needs it, so the only arrays as large as the batch are the choices themselves.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ccrn_kernels import primitive
from ccrn_kernels.band import Offsets, canonical, distribution
from ccrn_kernels.dispatch import in_jax, jvp_along, xp
from ccrn_kernels.operation import Operation, Pattern
from ccrn_kernels.precision import float64

Pair = tuple[Array, Array]
Moves = tuple[Array, Offsets]  # the chances, (taken or declined, step, S), and the steps


def capped_weights(x: Array, cap: Array | float) -> Pair:
    """x and min(1 - x, cap). Unlike `minimum`, a cap of 1 leaves the derivative at x = 0 whole."""
    return x, xp.where(1 - x > cap, cap, 1 - x)


class Equation(NamedTuple):
    """x·(base + the first mean reward) = target, for x from `start` to `end`, which is below 1."""

    cap: Array | float  # of the second mode's weight
    base: Array | float
    target: Array
    start: Array
    end: Array

    def weights(self, x: Array) -> Pair:
        return capped_weights(x, self.cap)


class Root(NamedTuple):
    """Where none is found the numbers mean nothing. One that could not be resolved is NaN."""

    x: Array
    rewards: Pair
    found: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class TwoModeChain:
    """`table[s, k]` is move k of state s if the choice is (taken, declined); then two rewards.

    The moves of a state add up to at most 1 in each mode, and so do the two weights. Both modes
    may have the same step.
    """

    table: Array
    pattern: Pattern = dataclasses.field(metadata={"static": True})
    split: int = dataclasses.field(metadata={"static": True})  # moves of the first mode

    @classmethod
    def of(cls, first: Moves, second: Moves, row: int, rewards: Array) -> "TwoModeChain":
        """`rewards` is (taken or declined, mode, S). A step of 0 is left out."""
        moves, steps = zip(*(canonical(*_moving(*each)) for each in (first, second)), strict=True)
        table = xp.concat([*moves, rewards], axis=1).transpose(2, 1, 0).copy()
        return cls(table, Pattern(sum(steps, ()), row), len(steps[0]))

    @property
    def offsets(self) -> Offsets:
        return self.pattern.offsets

    def diagonals(self, choices: Pair, weights: Pair) -> Array:
        """The band, (..., K, S), for choices (..., S) and weights (...)."""
        modes = [0] * self.split + [1] * (len(self.offsets) - self.split)
        rows = [weights[m][..., None] * self._expected(k, choices[m]) for k, m in enumerate(modes)]
        return jnp.stack(jnp.broadcast_arrays(*rows), -2)

    def rewards(self, choices: Pair) -> Pair:
        """The expected reward of a step in each mode, (..., S)."""
        return self._expected(-2, choices[0]), self._expected(-1, choices[1])

    def distribution(self, choices: Pair, weights: Pair, active: Array) -> Array:
        """The long-run distribution from state 0."""
        diagonals, offsets = canonical(self.diagonals(choices, weights), self.offsets)
        return distribution(diagonals, self.pattern._replace(offsets=offsets), active)

    def averages(self, choices: Pair, weights: Pair, active: Array) -> Pair:
        """The two rewards averaged over that distribution, which is never formed.

        They are zero where not `active`, and NaN where a choice is not a probability.
        """
        first, second = self._run("averages", 2, active, *choices, *weights)
        return first, second

    def average_and_log_z(self, choices: Pair, weights: Pair, active: Array) -> Pair:
        """The first of those, and the logarithm of the weight of the chain's spanning forests.

        This is for a screen: both may be NaN for a hard chain, which saves compiling the exact way.
        """
        first, _, log_z = self._run("averages", 3, active, *choices, *weights, quick=True)
        return first, log_z

    def smallest_root(self, choices: Pair, equation: Equation, active: Array) -> Root:
        """The first x at which the left side reaches the target. It is proved to be the first."""
        solve = _differentiable_root if in_jax(self, choices, equation) else _root
        return solve(self, choices, equation, active)

    def _run(
        self, name: str, results: int, active: Array, *operands: Array | float, quick: bool = False
    ) -> list[Array]:
        states = self.table.shape[:1]
        shapes = self.table.shape, states, states, *[()] * (len(operands) - 2)
        operation = Operation(name, self.pattern, self.split, shapes, ((),) * results, quick=quick)
        return primitive.run(operation, active, self.table, *operands)

    def _expected(self, row: int, choice: Array) -> Array:
        return choice * self.table[:, row, 0] + (1 - choice) * self.table[:, row, 1]


def _moving(chances: Array, steps: Offsets) -> Moves:
    kept = [k for k, step in enumerate(steps) if step]
    return chances[:, kept], tuple(steps[k] for k in kept)


def _root(chain: TwoModeChain, choices: Pair, equation: Equation, active: Array) -> Root:
    active = active & (equation.start <= equation.end)
    x, first, second, found = chain._run("smallest_root", 4, active, *choices, *equation)
    return Root(x, (first, second), found > 0)


_differentiable_root = jax.custom_jvp(_root)


@float64()
def _implicit_derivative(primals: tuple, tangents: tuple) -> tuple[Root, Root]:
    root = _differentiable_root(*primals)

    def at(x: Array, chain: TwoModeChain, choices: Pair, equation: Equation) -> tuple:
        first, second = chain.averages(choices, equation.weights(x), root.found)
        return x * (equation.base + first) - equation.target, first, second

    _, (push, *direct) = jvp_along(functools.partial(at, root.x), primals[:3], tangents[:3])
    _, (slope, *rises) = jax.jvp(lambda x: at(x, *primals[:3]), [root.x], [jnp.ones_like(root.x)])
    # At a tangent root the derivative is infinite; the floor keeps its sign.
    shift = push * jnp.where(root.found, -1 / jnp.maximum(slope, 1e-15), 0.0)
    rewards = direct[0] + rises[0] * shift, direct[1] + rises[1] * shift
    return root, Root(shift, rewards, jax.custom_derivatives.zero_from_primal(root.found))


_differentiable_root.defjvp(_implicit_derivative, symbolic_zeros=True)
