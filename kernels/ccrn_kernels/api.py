"""The validating front of the kernel."""

import functools
import math
import numbers as abstract
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from ccrn_kernels import band, placement, sharding
from ccrn_kernels.dispatch import xp
from ccrn_kernels.precision import float64, numbers, traced


@placement.follows_user
def stationary(diagonals: Any, offsets: Sequence[int]) -> Any:
    """The long-run distribution from state 0 of each chain in a batch, as (..., S).

    `diagonals[..., k, s]` is the probability or rate of the move from s to s + `offsets[k]`.
    Moves that leave the range are ignored. Periodic and reducible chains are ordinary input:
    where state 0 can reach several closed classes, the answer is their mixture.

    Works inside `jax.jit`, `jax.vmap`, `jax.grad` and `jax.jvp` when float64 is on.

    >>> stationary([[0.1, 0.1, 0.1], [0.2, 0.2, 0.2]], (1, -1)) * 7
    array([4., 2., 1.])
    """
    if not np.iterable(offsets) or not all(map(_is_offset, offsets)):
        raise ValueError(f"offsets must be a tuple of non-zero integers; got {offsets!r}")
    offsets = tuple(map(int, offsets))
    diagonals = numbers("diagonals", diagonals)
    if diagonals.ndim < 2 or diagonals.shape[-2] != len(offsets) or not diagonals.shape[-1]:
        raise ValueError(
            f"diagonals must have shape (..., {len(offsets)}, S), with a row for each offset "
            f"and S >= 1; got {diagonals.shape}"
        )
    if traced(diagonals):
        with float64():
            return _compiled(diagonals, offsets)
    states = diagonals.shape[-1]
    for k, offset in enumerate(offsets):
        moves = diagonals[..., k, max(0, -offset) : max(0, states - offset)]
        if (bad := moves[~((moves >= 0) & (moves < np.inf))]).size:
            raise ValueError(f"diagonals must be finite and not negative; got {bad[0]}")
    work = states * math.prod(band.Pattern(offsets or (1,)).reach)
    with placement.suiting(math.prod(diagonals.shape[:-2]), work):
        return _stationary(diagonals, offsets)


def _is_offset(value: object) -> bool:
    return isinstance(value, abstract.Integral) and not isinstance(value, bool) and value != 0


def _stationary(diagonals: Any, offsets: band.Offsets) -> Any:
    # Rates have no unit of time, and those of a repeated offset must add up to a finite number.
    huge = (diagonals > 2.0**998).any((-2, -1), keepdims=True)
    diagonals, offsets = band.canonical(diagonals * xp.where(huge, 2.0**-24, 1.0), offsets)
    return band.distribution(diagonals, band.Pattern(offsets), np.True_)


@functools.partial(jax.jit, static_argnums=1)
def _compiled(
    diagonals: Float[Array, "*batch moves states"], offsets: band.Offsets
) -> Float[Array, "*batch states"]:
    solve = functools.partial(_stationary, offsets=offsets)
    return sharding.on_each_shard(solve, [diagonals], own_ranks=[2])
