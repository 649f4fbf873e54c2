"""Families of policies: which states share their probabilities.

| family    | a and b may depend on                                  |
| full      | the whole state                                        |
| identical | nothing: the paper's heuristic                         |
| battery   | the first of two state variables                       |
| relay     | the second                                             |
| threshold | both, but only through a level of each, and are 0 or 1 |
"""

from __future__ import annotations

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from ccrn_jax import checks
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.model.system import FreeEntries, System
from ccrn_kernels.execution.arrays import EitherArray, xp

CONTINUOUS = ("full", "identical", "battery", "relay")
FAMILIES = (*CONTINUOUS, "threshold")


@dataclasses.dataclass(frozen=True)
class Sharing:
    """A continuous family: `a[state]` and `b[state]` say which parameter each entry takes.

    The parameters belong to a and to b in turn, for as long as both have more. Each one's are
    numbered from the empty relay up. An entry that is no choice takes its array's first.
    """

    a: Int[np.ndarray, "*lattice"]
    b: Int[np.ndarray, "*lattice"]
    parameters: int
    free: FreeEntries

    def policy(self, values: Float[EitherArray, "*batch parameters"]) -> Policy:
        """The policies with these parameters."""
        return unchecked(values[..., self.a], values[..., self.b])

    @property
    def length(self) -> int:
        """Of a vector of parameters. Even with no choice, a and b each take one."""
        return max(self.parameters, 2)

    def values_of(self, a: ArrayLike, b: ArrayLike) -> Float[np.ndarray, "*batch parameters"]:
        """The parameters of policies of this family, from their a and b, (..., *lattice)."""
        a, b, _ = np.broadcast_arrays(a, b, self.a)
        values = np.zeros((*a.shape[: a.ndim - self.a.ndim], self.length))
        values[..., self.a[self.free.a]] = a[..., self.free.a]
        values[..., self.b[self.free.b]] = b[..., self.free.b]
        return values


def sharing(system: System, family: str) -> Sharing:
    """The parameters of a continuous family on this system."""
    _check_axes(system, family)
    free = system._free_entries()
    groups_a = _groups(free.a, family)
    groups_b = _groups(free.b, family)
    alternating = min(groups_a.max(), groups_b.max()) + 1  # groups that both have
    a = np.where(groups_a < alternating, 2 * groups_a, alternating + groups_a)
    b = np.where(groups_b < alternating, 2 * groups_b + 1, alternating + groups_b)
    has_choices = free.a.any() or free.b.any()
    parameters = int(max(a.max(), b.max())) + 1 if has_choices else 0
    return Sharing(a, b, parameters, free)


def _groups(free: Bool[np.ndarray, "*lattice"], family: str) -> Int[np.ndarray, "*lattice"]:
    """Numbers from 0 up, equal for the free entries that share a probability, and 0 elsewhere."""
    if family == "full":
        labels = np.arange(free.size).reshape(free.shape, order="F")
    elif family == "identical":
        labels = np.zeros(free.shape, int)
    else:
        labels = np.indices(free.shape)[0 if family == "battery" else 1]
    groups = np.zeros(free.shape, int)
    _, groups[free] = np.unique(labels[free], return_inverse=True)
    return groups


def threshold_rules(system: System) -> int:
    """How many rules a, and likewise b, can follow in the threshold family."""
    _check_axes(system, "threshold")
    return int(system._free_entries().a.sum()) + 1


def threshold_policy(
    system: System, admit: Float[EitherArray, "*batch"], relay: Float[EitherArray, "*batch"]
) -> Policy:
    """The 0/1 policies with these rule numbers, which are whole but given as floats.

    Rule 0 is never. The others admit when the battery is at least some level and the relay is below
    some length, and relay when both are at least some level. Rule 1 is always.
    """
    levels = system.shape[0]
    i, j = np.indices(system.shape, sparse=True)
    free = system._free_entries()

    def applies(
        rule: Float[EitherArray, "*batch"], packets: Int[np.ndarray, "1 relay"]
    ) -> EitherArray:
        """Rule 1 + k·levels + l applies with at least k of these packets, and l quanta."""
        number = rule[..., None, None] - 1
        least_packets = xp.floor((number + 0.5) / levels)
        least_quanta = number - least_packets * levels
        return (number >= 0) & (i >= least_quanta) & (packets >= least_packets)

    further_room = free.a[0].sum() - 1 - j
    further_packets = j - free.b[0].argmax()
    a = applies(admit, further_room)
    b = ~applies(relay, further_packets)
    return unchecked(a.astype(float), b.astype(float))


def _check_axes(system: System, family: str) -> None:
    if family not in ("full", "identical") and len(system.shape) != 2:
        problem = f"{family} needs a state of a battery and a relay; use full or identical"
        raise checks.BadValue("family", problem)
