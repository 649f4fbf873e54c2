"""Improves a policy with no gradient: it tries many changes at once, and keeps the best.

Two things that the paper's network never does can mislead a gradient on a user's system. A result
may jump as an entry of a or b leaves 0, since that opens the way to states that are never left. And
the best policy may lie at the very edge of stability. Neither troubles this search. It proves
nothing, and its random numbers are the same on every run.

An entry is *free* if the slot can ask the policy for it.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from ccrn_jax.analysis.box_bounds import all_policies, as_policy
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.tabulated import Tabulated

Candidates: TypeAlias = Float[np.ndarray, "policies a_or_b entries"]

_CONSTANTS = (1, 0), (0, 0), (0, 1), (1, 1), (0.5, 0.5)  # (a, b)
_MOST_ENUMERATED = 10  # free entries, of which every policy of 0s and 1s is tried
_BATCH = 256
_MOST_VALUES = 1 << 22  # in a batch
_MOST_ROUNDS = 100
_PATIENCE = 4  # rounds with next to no gain
_SMALL_GAIN = 1e-9
_DECADES = 5  # over which the sizes of the changes are spread


class Best(NamedTuple):
    """The best policy that was tried, its value, and how many were."""

    policy: Policy
    value: float
    tried: int


def improve(
    system: Tabulated,
    guesses: Candidates,
    value_of: Callable[[Policy], Float[np.ndarray, "policies"]],
    affordable: int,
    enough: float = math.inf,
    deadline: float = math.inf,
) -> Best:
    """The policy with the highest value that can be found.

    Args:
        system, guesses: where to start. The guesses and a few constant policies are always tried.
        value_of: gives the value of each policy of a batch.
        affordable: no further batch is tried that would take the total past so many policies.
        enough: a value that need not be improved.
        deadline: the `time.monotonic()` after which no batch begins.
    """
    _, free = all_policies(system)[0].astype(bool)
    best = guesses[0]
    value = -math.inf
    tried = 0

    def gain_from(candidates: Candidates) -> float:
        nonlocal best, value, tried
        values = value_of(as_policy(system, candidates))
        tried += len(candidates)
        gain = float(values.max()) - value
        if gain > 1e-13:  # rounding does not decide between equals
            best, value = candidates[values.argmax()], float(values.max())
        return gain

    def may_try(count: int) -> bool:
        fits = tried + count <= affordable and count * free.size <= _MOST_VALUES
        return fits and free.any() and value < enough and time.monotonic() < deadline

    gain_from(np.concatenate([guesses, guesses.round(), np.array(_CONSTANTS)[..., None] * free]))
    count = int(free.sum())
    if count <= _MOST_ENUMERATED and may_try(2**count):
        corners = np.zeros((2**count, *free.shape))
        corners[:, free] = np.arange(2**count)[:, None] >> np.arange(count) & 1
        gain_from(corners)

    random = np.random.default_rng(0)
    batch = min(_BATCH, max(_MOST_VALUES // free.size, 1))
    idle_rounds = 0
    for _ in range(_MOST_ROUNDS):
        if idle_rounds == _PATIENCE or not may_try(batch):
            break
        gain = gain_from(_changed(best, free, batch, random))
        idle_rounds = 0 if gain > _SMALL_GAIN else idle_rounds + 1
    return Best(as_policy(system, best), value, tried)


def _changed(
    entries: Float[np.ndarray, "a_or_b entries"],
    free: Bool[np.ndarray, "a_or_b entries"],
    count: int,
    random: np.random.Generator,
) -> Candidates:
    """Copies in which one to four free entries have moved by a random amount.

    In half of the copies the amounts are about 10, so that clipping mostly makes an entry 0 or 1.
    """
    places = np.flatnonzero(free)
    copies = np.tile(entries.ravel(), (count, 1))
    size = np.where(random.random(count) < 0.5, 10.0, 0.1 ** (_DECADES * random.random(count)))
    for moves in range(4):
        rows = np.flatnonzero(np.arange(count) % 4 >= moves)
        copies[rows, random.choice(places, len(rows))] += size[rows] * random.normal(size=len(rows))
    return copies.clip(0, 1).reshape(count, *free.shape)
