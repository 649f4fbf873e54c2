"""How the states of a lattice are numbered, from 0 to S - 1.

The longest axis varies most slowly. A step along it then moves a state's number as little as
possible, which makes the band of the transition matrix narrow. The origin is state 0.
"""

from __future__ import annotations

import functools
import math
from typing import TypeVar, cast

import numpy as np
from jaxtyping import Float, Int

from ccrn_jax.model.policy import Policy
from ccrn_jax.model.system import System, states
from ccrn_kernels.execution.arrays import EitherArray, xp

Values = TypeVar("Values", bound=EitherArray)


@functools.lru_cache
def longest_first(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axes, from the one that varies most slowly to the one that varies fastest."""
    return tuple(sorted(range(len(shape)), key=lambda axis: -shape[axis]))


@functools.lru_cache
def strides(shape: tuple[int, ...], axes: tuple[int, ...]) -> tuple[int, ...]:
    """How far a state's number moves with one step along each axis, if `axes` is their order."""
    faster_axes = (axes[axes.index(axis) + 1 :] for axis in range(len(shape)))
    return tuple(math.prod(shape[axis] for axis in faster) for faster in faster_axes)


def band_width(system: System) -> int:
    """The half-width of the transition matrix, if no slot changes a variable by more than 1."""
    return sum(strides(system.shape, longest_first(system.shape)))


def to_states(system: System, values: Values) -> Values:
    """From (..., *lattice), or a shape that broadcasts to it, to (..., S)."""
    shape = system.shape
    batch = values.shape[: -len(shape)]
    axes = [len(batch) + axis for axis in longest_first(shape)]
    full = xp.broadcast_to(values, batch + shape)
    return full.transpose(*range(len(batch)), *axes).reshape(*batch, states(system))


def to_lattice(system: System, values: Values) -> Values:
    """From (..., S) to (..., *lattice): the inverse of `to_states`."""
    shape = system.shape
    batch = values.shape[:-1]
    axes = longest_first(shape)
    in_order = values.reshape(*batch, *(shape[axis] for axis in axes))
    places = [len(batch) + axes.index(axis) for axis in range(len(shape))]
    return cast(Values, in_order.transpose(*range(len(batch)), *places))


def coordinates(system: System) -> Int[np.ndarray, "variables states"]:
    """Each state variable in each state. For a `Network`: the battery and the relay."""
    return to_states(system, np.indices(system.shape))


def choices(
    system: System, policy: Policy
) -> tuple[Float[EitherArray, "*batch states"], Float[EitherArray, "*batch states"]]:
    """a and b of each state."""
    return to_states(system, policy.a), to_states(system, policy.b)
