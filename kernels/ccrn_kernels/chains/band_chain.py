"""The long-run distribution of chains that are given by their diagonals."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Sequence
from numbers import Integral

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ccrn_kernels.chains.batch_job import BatchJob
from ccrn_kernels.chains.chunked import RunsOnNumpy, solve_footprint
from ccrn_kernels.execution import placement
from ccrn_kernels.execution.arrays import xp
from ccrn_kernels.execution.precision import float64, numbers, traced
from ccrn_kernels.formulas import band
from ccrn_kernels.formulas.band import Diagonals
from ccrn_kernels.operations import Active, Offsets, Operation, Pattern
from ccrn_kernels.primitive import calls, sharding
from ccrn_kernels.sharing import card

Distribution = Float[Array, "*batch states"]

# The rates of a repeated offset are added, and must not overflow. A chain with a rate above the
# first of these is scaled by the second, which only changes its unit of time.
_HUGE_RATE = 2.0**998
_SCALE_OF_HUGE_RATES = 2.0**-24


@placement.on_users_devices
def stationary(
    diagonals: Float[ArrayLike, "*batch moves states"] | Sequence, offsets: Sequence[int]
) -> Float[np.ndarray | Array, "*batch states"]:
    """The long-run distribution from state 0 of each Markov chain in a batch.

    Periodic and reducible chains are ordinary input: where state 0 can reach several closed
    classes, the answer is their mixture. It works inside `jax.jit`, `jax.vmap`, `jax.grad` and
    `jax.jvp` when float64 is on.

    Args:
        diagonals: of shape (..., K, S), for chains of S states. `diagonals[..., k, s]` is the
            probability or rate of the move from s to s + `offsets[k]`. Moves that leave the states
            are ignored.
        offsets: K integers, none of them 0. The moves of a repeated offset add up.

    Returns:
        The share of time spent in each state, of shape (..., S) and in float64. It is a NumPy
        array, unless JAX is tracing `diagonals`.

    Raises:
        ValueError: if an offset is 0 or no integer, the shapes do not agree, or JAX is tracing
            without float64. Also if a move is negative or not finite, unless it is being traced.

    Example:
        Three states, with the chance 0.1 of a step up and 0.2 of a step down:

        >>> stationary([[0.1, 0.1, 0.1], [0.2, 0.2, 0.2]], offsets=(1, -1)) * 7
        array([4., 2., 1.])
    """
    steps = _checked_offsets(offsets)
    rates = numbers("diagonals", diagonals)
    _check_shape(rates.shape, steps)
    if traced(rates):
        with float64():
            return _solve_traced(rates, steps)

    _check_rates(rates, steps)
    return _solve_with_cards(rates, steps) if card.roster().has_cards else _solve(rates, steps)


def distribution(diagonals: Diagonals, pattern: Pattern, active: Active | np.bool) -> Distribution:
    """The long-run distribution from state 0, or zeros where not `active`.

    Nothing is checked here, and the diagonals must be as `band.canonical` leaves them.
    """
    moves, states = diagonals.shape[-2:]
    operation = Operation(
        "distribution",
        pattern,
        first_mode_moves=0,
        operands=((moves, states),),
        results=((states,),),
    )
    (pi,) = calls.run(operation, active, diagonals)
    return pi


def _checked_offsets(offsets: Sequence[int]) -> Offsets:
    """The offsets as a tuple of Python's integers."""

    def is_offset(value: object) -> bool:
        return isinstance(value, Integral) and not isinstance(value, bool) and value != 0

    if not np.iterable(offsets) or not all(map(is_offset, offsets)):
        raise ValueError(f"offsets must be a tuple of non-zero integers; got {offsets!r}")
    return tuple(map(int, offsets))


def _check_shape(shape: tuple[int, ...], offsets: Offsets) -> None:
    if len(shape) < 2 or shape[-2] != len(offsets) or shape[-1] == 0:
        raise ValueError(
            f"diagonals must have shape (..., {len(offsets)}, S), with a row for each offset "
            f"and S >= 1; got {shape}"
        )


def _check_rates(diagonals: Float[np.ndarray, "*batch moves states"], offsets: Offsets) -> None:
    """Refuses a rate that is negative or not finite, unless its move leaves the states."""
    states = diagonals.shape[-1]
    for k, offset in enumerate(offsets):
        staying_inside = slice(max(0, -offset), max(0, states - offset))
        rates = diagonals[..., k, staying_inside]
        valid = (rates >= 0) & (rates < np.inf)
        if not valid.all():
            raise ValueError(f"diagonals must be finite and not negative; got {rates[~valid][0]}")


def _solve(
    diagonals: Diagonals, offsets: Offsets, active: Active | np.bool = np.True_
) -> Distribution:
    """The distribution, from diagonals in any form that `stationary` accepts."""
    huge = (diagonals > _HUGE_RATE).any((-2, -1), keepdims=True)
    scale = xp.where(huge, _SCALE_OF_HUGE_RATES, 1.0)
    diagonals, offsets = band.canonical(diagonals * scale, offsets)
    return distribution(diagonals, Pattern(offsets), active)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Band:
    """What the chains of a batch share."""

    offsets: Offsets
    states: int

    @property
    def width(self) -> int:
        return min(max(map(abs, self.offsets), default=1), self.states)

    def footprint(self) -> int:
        """The float64 values that one chain holds while it is solved."""
        copies_of_diagonals = 3 * (len(self.offsets) + 1) * self.states
        return copies_of_diagonals + solve_footprint(self.states, self.width)


@RunsOnNumpy
def _solve_rows(shared: _Band, diagonals: Diagonals, active: Active) -> Distribution:
    return _solve(diagonals, shared.offsets, active)


def _solve_with_cards(
    diagonals: Float[np.ndarray, "*batch moves states"], offsets: Offsets
) -> Distribution:
    """`_solve`, as a job of which a GPU may take a part."""
    *batch, moves, states = diagonals.shape
    rows = diagonals.reshape(math.prod(batch), moves, states)
    shared = _Band(offsets, states)
    job = BatchJob(_solve_rows, shared, len(rows), _Band.footprint, work=states * shared.width**2)
    return job.run(lambda chunk: [rows[chunk]]).reshape(*batch, states)


@functools.partial(jax.jit, static_argnums=1)
def _solve_traced(diagonals: Diagonals, offsets: Offsets) -> Distribution:
    """`_solve` as one program, in which each device takes its own part of a sharded batch."""
    solve = functools.partial(_solve, offsets=offsets)
    return sharding.on_each_shard(solve, [diagonals], own_ranks=[2])
