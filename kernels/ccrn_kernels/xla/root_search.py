"""Runs the walk of `smallest_root` on a batch of chains, until each has found its root or has none.

Every round solves each chain that is still walking once. Some finish long before others, so each
round first packs those that are left into as few tiles as they need.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ccrn_kernels.formulas.equation import Equation
from ccrn_kernels.operations import Operation
from ccrn_kernels.xla import checked, smallest_root, tiles
from ccrn_kernels.xla.chains import DECLINED, TAKEN
from ccrn_kernels.xla.forms import Form
from ccrn_kernels.xla.shapes import ChainMask, Operand, PerChain, Results

_MOST_ROUNDS = 1_000_000
_FIRST_REWARD = -2  # its row in the table of a `TwoModeChain`


class _Progress(NamedTuple):
    # The arrays of a `Walk` side by side, so that packing a tile takes one gather for them all.
    walks: Float[Array, "chains fields"]
    walking: ChainMask


class _Search(NamedTuple):
    progress: _Progress
    rounds: Int[Array, ""] | int


def solve(
    operation: Operation, form: Form, tile_size: int, wanted: ChainMask, operands: Sequence[Operand]
) -> Results:
    """Returns the root x of each wanted chain, its two mean rewards there, and whether it has one.

    The operands are a table, the choices of both modes, and the fields of an `Equation`. A walk
    that fails, or does not end, counts as having a root, with NaN for the three numbers.
    """
    chains = len(wanted)
    table, first_choices, second_choices, *equation_fields = operands
    equation = Equation(*(_for_each_chain(field, chains) for field in equation_fields))
    largest_reward = _largest_first_reward(table, first_choices, chains)
    first_walk = smallest_root.begin(equation, largest_reward, operation.states)
    structure = jax.tree.structure(first_walk)
    # What is solved at each trial: the two mean rewards and log Z.
    averages = dataclasses.replace(operation, name="averages", results=((), (), ()))

    def as_array(walk: smallest_root.Walk) -> Float[Array, "chains fields"]:
        return jnp.stack(jax.tree.leaves(walk), 1)

    def as_walk(array: Float[Array, "chains fields"]) -> smallest_root.Walk:
        return jax.tree.unflatten(structure, array.T)

    def advance_tile(
        live: ChainMask, progress: _Progress, tile_equation: Equation, *chain: Operand
    ) -> _Progress:
        walk = as_walk(progress.walks)
        # The barriers keep the solve apart from the walk, or it would not stay in registers.
        weights = lax.optimization_barrier(tile_equation.weights(walk.trial))
        solved = checked.solve(averages, form, tile_size, live, (*chain, *weights))
        solution = smallest_root.Solution(*lax.optimization_barrier(solved))
        half_width = max(operation.pattern.reach)
        walk = smallest_root.advance(tile_equation, walk, solution, operation.states, half_width)
        return _Progress(as_array(walk), smallest_root.is_walking(tile_equation, walk))

    def unfinished(search: _Search) -> Bool[Array, ""]:
        return search.progress.walking.any() & (search.rounds < _MOST_ROUNDS)

    def one_round(search: _Search) -> _Search:
        progress = search.progress
        inputs = (equation, table, first_choices, second_choices)
        progress = tiles.update(advance_tile, progress.walking, inputs, progress, tile_size)
        return _Search(progress, search.rounds + 1)

    with jax.named_scope("each_round"):
        start = _Progress(as_array(first_walk), walking=wanted)
        end = lax.while_loop(unfinished, one_round, _Search(start, rounds=0)).progress
    return _results(equation, as_walk(end.walks), out_of_rounds=end.walking)


def _for_each_chain(operand: Operand, chains: int) -> Float[Array, "chains ..."]:
    return jnp.repeat(operand, chains // len(operand), 0)


def _largest_first_reward(table: Operand, choices: Operand, chains: int) -> PerChain:
    """Returns the most that any state earns in the first mode, which bounds the mean reward."""
    rewards = _for_each_chain(table[:, :, _FIRST_REWARD], chains)
    choices = _for_each_chain(choices, chains)
    return (choices * rewards[..., TAKEN] + (1 - choices) * rewards[..., DECLINED]).max(1)


def _results(equation: Equation, walk: smallest_root.Walk, out_of_rounds: ChainMask) -> Results:
    point = walk.window.reached
    failed = out_of_rounds | jnp.isnan(point.first_reward + walk.noise)
    found = smallest_root.is_at_root(equation, walk) | failed
    numbers = (point.x, point.first_reward, point.second_reward)
    return [*(jnp.where(failed, jnp.nan, number) for number in numbers), found]
