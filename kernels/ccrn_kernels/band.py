"""Banded matrices stored as diagonals: `diagonals[..., k, s]` moves s to s + offsets[k]."""

import jax
import jax.numpy as jnp
import numpy as np

from ccrn_kernels import primitive
from ccrn_kernels.dispatch import xp
from ccrn_kernels.operation import Offsets, Operation, Pattern


def targets(offsets: Offsets, states: int) -> np.ndarray:
    """Where each move ends, (K, S). Some are outside the range."""
    return np.arange(states) + np.array(offsets)[:, None]


def canonical(diagonals: jax.Array, offsets: Offsets) -> tuple[jax.Array, Offsets]:
    """The same chain with distinct offsets, and no move that leaves the range."""
    states = diagonals.shape[-1]
    kept = tuple(dict.fromkeys(k for k in offsets if abs(k) < states))
    if not kept:
        return xp.zeros_like(diagonals, shape=(*diagonals.shape[:-2], 1, states)), (1,)
    if kept != offsets:
        copies = [np.flatnonzero(np.equal(offsets, offset)) for offset in kept]
        most = max(map(len, copies))
        rows = np.array([np.resize(each, most) for each in copies])
        real = np.arange(most) < np.array([[len(each)] for each in copies])
        diagonals = xp.where(real[..., None], diagonals[..., rows, :], 0.0).sum(-2)
    ends = targets(kept, states)
    return xp.where((ends >= 0) & (ends < states), diagonals, 0.0), kept


def dense(diagonals: jax.Array, offsets: Offsets) -> jax.Array:
    """The (..., S, S) matrix with these diagonals. An offset may be zero here."""
    index = jnp.arange(diagonals.shape[-1])
    matrix = jnp.zeros(())
    for diagonal, offset in zip(jnp.unstack(diagonals, axis=-2), offsets, strict=True):
        matrix += jnp.where(index - index[:, None] == offset, diagonal[..., None], 0.0)
    return matrix


def distribution(diagonals: jax.Array, pattern: Pattern, active: jax.Array | np.bool) -> jax.Array:
    """The long-run distribution from state 0 of a canonical band; zeros where not `active`."""
    shape = diagonals.shape[-2:]
    operation = Operation("distribution", pattern, 0, (shape,), (shape[1:],))
    return primitive.run(operation, active, diagonals)[0]
