"""The seam between a system and all that analyses it.

The analyses and the search methods take a `Tabulated`, and ask it for nothing but what is declared
here. There are two: `Network`, the paper's, and `played.Explored`, which a user's `System` becomes.

A policy has an *entry* for each value of what it sees. A `Network` sees its whole state, so there
the entries are the states. In a user's system, several states may share an entry.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Collection, Iterator
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from ccrn_jax.model.table import ByChoice, MoveTable
from ccrn_kernels.execution.arrays import EitherArray, xp
from ccrn_kernels.execution.caching import cached_for_floats


class FreeEntries(NamedTuple):
    """Where a policy's choice makes a difference. Elsewhere a is taken as 0, and b as 1."""

    a: Bool[np.ndarray, "*shape"]
    b: Bool[np.ndarray, "*shape"]


class Tabulated(abc.ABC):
    """A secondary system with finitely many states, which shares a primary user's channel.

    It is a hashable pytree. The members that are not abstract are where it can vouch for more than
    its table shows, and their defaults hold for any system. Names begin with an underscore to keep
    them out of the public interface of `Network`.
    """

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """Of a policy's a and b: how many values each thing that it sees can take."""

    @property
    @abc.abstractmethod
    def _axes(self) -> tuple[str, ...]:
        """The name of each of those things."""

    @property
    @abc.abstractmethod
    def _lattice(self) -> tuple[int, ...]:
        """The shape that the states have in its table."""

    @property
    @abc.abstractmethod
    def _seen(self) -> Int[np.ndarray, "states"] | None:
        """The entry of each state, numbered as in `state_order.py`. None if that is its own."""

    @property
    @abc.abstractmethod
    def _band_width(self) -> int:
        """The most that a slot changes a state's number."""

    @abc.abstractmethod
    def _row_major(self) -> Int[np.ndarray, "states"]:
        """The states' numbers, in the order in which the first variable changes most slowly."""

    @abc.abstractmethod
    def _mean_changes(self) -> Iterator[tuple[ByChoice, ByChoice]]:
        """For each state variable, its expected change in a busy slot and in an idle one."""

    @abc.abstractmethod
    def _reason_for_shape(self) -> str:
        """Words that follow the shape of a policy in an error."""

    @abc.abstractmethod
    def _table(self) -> MoveTable:
        """What happens in one slot. Callers use `table_of`, which keeps the last few."""

    @abc.abstractmethod
    def _free_entries(self) -> FreeEntries:
        """The entries of a and b that a search should vary."""

    def _as_given(self) -> object:
        """What the user passed as `net`."""
        return self

    @property
    def _sees_enough(self) -> bool:
        """Whether a policy can tell apart any two states in which it makes the same choice."""
        return True

    def _as_float64(self) -> Self:
        """Itself, with each leaf as a Python float, or in float64 if JAX is tracing it."""
        return self

    def _optional_parameters(self) -> tuple[str, ...]:
        """The names of the leaves that add moves to the table, unless they are 0."""
        return ()

    def _without_defaults(self, also: Collection[str] = ()) -> Self:
        """Itself, ready for `jax.jit`: with None for each optional parameter that is not in use.

        A compiled program cannot see that a traced number is 0, but it can see a None. `also`
        names more parameters to take as 0.
        """
        return self._as_float64()

    def _is_finite(self) -> bool:
        """Whether the state holds the whole system, with no unbounded queue left out of it."""
        return True

    def _backlog_gets_least_service(self) -> bool:
        """Whether a busy period that goes on for ever is served at just `least_service`."""
        return False

    def _idle_distribution(self) -> Float[EitherArray, "*lattice"] | None:
        """The long-run distribution with no primary user, if no choice can then change it or μs."""
        return None

    def _rho_range(
        self, lambda_p: Float[EitherArray, "*batch"]
    ) -> tuple[Float[EitherArray, "*batch"], Float[EitherArray, "*batch"]]:
        """The least and the most ρ at which any policy can have ρ·μp(ρ) = λp."""
        least_service = table_of(self).least_service
        most = xp.where(least_service > 0, lambda_p / xp.maximum(least_service, 1e-300), 1.0)
        return lambda_p, most  # since least_service ≤ μp ≤ 1


@cached_for_floats
def table_of(system: Tabulated) -> MoveTable:
    """The system's table of moves. It is shared between calls, so do not write to it."""
    return system._table()


@cached_for_floats
def without_defaults(system: Tabulated) -> Tabulated:
    """`system._without_defaults()`, as the same object each time, which caches find at once."""
    return system._without_defaults()


def states(system: Tabulated) -> int:
    """S, the number of states."""
    return math.prod(system._lattice)


def entries(system: Tabulated) -> int:
    """The number of entries in a policy's a, and likewise in its b."""
    return math.prod(system.shape)
