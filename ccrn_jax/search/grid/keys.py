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
from jaxtyping import Bool, Int

from ccrn_jax.analysis.interface import Throughput

UNIT = 2.0**-36
LONGEST_SPAN = 1 << 25
UNSTABLE = -1  # both the score and the key of a policy that is unstable, or was skipped
# The score of a policy whose operating point could not be resolved. It is above that of any μs, so
# it survives every maximum and reaches the host.
UNRESOLVED = 1 << 37


class Decoded(NamedTuple):
    """What the keys of the winners hold."""

    scores: list[int]  # at each load
    places: list[int]


def encode(
    point: Throughput, place: Int[Array, "policies"], active: Bool[Array, "..."]
) -> Int[Array, "*loads policies"]:
    """The key of each policy, from its operating point and its place."""
    score = jnp.where(jnp.isnan(point.mu_s), UNRESOLVED, jnp.round(point.mu_s / UNIT))
    key = score.astype(jnp.int64) * LONGEST_SPAN + (LONGEST_SPAN - 1 - place)
    return jnp.where(active & point.stable, key, UNSTABLE)


def decode(keys: Int[np.ndarray, "loads"]) -> Decoded:
    """The score and the place in each key, as Python's integers."""
    scores, places_from_end = np.divmod(keys, LONGEST_SPAN)
    places = LONGEST_SPAN - 1 - places_from_end
    return Decoded(scores.tolist(), places.tolist())


def highest_at_each_load(
    best: Int[Array, "loads"], candidates: Int[Array, "..."], load: Int[Array, "..."]
) -> Int[Array, "loads"]:
    """The highest of `best` and the candidates' keys.

    The candidates are a table with a row for each load, or a list in which `load` says whose each
    one is.
    """
    if candidates.ndim == 2:
        return jnp.maximum(best, candidates.max(axis=1))
    return best.at[load].max(candidates)
