"""Packs the few pairs of a policy and a load that survive the screen into full batches.

A compiled program has fixed shapes, so it cannot take just the survivors. Instead they are ranked
from 0, by policy and then by load, and batch k takes the ranks from k × size up to (k + 1) × size.
`jnp.nonzero` would list them too, but takes several times as long as the solves.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int


class Survivors(NamedTuple):
    """The pairs of one chunk of policies that passed the screen."""

    survived: Bool[Array, "loads chunk"]
    first_rank: Int[Array, "chunk"]  # how many survivors belong to earlier policies
    total: Int[Array, ""]


class Pairs(NamedTuple):
    """One batch of survivors."""

    load: Int[Array, "pairs"]  # an index into λp
    offset: Int[Array, "pairs"]  # of the policy in its chunk
    active: Bool[Array, "pairs"]  # False for the repeats that fill the last batch


def count(survived: Bool[Array, "loads chunk"]) -> Survivors:
    """The survivors, with the counts by which `batch` finds the one of any rank."""
    per_policy = survived.sum(axis=0, dtype=jnp.int32)
    total = per_policy.sum(dtype=jnp.int32)
    # Many chunks have no survivor, and are spared the running sum.
    first_rank = lax.cond(
        total > 0, lambda: jnp.cumsum(per_policy) - per_policy, lambda: per_policy
    )
    return Survivors(survived, first_rank, total)


def batch(survivors: Survivors, index: Int[Array, ""], size: int) -> Pairs:
    """The survivors whose ranks begin at `index` × `size`."""
    wanted_rank = index * size + jnp.arange(size, dtype=jnp.int32)
    rank = jnp.minimum(wanted_rank, survivors.total - 1)
    offset = jnp.searchsorted(survivors.first_rank, rank, side="right") - 1

    # A policy's survivor number r, from 0, is at the first load where their running count passes r.
    running_count = jnp.cumsum(survivors.survived[:, offset], axis=0, dtype=jnp.int32)
    rank_in_policy = rank - survivors.first_rank[offset]
    load = (running_count <= rank_in_policy).sum(axis=0)
    return Pairs(load, offset, active=wanted_rank < survivors.total)
