"""The paper's Algorithm 1: evaluate every policy of a grid, and keep the best.

`evaluate_and_keep_best` is the algorithm, on one batch. `search_span` feeds it the policies of a
span, which is a run of the grid's positions, one chunk at a time. All of it is traced by JAX.

A policy's place is its position counted from the start of the span. Its key is one integer that
holds its μs and its place, so the highest key names the best policy: see `keys.py`.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from ccrn_jax.analysis.interface import GridScreen, Model
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.system import System
from ccrn_jax.runtime import devices
from ccrn_jax.search.grid import keys, packing
from ccrn_jax.search.grid.numbering import Numbering, SplitPosition


def evaluate_and_keep_best(
    system: System,
    model: Model,
    lambda_p: Float[Array, "loads"],
    batch: "Batch",
    best: Int[Array, "loads"],
) -> Int[Array, "loads"]:
    """Algorithm 1 on a batch: the key of the best policy at each load, given the best so far."""
    # Step 1: for each policy, find the μp that agrees with equation 2, and μs by equation 4. The
    # paper scans μp in fixed steps, whereas the model solves for it.
    point = model.throughput(system, batch.policy, lambda_p[batch.load], batch.active)

    # Step 2 only ends that loop. Step 3: keep the stable policy with the highest μs.
    candidates = keys.encode(point, batch.place, batch.active)
    return keys.highest_at_each_load(best, candidates, batch.load)


class Batch(NamedTuple):
    """Pairs of a policy and a load. The fields broadcast to (loads, policies), or to (pairs,)."""

    policy: Policy
    place: Int[Array, "policies"]
    load: Int[Array, "..."]  # an index into λp
    active: Bool[Array, "..."]  # False for padding, and for a pair that the screen has ruled out


class Span(NamedTuple):
    """Consecutive positions of a grid, all in one block of its numbering."""

    start: SplitPosition
    length: Int[Array, ""]


class Sizes(NamedTuple):
    """What fixes the shapes of the compiled program."""

    chunk: int  # policies screened at once
    packed: int  # pairs that survived the screen, evaluated at once
    gpu: bool  # whether to use the forms that suit a GPU


class Found(NamedTuple):
    """The outcome of the policies searched so far."""

    keys: Int[Array, "*devices loads"]  # of the best policy at each load
    solved: Int[Array, "*devices"]  # policies that were evaluated in full, at any load


def search_span(
    numbering: Numbering,
    sizes: Sizes,
    system: System,
    model: Model,
    lambda_p: Float[Array, "loads"],
    span: Span,
    screen: GridScreen | None,
) -> Found:
    """What this device finds in its share of a span. The devices take its chunks in turn.

    A screen, if the model has one, spares the evaluation of most policies that cannot beat the
    best before this span. It has two stages, `survivors` and then `in_window`.

    The result has a first axis of length 1, along which the devices' results are joined.
    """
    first_place = devices.index() * sizes.chunk
    stride = devices.count() * sizes.chunk
    loads = len(lambda_p)
    low, high = span.start  # the position within its block, and the digits that name the block
    # A CPU skips an inactive policy, so with one load it gains nothing by packing the others.
    worth_packing = screen is not None and (loads > 1 or sizes.gpu)

    def search_chunk(index: Int[Array, ""], found: Found) -> Found:
        """Adds this device's chunk number `index` to what has been found."""
        start = first_place + index * stride
        place = start + jnp.arange(sizes.chunk)
        policy = numbering.decode(system, low + place, high, sizes.gpu)
        active = (place < span.length)[None]
        if screen is not None:
            active = screen.survivors(system, policy, lambda_p, active[0])
        if worth_packing:
            return search_survivors(start, active, found)

        batch = in_window(Batch(policy, place, load=jnp.arange(loads)[:, None], active=active))
        best = evaluate_and_keep_best(system, model, lambda_p, batch, found.keys)
        return Found(best, found.solved + batch.active.any(axis=0).sum())

    def search_survivors(
        start: Int[Array, ""], survived: Bool[Array, "loads chunk"], found: Found
    ) -> Found:
        """Adds the chunk that begins at `start`, with its surviving pairs packed into batches."""
        survivors = packing.count(survived)

        def search_batch(index: Int[Array, ""], so_far: _InChunk) -> _InChunk:
            pairs = packing.batch(survivors, index, sizes.packed)
            policy = numbering.decode(system, low + start + pairs.offset, high, sizes.gpu)
            batch = in_window(Batch(policy, start + pairs.offset, pairs.load, pairs.active))
            best = evaluate_and_keep_best(system, model, lambda_p, batch, so_far.keys)
            return _InChunk(best, so_far.is_solved.at[pairs.offset].max(batch.active))

        batches = -(-survivors.total // sizes.packed)  # rounded up
        before = _InChunk(found.keys, is_solved=jnp.zeros(sizes.chunk, bool))
        with jax.named_scope("each_survivors"):
            after = lax.fori_loop(jnp.int32(0), batches, search_batch, before)
        return Found(after.keys, found.solved + after.is_solved.sum())

    def in_window(batch: Batch) -> Batch:
        """The batch, with the pairs that fail the screen's second stage made inactive."""
        if screen is None:
            return batch
        active = screen.in_window(system, batch.policy, batch.load, lambda_p, batch.active)
        return batch._replace(active=active)

    nothing = Found(keys=jnp.full(loads, keys.UNSTABLE, jnp.int64), solved=jnp.int64(0))
    with jax.named_scope("each_chunk"):
        chunks = -((first_place - span.length) // stride)  # (length - first) / stride, rounded up
        found = lax.fori_loop(0, chunks, search_chunk, nothing)
    return Found(found.keys[None], found.solved[None])


class _InChunk(NamedTuple):
    """`Found` within a chunk, where a policy may be evaluated at several loads but counts once."""

    keys: Int[Array, "loads"]
    is_solved: Bool[Array, "chunk"]
