"""Banded matrices stored as diagonals: `diagonals[..., k, s]` moves s to s + offsets[k]."""

import jax
import jax.numpy as jnp
import numpy as np

Offsets = tuple[int, ...]

# Every state restarts from state 0 at this rate. That leaves one closed class, whose distribution
# is the long-run one from state 0, and keeps every quantity of the elimination below 1 / RESTART.
RESTART = 1e-200


def width(offsets: Offsets) -> int:
    """The half-width of the band."""
    return max(map(abs, offsets))


def canonical(diagonals: jax.Array, offsets: Offsets) -> tuple[jax.Array, Offsets]:
    """The same chain with distinct offsets, shortest first, and no move that leaves the range."""
    xp, states = diagonals.__array_namespace__(), diagonals.shape[-1]
    kept = tuple(sorted(dict.fromkeys(k for k in offsets if abs(k) < states), key=abs))
    if not kept:
        return xp.zeros((*diagonals.shape[:-2], 1, states), diagonals.dtype), (1,)
    if kept != offsets:
        rows = [diagonals[..., np.flatnonzero(np.equal(offsets, offset)), :] for offset in kept]
        diagonals = xp.stack([row.sum(-2) for row in rows], -2)
    targets = xp.arange(states) + np.array(kept)[:, None]
    return xp.where((targets >= 0) & (targets < states), diagonals, 0.0), kept


def shift(values: jax.Array, offset: int) -> jax.Array:
    """Moves entry s of the last axis to s + offset, and fills with zeros."""
    padding = [(0, 0, 0)] * (values.ndim - 1) + [(offset, -offset, 0)]
    return jax.lax.pad(values, jnp.zeros((), values.dtype), padding)


def net_inflow(mass: jax.Array, diagonals: jax.Array, offsets: Offsets) -> jax.Array:
    """The row vector `mass` times the generator whose off-diagonal part is `diagonals`."""
    flows = mass[..., None, :] * diagonals
    if len(offsets) > 16:  # one scatter, where a shift for each diagonal would be slow to compile
        targets = np.clip(
            np.arange(mass.shape[-1]) + np.array(offsets)[:, None], 0, mass.shape[-1] - 1
        )
        return (-flows.sum(-2)).at[..., targets].add(flows)
    net = jnp.zeros(())
    for flow, offset in zip(jnp.unstack(flows, axis=-2), offsets, strict=True):
        net += shift(flow, offset) - flow
    return net


def dense(diagonals: jax.Array, offsets: Offsets) -> jax.Array:
    """The (..., S, S) matrix with these diagonals. An offset may be zero here."""
    index = jnp.arange(diagonals.shape[-1])
    matrix = jnp.zeros(())
    for diagonal, offset in zip(jnp.unstack(diagonals, axis=-2), offsets, strict=True):
        matrix += jnp.where(index - index[:, None] == offset, diagonal[..., None], 0.0)
    return matrix
