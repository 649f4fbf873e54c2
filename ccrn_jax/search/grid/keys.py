"""How the policies of a grid are ranked: by one integer, so that a maximum finds the winner.

    score = round(μs / UNIT)
    key   = score × LONGEST_SPAN + (LONGEST_SPAN - 1 - place)

The place is the policy's position counted from the start of its span. So the highest key has the
highest score and, among equal scores, the lowest position. Scores are coarser than μs because
rounding differs between machines and batch sizes, and must not decide between policies that are
equally good.

Checkpoints hold scores, so `UNIT` is part of their format.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int

from ccrn_jax.analysis.batches import Active
from ccrn_jax.analysis.interface import Throughput
from ccrn_kernels.execution.arrays import EitherArray, xp

UNIT = 2.0**-36
LONGEST_SPAN = 1 << 25
UNSTABLE = -1  # both the score and the key of a policy that is unstable, or was skipped


class Decoded(NamedTuple):
    """What the keys of the winners hold."""

    scores: list[int]  # at each load
    places: list[int]


def score(point: Throughput) -> Int[EitherArray, "*batch"]:
    """The score of each operating point."""
    return xp.where(point.stable, xp.round(point.mu_s / UNIT), UNSTABLE).astype(np.int64)


def encode(
    point: Throughput, place: Int[EitherArray, "*#batch"], active: Active
) -> Int[EitherArray, "*batch"]:
    """The key of each policy, from its operating point and its place."""
    key = score(point) * LONGEST_SPAN + (LONGEST_SPAN - 1 - place)
    return xp.where(active & point.stable, key, UNSTABLE)


def decode(keys: Int[np.ndarray, "loads"]) -> Decoded:
    """The score and the place in each key, as Python's integers."""
    scores, places_from_end = np.divmod(keys, LONGEST_SPAN)
    places = LONGEST_SPAN - 1 - places_from_end
    return Decoded(scores.tolist(), places.tolist())


def highest_at_each_load(
    best: Int[Array, "loads"], candidates: Int[EitherArray, "..."], load: Int[Array, "..."]
) -> Int[Array, "loads"]:
    """The highest of `best` and the candidates' keys.

    The candidates are a table with a row for each load, or a list in which `load` says whose each
    one is.
    """
    if candidates.ndim == 2:
        return jnp.maximum(best, candidates.max(axis=1))
    return best.at[load].max(candidates)
