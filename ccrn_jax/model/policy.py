"""A policy: the probabilities with which the secondary user admits and selects."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from ccrn_jax import checks
from ccrn_jax.model import pytree
from ccrn_jax.model.network import Network
from ccrn_kernels import placement
from ccrn_kernels.precision import numbers

# A pass over a larger array would cost as much as solving it, so its values are checked on use.
_CHECKED_AT_ONCE = 1 << 17


@dataclasses.dataclass(frozen=True, eq=False)
class Policy:
    """What the secondary user does with i quanta in its battery and j packets in its relay.

    Both arrays broadcast to (..., M + 1, N + 1), and leading axes are a batch. A full relay admits
    nothing and an empty one sends nothing, whatever `a[:, N]` and `b[:, 0]` say.

    A float64 NumPy array is not copied, so refilling it changes the policy.

    Args:
        a: the probability of admitting an overheard primary packet.
        b: the probability of sending its own packet rather than a relayed one.
    """

    a: Any
    b: Any

    def __post_init__(self) -> None:
        placement.remember(self, self.a, self.b)
        for name in ("a", "b"):
            values = numbers(name, getattr(self, name))
            if values.size <= _CHECKED_AT_ONCE:
                checks.probabilities(name, values)
            object.__setattr__(self, name, values)


pytree.register(Policy)


def check_values(policy: Policy) -> None:
    checks.probabilities("a", policy.a)
    checks.probabilities("b", policy.b)


def fitted(net: Network, policy: Policy) -> Policy:
    """The policy as float64 arrays of two or more axes, which broadcast to the network's shape."""
    checks.instance("net", net, Network)
    checks.instance("policy", policy, Policy)
    arrays = []
    for name in ("a", "b"):
        given = numbers(name, getattr(policy, name))
        values = given.reshape((1,) * (2 - given.ndim) + given.shape)
        if any(
            size not in (1, full) for size, full in zip(values.shape[-2:], net.shape, strict=True)
        ):
            raise checks.BadValue(
                name,
                f"has shape {given.shape}, which does not broadcast to (..., {net.shape[0]}, "
                f"{net.shape[1]}) as M = {net.M} and N = {net.N} require",
            )
        arrays.append(values)
    return unchecked(*arrays)


def unchecked(a: Any, b: Any) -> Policy:
    """A policy of arrays that need no checking."""
    return _STRUCTURE.unflatten((a, b))


def free_entries(net: Network) -> tuple[np.ndarray, np.ndarray]:
    """Where a and b are choices: the relay has room, and the relay has a packet."""
    j = np.broadcast_to(np.arange(net.shape[1]), net.shape)
    return j < net.N, (j > 0) | (net.N == math.inf)


def written_out(net: Network, policy: Policy) -> Policy:
    """The policy as full NumPy arrays, with the fixed entries in place."""
    room, backlog = free_entries(net)
    return unchecked(np.where(room, policy.a, 0.0), np.where(backlog, policy.b, 1.0))


GREEDY = Policy(a=[[1.0]], b=[[0.0]])  # carries the most primary traffic at any ρ
_STRUCTURE: Any = jax.tree.structure(GREEDY)
