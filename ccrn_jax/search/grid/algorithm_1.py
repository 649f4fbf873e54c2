"""The paper's Algorithm 1: evaluate every policy of a grid, and keep the best.

`evaluate_and_keep_best` is the algorithm, on one batch. `search_chunk` feeds it a chunk, which is
as many of the grid's policies as a device holds at once. All of it is traced by JAX.

A span is a run of the grid's positions, and a policy's place is its position counted from the start
of the span. Its key is one integer that holds its μs and its place, so the highest key names the
best policy: see `keys.py`.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ccrn_jax.analysis.interface import GridScreen, Model
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.tabulated import Tabulated
from ccrn_jax.search.grid import keys, packing
from ccrn_jax.search.grid.numbering import Numbering, SplitPosition
from ccrn_kernels.execution.arrays import EitherArray


def evaluate_and_keep_best(
    system: Tabulated,
    model: Model,
    lambda_p: Float[Array, "loads"],
    batch: "Batch",
    best: Int[Array, "loads"],
) -> tuple[Int[Array, "loads"], Bool[Array, "..."]]:
    """Algorithm 1 on a batch, given the key of the best policy so far at each load.

    Returns:
        The keys of the best policies now, and which pairs of the batch could not be resolved.
    """
    # Step 1: for each policy, find the μp that agrees with equation 2, and μs by equation 4. The
    # paper scans μp in fixed steps, whereas the model solves for it.
    point = model.throughput(system, batch.policy, lambda_p[batch.load], batch.active)
    unresolved = batch.active & jnp.isnan(point.mu_s)

    # Step 2 only ends that loop. Step 3: keep the stable policy with the highest μs.
    candidates = keys.encode(point, batch.place, batch.active & ~unresolved)
    return keys.highest_at_each_load(best, candidates, batch.load), unresolved


class Batch(NamedTuple):
    """Pairs of a policy and a load. The fields broadcast to (loads, policies), or to (pairs,)."""

    policy: Policy
    place: Int[Array, "policies"]
    load: Int[Array, "..."]  # an index into λp
    active: Bool[Array, "..."]  # False for padding, and for a pair that the screen has ruled out


class Operands(NamedTuple):
    """A span and what to ask of it, which a compiled program takes as data."""

    system: Tabulated
    model: Model
    lambda_p: Float[EitherArray, "loads"]
    start: SplitPosition
    length: int | Int[Array, ""]  # the span lies within one block of the numbering
    screen: GridScreen | None


class Sizes(NamedTuple):
    """What fixes the shapes of the compiled program."""

    chunk: int  # policies screened at once
    packed: int  # pairs that survived the screen, evaluated at once
    gpu: bool  # whether to use the forms that suit a GPU


class Found(NamedTuple):
    """The outcome of a chunk."""

    keys: Int[Array, "loads"]  # of the best policy at each load
    is_solved: Bool[Array, "chunk"]  # whether each policy was evaluated in full, at any load
    is_unresolved: Bool[Array, "chunk"]  # whether that gave NaN, so that it is not in `keys`


def search_chunk(
    numbering: Numbering, sizes: Sizes, operands: Operands, first_place: Int[Array, ""]
) -> Found:
    """Searches the chunk that begins at this place of the span.

    A screen, if the model has one, spares the evaluation of most policies that cannot beat the
    best before this span. It has two stages, `survivors` and then `in_window`.
    """
    system, model, _, start, length, screen = operands
    lambda_p = jnp.asarray(operands.lambda_p)
    loads = len(lambda_p)
    none_yet = jnp.full(loads, keys.UNSTABLE, jnp.int64)

    def policies_at(place: Int[Array, "policies"]) -> Policy:
        return numbering.decode(system, start.low + place, start.high, sizes.gpu)

    def in_window(batch: Batch) -> Batch:
        """The batch, with the pairs that fail the screen's second stage made inactive."""
        if screen is None or sizes.gpu:  # an inactive pair costs a GPU as much as any other
            return batch
        active = screen.in_window(system, batch.policy, batch.load, lambda_p, batch.active)
        return batch._replace(active=active)

    place = first_place + jnp.arange(sizes.chunk)
    policy = policies_at(place)
    active = (place < length)[None]  # (loads or 1, chunk)
    if screen is not None:
        active = screen.survivors(system, policy, lambda_p, active[0])

    # A CPU skips an inactive policy, so with one load it gains nothing by packing the others.
    if screen is None or (loads == 1 and not sizes.gpu):
        batch = in_window(Batch(policy, place, load=jnp.arange(loads)[:, None], active=active))
        best, unresolved = evaluate_and_keep_best(system, model, lambda_p, batch, none_yet)
        return Found(best, batch.active.any(axis=0), unresolved.any(axis=0))

    survivors = packing.count(active)

    def add_packed_batch(index: Int[Array, ""], found: Found) -> Found:
        pairs = packing.batch(survivors, index, sizes.packed)
        place = first_place + pairs.offset
        batch = in_window(Batch(policies_at(place), place, pairs.load, pairs.active))
        best, unresolved = evaluate_and_keep_best(system, model, lambda_p, batch, found.keys)
        return Found(
            keys=best,
            is_solved=found.is_solved.at[pairs.offset].max(batch.active),
            is_unresolved=found.is_unresolved.at[pairs.offset].max(unresolved),
        )

    batches = -(-survivors.total // sizes.packed)  # rounded up
    no_policy = jnp.zeros(sizes.chunk, bool)
    with jax.named_scope("each_survivors"):
        nothing = Found(none_yet, is_solved=no_policy, is_unresolved=no_policy)
        return lax.fori_loop(jnp.int32(0), batches, add_packed_batch, nothing)
