"""A policy: the probabilities with which the secondary user admits and selects."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ccrn_jax import checks
from ccrn_jax.model import pytree
from ccrn_jax.model.tabulated import Tabulated
from ccrn_kernels.execution import placement
from ccrn_kernels.execution.arrays import EitherArray
from ccrn_kernels.execution.precision import numbers

# An entry for each state of a system. For a `Network`, the lattice is (battery, relay).
Probabilities: TypeAlias = Float[EitherArray, "*batch_and_lattice"]

# A pass over a larger array would cost as much as solving it, so its values are checked on use.
_CHECKED_AT_ONCE = 1 << 17


@dataclasses.dataclass(frozen=True, eq=False)
class Policy(placement.CopiedToHost):
    """What the secondary user does with i quanta in its battery and j packets in its relay.

    Both arrays broadcast to (..., M + 1, N + 1), and leading axes are a batch. A full relay admits
    nothing and an empty one sends nothing, whatever `a[:, N]` and `b[:, 0]` say.

    For a `System` of your own, the arrays broadcast to (..., *system.shape). a is the probability
    that `now.choose()` is true in a busy slot, and b in an idle one.

    A float64 NumPy array is not copied, so refilling it changes the policy.

    Args:
        a: the probability of admitting an overheard primary packet.
        b: the probability of sending its own packet rather than a relayed one.

    Raises:
        ValueError: if an entry is no probability. A very large array is checked when it is used.

    Example:
        Admit only with two quanta or more, and always relay first:

        >>> import ccrn_jax as ccrn
        >>> policy = ccrn.Policy(a=[[0], [0], [1], [1]], b=0)
        >>> print(f"{ccrn.evaluate(ccrn.Network(M=3, N=3), policy, 0.2).mu_s:.4f}")
        0.3020
    """

    a: Probabilities
    b: Probabilities

    if TYPE_CHECKING:  # it takes anything that makes an array

        def __init__(self, a: ArrayLike | EitherArray, b: ArrayLike | EitherArray) -> None: ...

    def __post_init__(self) -> None:
        self.note_source_devices(self.a, self.b)
        for name in ("a", "b"):
            values = numbers(name, getattr(self, name))
            if values.size <= _CHECKED_AT_ONCE:
                checks.probabilities(name, values)
            object.__setattr__(self, name, values)


pytree.register(Policy)


def check_values(policy: Policy) -> None:
    """Refuses a policy with an entry that is no probability."""
    checks.probabilities("a", policy.a)
    checks.probabilities("b", policy.b)


def fitted(system: Tabulated, policy: Policy) -> Policy:
    """The policy as float64 arrays that have the system's axes, and broadcast to its shape."""
    checks.instance("policy", policy, Policy)
    return unchecked(_fitted_array(system, "a", policy.a), _fitted_array(system, "b", policy.b))


def _fitted_array(system: Tabulated, name: str, values: Probabilities) -> Probabilities:
    given = numbers(name, values)
    shape = system.shape
    rank = len(shape)
    if given.shape[-rank:] == shape:
        return given
    with_all_axes = given.reshape((1,) * (rank - given.ndim) + given.shape)
    sizes = zip(with_all_axes.shape[with_all_axes.ndim - rank :], shape, strict=True)
    if all(size in (1, full) for size, full in sizes):
        return with_all_axes
    wanted = ", ".join(map(str, shape))
    problem = f"has shape {given.shape}, which does not broadcast to (..., {wanted})"
    raise checks.BadValue(name, f"{problem} {system._reason_for_shape()}")


def unchecked(a: Probabilities, b: Probabilities) -> Policy:
    """A policy of arrays that need no checking."""
    policy = object.__new__(Policy)
    vars(policy).update(a=a, b=b)
    return policy


def batch_shapes(system: Tabulated, policy: Policy) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The leading axes of a and of b, for a policy that has the system's axes."""
    rank = len(system.shape)
    return policy.a.shape[: policy.a.ndim - rank], policy.b.shape[: policy.b.ndim - rank]


def written_out(system: Tabulated, policy: Policy) -> Policy:
    """The policy as full NumPy arrays, with a = 0 and b = 1 where they are no choice."""
    free = system._free_entries()
    return unchecked(np.where(free.a, policy.a, 0.0), np.where(free.b, policy.b, 1.0))


# Admit whenever possible, and always relay first. It has the two axes of a `Network`.
GREEDY = Policy(a=[[1.0]], b=[[0.0]])
