"""Batches of chains that share their moves and differ in how they choose among them.

Each step is in one of two modes, with given weights. In each mode and state there is a yes-or-no
choice, taken with a given probability, that decides the moves and a reward. The kernel builds
each row as it needs it, so the only arrays as large as the batch are the choices themselves.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ccrn_kernels import backend, chain, native
from ccrn_kernels.band import Offsets, canonical

Pair = tuple[Array, Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ControlledChain:
    """`table[s, k]` is move k of state s if the choice is (taken, declined); then two rewards."""

    table: Array
    offsets: Offsets = dataclasses.field(metadata={"static": True})
    split: int = dataclasses.field(metadata={"static": True})  # moves of the first mode

    @classmethod
    def of(cls, up: Array, down: Array, steps: Offsets, rewards: Array) -> "ControlledChain":
        """A chain that moves up by one of `steps` in the first mode, and down in the second.

        `up` and `down` are (taken or declined, step, S); `rewards` is (taken or declined, mode, S).
        """
        up, rises = canonical(up, steps)
        down, _ = canonical(down, tuple(-step for step in steps))
        table = (
            up.__array_namespace__().concat([up, down, rewards], axis=1).transpose(2, 1, 0).copy()
        )
        return cls(table, rises + tuple(-step for step in rises), len(rises))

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
        return chain.distribution(self.diagonals(choices, weights), self.offsets, active)

    def averages(self, choices: Pair, weights: Pair, active: Array) -> Pair:
        """The two rewards averaged over that distribution, which is never formed.

        They are zero where not `active`, and NaN where a choice is not a probability. A NumPy table
        needs `backend.reads_numpy()`, takes a flat NumPy batch, and compiles nothing.
        """
        if isinstance(self.table, np.ndarray):
            return native.averages_in_place(
                self.offsets, self.split, self.table, *choices, *weights, active
            )
        return _averages(self, choices, weights, active)

    def _expected(self, row: int, choice: Array) -> Array:
        return choice * self.table[:, row, 0] + (1 - choice) * self.table[:, row, 1]


@jax.custom_jvp
def _averages(model: ControlledChain, choices: Pair, weights: Pair, active: Array) -> Pair:
    first, second = backend.averages(
        model.table, model.offsets, model.split, choices, weights, active
    )
    return first, second


@_averages.defjvp
def _derivative(primals: tuple, tangents: tuple) -> tuple[Pair, Pair]:
    active = primals[-1]

    def plainly(model: ControlledChain, choices: Pair, weights: Pair) -> Pair:
        pi = model.distribution(choices, weights, active)
        first, second = ((choice * (1 - choice) < 0).any(-1) for choice in choices)
        spoil = jnp.where((first | second) & active, jnp.nan, 1.0)
        first, second = ((pi * reward).sum(-1) * spoil for reward in model.rewards(choices))
        return first, second

    return jax.jvp(plainly, primals[:-1], tangents[:-1])
