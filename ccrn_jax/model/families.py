"""Families of policies: which states share their probabilities.

| family    | a and b may depend on                                  |
| full      | all that is seen                                       |
| identical | nothing: the paper's heuristic                         |
| battery   | what is seen under that name                           |
| relay     | likewise                                               |
| threshold | both, but only through a level of each, and are 0 or 1 |
"""

from __future__ import annotations

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from ccrn_jax import checks
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.model.tabulated import FreeEntries, Tabulated
from ccrn_kernels.execution.arrays import EitherArray, xp

CONTINUOUS = ("full", "identical", "battery", "relay")
FAMILIES = (*CONTINUOUS, "threshold")


@dataclasses.dataclass(frozen=True)
class Sharing:
    """A continuous family: `a[state]` and `b[state]` say which parameter each entry takes.

    The parameters belong to a and to b in turn, for as long as both have more. Each one's are
    numbered from the empty relay up. An entry that is no choice takes its array's first. If one
    array has no choice at all, the parameters are all the other's.
    """

    a: Int[np.ndarray, "*lattice"]
    b: Int[np.ndarray, "*lattice"]
    parameters: int
    free: FreeEntries

    def policy(self, values: Float[EitherArray, "*batch parameters"]) -> Policy:
        """The policies with these parameters."""
        return unchecked(values[..., self.a], values[..., self.b])

    @property
    def has_both(self) -> bool:
        """Whether a and b each have parameters."""
        return bool(self.free.a.any() and self.free.b.any())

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


def sharing(system: Tabulated, family: str) -> Sharing:
    """The parameters of a continuous family on this system."""
    free = system._free_entries()
    groups_a = _groups(system, free.a, family)
    groups_b = _groups(system, free.b, family)
    if not (free.a.any() and free.b.any()):
        parameters = int(max(groups_a.max(), groups_b.max())) + int(free.a.any() or free.b.any())
        return Sharing(groups_a, groups_b, parameters, free)
    alternating = min(groups_a.max(), groups_b.max()) + 1  # groups that both have
    a = np.where(groups_a < alternating, 2 * groups_a, alternating + groups_a)
    b = np.where(groups_b < alternating, 2 * groups_b + 1, alternating + groups_b)
    return Sharing(a, b, int(max(a.max(), b.max())) + 1, free)


def _groups(
    system: Tabulated, free: Bool[np.ndarray, "*shape"], family: str
) -> Int[np.ndarray, "*shape"]:
    """Numbers from 0 up, equal for the free entries that share a probability, and 0 elsewhere."""
    if family == "full":
        labels = np.arange(free.size).reshape(free.shape, order="F")
    elif family == "identical":
        labels = np.zeros(free.shape, int)
    elif family in system._axes:
        labels = np.indices(free.shape)[system._axes.index(family)]
    else:
        problem = (
            f"{family} needs a system that sees a variable of that name; use full or identical"
        )
        raise checks.BadValue("family", problem)
    groups = np.zeros(free.shape, int)
    _, groups[free] = np.unique(labels[free], return_inverse=True)
    return groups


def threshold_variable(system: Tabulated) -> Int[np.ndarray, "*shape"]:
    """What simple policies follow: the battery at each entry, or else the first thing seen."""
    if not system.shape:
        return np.zeros((), int)
    axis = system._axes.index("battery") if "battery" in system._axes else 0
    return np.indices(system.shape)[axis]


def threshold_rules(system: Tabulated) -> int:
    """How many rules a, and likewise b, can follow in the threshold family."""
    if system._axes != ("battery", "relay") or not _chooses_as_in_the_paper(system):
        problem = "threshold needs the paper's battery, relay and choices; use full or identical"
        raise checks.BadValue("family", problem)
    return int(system._free_entries().a.sum()) + 1


def threshold_policy(
    system: Tabulated, admit: Float[EitherArray, "*batch"], relay: Float[EitherArray, "*batch"]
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


def _chooses_as_in_the_paper(system: Tabulated) -> bool:
    """Whether a is free just where the relay has room, and b just where it has a packet."""
    if not system._is_finite():
        return True
    _, j = np.indices(system.shape)
    free = system._free_entries()
    return np.array_equal(free.a, j < j.max()) and np.array_equal(free.b, j > 0)
