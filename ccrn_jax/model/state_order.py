"""How the states are numbered, from 0 to S - 1, and likewise the entries of a policy.

Both are points of a lattice, in which the longest axis varies most slowly. A step along it then
moves a number as little as possible, which makes the band of the transition matrix narrow. The
origin is number 0. For a `Network` the two lattices are one, so state k has entry k.
"""

from __future__ import annotations

import functools
import math
from typing import TypeVar, cast

import numpy as np
from jaxtyping import Float, Int

from ccrn_jax.model.policy import Policy
from ccrn_jax.model.tabulated import Tabulated, entries
from ccrn_kernels.chains.table import Pair, Transposed
from ccrn_kernels.execution.arrays import EitherArray, sums_by_group, xp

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


def band_width(system: Tabulated) -> int:
    """The half-width of the transition matrix."""
    return system._band_width


def to_entries(system: Tabulated, values: Values) -> Values:
    """From (..., *shape), or a shape that broadcasts to it, to (..., entries)."""
    return _flattened(system.shape, values)


def from_entries(system: Tabulated, values: Values) -> Values:
    """From (..., entries) to (..., *shape): the inverse of `to_entries`."""
    shape = system.shape
    batch = values.shape[:-1]
    axes = longest_first(shape)
    in_order = values.reshape((*batch, *(shape[axis] for axis in axes)))
    places = [len(batch) + axes.index(axis) for axis in range(len(shape))]
    return cast(Values, in_order.transpose((*range(len(batch)), *places)))


def in_each_state(system: Tabulated, by_entry: Values) -> Values:
    """From (..., entries) to (..., S): each state gets the value of its entry."""
    return by_entry if system._seen is None else xp.take(by_entry, system._seen, axis=-1)


def summed_by_entry(system: Tabulated, by_state: Values) -> Values:
    """From (..., S) to (..., entries): each entry gets the sum over its states."""
    if system._seen is None:
        return by_state
    return cast(Values, sums_by_group(by_state, system._seen, entries(system)))


def to_states(system: Tabulated, values: Values) -> Values:
    """From a policy's (..., *shape), or a shape that broadcasts to it, to (..., S)."""
    return in_each_state(system, to_entries(system, values))


def to_lattice(system: Tabulated, values: Values) -> Values:
    """From (..., S) to (..., *shape), with the sum over the states that share an entry."""
    return from_entries(system, summed_by_entry(system, values))


def table_by_state(system: Tabulated, values: object) -> Float[EitherArray, "answer states"]:
    """A field of the table of moves, as two rows over the states: for a yes, and for a no."""
    return _flattened(system._lattice, xp.broadcast_to(values, (2, *system._lattice)))


def coordinates(system: Tabulated) -> Int[np.ndarray, "axes entries"]:
    """Each thing that is seen, at each entry. For a `Network`: the battery and the relay."""
    return to_entries(system, np.indices(system.shape))


def choices(
    system: Tabulated, policy: Policy
) -> tuple[Float[EitherArray, "*batch states"], Float[EitherArray, "*batch states"]]:
    """a and b of each state."""
    return to_states(system, policy.a), to_states(system, policy.b)


def choices_in_place(system: Tabulated, policy: Policy) -> Pair | Transposed:
    """The same, but with no copy if the policy's second axis is the one that varies slowly."""
    shape = system.shape
    if longest_first(shape) != (1, 0) or system._seen is not None:
        return choices(system, policy)

    def as_it_lies(values: EitherArray) -> EitherArray:
        batch = values.shape[:-2]
        return xp.broadcast_to(values, batch + shape).reshape(*batch, math.prod(shape))

    return Transposed((as_it_lies(policy.a), as_it_lies(policy.b)), row=shape[0])


def _flattened(shape: tuple[int, ...], values: Values) -> Values:
    """From (..., *shape), or a shape that broadcasts to it, to one last axis in order of number."""
    batch = values.shape[: values.ndim - len(shape)]
    full = xp.broadcast_to(values, batch + shape)
    return full.transpose(_axes_in_order(len(batch), shape)).reshape(*batch, math.prod(shape))


@functools.lru_cache
def _axes_in_order(batch_axes: int, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Those of a batch, and then those of its lattice from the longest."""
    return *range(batch_axes), *(batch_axes + axis for axis in longest_first(shape))
