"""Banded matrices, stored as diagonals: `diagonals[..., k, s]` moves state s to s + offsets[k]."""

from __future__ import annotations

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ccrn_kernels.execution.arrays import xp
from ccrn_kernels.operations import Offsets

Diagonals = Float[Array | np.ndarray, "*batch moves states"]


def targets(offsets: Offsets, states: int) -> Int[np.ndarray, "moves states"]:
    """The state that each move ends in. Near the edges, some are outside 0 to `states` - 1."""
    return np.arange(states) + np.array(offsets)[:, None]


def canonical(diagonals: Diagonals, offsets: Offsets) -> tuple[Diagonals, Offsets]:
    """The same chain with each offset once, and with 0 for every move that leaves the states.

    A chain with no move that could stay among its states gets one diagonal of zeros.
    """
    *batch, _, states = diagonals.shape
    kept, inside = _moves_inside(offsets, states)
    if not kept:
        return xp.zeros_like(diagonals, shape=(*batch, 1, states)), (1,)
    if kept != offsets:
        diagonals = _summed_by_offset(diagonals, offsets, kept)
    return xp.where(inside, diagonals, 0.0), kept


@functools.lru_cache(maxsize=8)
def _moves_inside(offsets: Offsets, states: int) -> tuple[Offsets, Bool[np.ndarray, "kept states"]]:
    """The distinct offsets that can stay among the states, and from which states they do."""
    kept = tuple(dict.fromkeys(offset for offset in offsets if abs(offset) < states))
    ends = targets(kept, states)
    return kept, (ends >= 0) & (ends < states)


def _summed_by_offset(diagonals: Diagonals, offsets: Offsets, kept: Offsets) -> Diagonals:
    """For each kept offset, the sum of the diagonals that have it."""
    groups = [np.flatnonzero(np.equal(offsets, offset)) for offset in kept]
    sizes = np.array([len(group) for group in groups])
    # The groups are padded to one length, so that a single gather serves them all.
    padded = np.array([np.resize(group, sizes.max()) for group in groups])
    is_member = np.arange(sizes.max()) < sizes[:, None]
    return xp.where(is_member[..., None], diagonals[..., padded, :], 0.0).sum(-2)


def dense(diagonals: Diagonals, offsets: Offsets) -> Float[Array, "*batch states states"]:
    """The full matrix with these diagonals. An offset may be 0, or be repeated."""
    state = jnp.arange(diagonals.shape[-1])
    matrix = jnp.zeros(())
    for diagonal, offset in zip(jnp.unstack(diagonals, axis=-2), offsets, strict=True):
        on_diagonal = state - state[:, None] == offset
        matrix += jnp.where(on_diagonal, diagonal[..., None], 0.0)
    return matrix
