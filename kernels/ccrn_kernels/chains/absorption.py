"""What a Markov chain earns before it leaves, for batches of small chains with a narrow band.

This is GTH elimination in plain array code, so it subtracts nothing and JAX can differentiate it.
The states are eliminated from the first to the last. Each one passes its moves, its exits, its
rewards and its share of the start on to the next `width` states, which are all that it touches.

A *trap* is a set of states that the chain never leaves. For each reward there is a second one,
its *mark*, which is earned once on entering a trap that earns the reward.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ccrn_kernels.execution.arrays import EitherArray, in_jax, xp

_LEAST_CHANCE = 2.0**-1022  # a smaller one is subnormal, and its reciprocal may overflow


class _Row(NamedTuple):
    """What the chain gives for one state."""

    to_later: Float[EitherArray, "*batch width"]  # its moves to the next `width` states
    from_later: Float[EitherArray, "*batch width"]  # and theirs to it
    exits: Float[EitherArray, "*batch"]
    rewards: Float[EitherArray, "*batch rewards"]
    start: Float[EitherArray, "*batch"]


class _Fill(NamedTuple):
    """What the states that are eliminated add to the next `width` states, and to the answer."""

    moves: Float[EitherArray, "*batch width width"]
    exits: Float[EitherArray, "*batch width"]
    rewards: Float[EitherArray, "*batch width rewards"]
    start: Float[EitherArray, "*batch width"]
    totals: Float[EitherArray, "*batch rewards"]


def totals_until_exit(
    sources: Int[np.ndarray, "moves"],
    targets: Int[np.ndarray, "moves"],
    chances: Float[EitherArray, "*batch moves"],
    exits: Float[EitherArray, "*batch states"],
    rewards: Float[np.ndarray, "states rewards"],
    start: Float[EitherArray, "*#batch states"],
) -> Float[EitherArray, "*batch rewards"]:
    """The mean total of each reward from a distribution `start` until the chain exits.

    A step from a state earns its rewards, which are not negative. It then exits, takes one of the
    listed moves, or stays. No two moves have the same ends. A total is infinite if the chain can
    be trapped among states that earn that reward.
    """
    *batch, states = exits.shape
    count = rewards.shape[1]
    width = int(abs(targets - sources).max(initial=1))

    to_later, from_later = _places_in_band(sources, targets, states, width)
    # A place of the band that has no move reads the 0 that is appended here.
    chances = xp.concat([chances, np.zeros((*batch, 1))], axis=-1)
    rows = _Row(
        to_later=xp.moveaxis(chances[..., to_later], -2, 0),
        from_later=xp.moveaxis(chances[..., from_later], -2, 0),
        exits=xp.moveaxis(exits, -1, 0),
        rewards=xp.concat([rewards, 0 * rewards], axis=1),  # and then their marks
        start=xp.moveaxis(start, -1, 0),
    )
    # Under `jax.shard_map`, a loop's state must vary over the same devices from its first step on.
    # So these zeros take their type from a number that depends on all the inputs.
    like_the_inputs = chances[..., 0] + exits[..., 0] + start[..., 0]

    def zeros(*own_shape: int) -> Array:
        return xp.zeros_like(like_the_inputs, shape=(*batch, *own_shape))

    fill = _Fill(
        moves=zeros(width, width),
        exits=zeros(width),
        rewards=zeros(width, 2 * count),
        start=zeros(width),
        totals=zeros(2 * count),
    )
    if in_jax(rows):
        fill, _ = lax.scan(lambda fill, row: (_eliminate(fill, row), None), fill, rows)
    else:
        for row in zip(*rows, strict=True):
            fill = _eliminate(fill, _Row(*row))
    trapped = fill.totals[..., count:] > 0
    return xp.where(trapped, math.inf, fill.totals[..., :count])


def _places_in_band(
    sources: Int[np.ndarray, "moves"], targets: Int[np.ndarray, "moves"], states: int, width: int
) -> tuple[Int[np.ndarray, "states width"], Int[np.ndarray, "states width"]]:
    """Which move leads from each state to each of the next `width`, and which one leads back.

    Where there is none, the entry is the number of moves.
    """
    to_later = np.full((states, width), len(sources))
    from_later = np.full((states, width), len(sources))
    for move, (source, target) in enumerate(zip(sources, targets, strict=True)):
        if source < target:
            to_later[source, target - source - 1] = move
        elif source > target:
            from_later[target, source - target - 1] = move
    return to_later, from_later


def _eliminate(fill: _Fill, row: _Row) -> _Fill:
    """The fill after one more state, the first of those that remain, has been eliminated."""
    to_later = row.to_later + _shifted(fill.moves[..., 0, :], -1)
    from_later = row.from_later + _shifted(fill.moves[..., :, 0], -1)
    exits = row.exits + fill.exits[..., 0]
    rewards = row.rewards + fill.rewards[..., 0, :]
    start = row.start + fill.start[..., 0]

    # A state that nothing leaves is the last of a trap. It exits, and marks what the trap earns.
    leaving = exits + to_later.sum(-1)
    trap = leaving < _LEAST_CHANCE
    earned, marks = xp.split(rewards, 2, axis=-1)
    new_marks = xp.where(trap[..., None] & (earned > 0), 1.0, 0.0)
    rewards = xp.concat([earned, marks + new_marks], axis=-1)
    forced_exit = xp.where(trap, 1.0, 0.0)
    exits = exits + forced_exit
    steps = 1 / (leaving + forced_exit)  # in this state, each time that it is entered

    onward = steps[..., None] * to_later  # the chance to go on to each later state
    gathered = steps[..., None] * rewards  # before it does
    moves = _shifted(_shifted(fill.moves, -1), -2)
    return _Fill(
        moves=moves + from_later[..., None] * onward[..., None, :],
        exits=_shifted(fill.exits, -1) + from_later * (steps * exits)[..., None],
        rewards=_shifted(fill.rewards, -2) + from_later[..., None] * gathered[..., None, :],
        start=_shifted(fill.start, -1) + start[..., None] * onward,
        totals=fill.totals + start[..., None] * gathered,
    )


def _shifted(values: EitherArray, axis: int) -> EitherArray:
    """The values without the first entry along an axis, and with a 0 appended."""
    first, rest = xp.split(values, [1], axis=axis)
    return xp.concat([rest, xp.zeros_like(first)], axis=axis)
