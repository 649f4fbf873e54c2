"""What the analyses return. Every field begins with the axes of the batch."""

from __future__ import annotations

import dataclasses
import math
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float

from ccrn_jax.analysis.answer import Answer
from ccrn_kernels.execution.arrays import EitherArray, xp

# NumPy's arrays, unless the analysis ran under a JAX transformation.
Values: TypeAlias = Float[EitherArray, "*batch"]
Flags: TypeAlias = Bool[EitherArray, "*batch"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rates(Answer):
    """The service rates at a given ρ, from `service_rates`.

    Attributes:
        mu_p: the probability that a busy slot takes a packet off the primary queue.
        mu_s: the secondary user's own packets that arrive in a slot.

    Example:
        >>> import ccrn_jax as ccrn
        >>> rates = ccrn.service_rates(ccrn.Network(M=3, N=3), ccrn.Policy(a=0, b=1), 0.5)
        >>> print(f"{rates.mu_p:.2f} {rates.mu_s:.2f}")
        0.30 0.35
    """

    mu_p: Values
    mu_s: Values

    _kind = "rates"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OperatingPoint(Answer):
    """Where the network settles under a primary load, from `evaluate`.

    Attributes:
        stable: whether it settles. If not, `mu_s` is 0 and the rest are NaN.
        rho: the probability that the primary user is busy.
        mu_p, mu_s: the service rates there.
        primary_delay: mean slots from a primary packet's arrival to its delivery. None in the
            decoupled model.

    Example:
        >>> import ccrn_jax as ccrn
        >>> point = ccrn.evaluate(ccrn.Network(M=3, N=3), ccrn.Policy(a=0, b=1), 0.15, "coupled")
        >>> print(f"{point.stable} {point.rho:.2f} {point.primary_delay:.2f}")
        True 0.50 5.67
    """

    stable: Flags
    rho: Values
    mu_p: Values
    mu_s: Values
    primary_delay: Values | None = None

    _kind = "evaluate"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Queues(Answer):
    """The queues of the real protocol at the start of a slot, in the long run, from `queues`.

    Attributes:
        stable: whether there is a long run. If not, the rest are NaN.
        primary_queue, relay_queue, battery: mean lengths.
        distribution: of (battery, relay), with two more axes, (..., M + 1, N + 1).
        primary_tail: `primary_tail[..., k]` is the probability of more than k primary packets.

    For a `System` of your own, `relay_queue` is the mean of `held`, and `battery` that of a
    variable of that name, or else NaN. `distribution` is that of what the policy sees. `means` has
    the rest.

    Example:
        >>> import ccrn_jax as ccrn
        >>> found = ccrn.queues(ccrn.Network(M=3, N=2), ccrn.Policy(a=1, b=0), 0.2, longest=5)
        >>> found.distribution.shape, found.primary_tail.shape
        ((4, 3), (6,))
    """

    stable: Flags
    primary_queue: Values
    relay_queue: Values
    battery: Values
    distribution: Float[EitherArray, "*batch battery relay"]
    primary_tail: Float[EitherArray, "*batch lengths"]

    _kind = "queues"
    _ARRAYS = "distribution", "primary_tail"

    @property
    def means(self) -> dict[str, Values]:
        """The long-run mean of each state variable that is no list, and of each count, by name."""
        return {"battery": self.battery, "relay": self.relay_queue}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SystemQueues(Queues):
    """The `Queues` of a user's system, whose means are a field of their own."""

    named_means: dict[str, Values]

    @property
    def means(self) -> dict[str, Values]:
        return self.named_means


def where_stable(point: OperatingPoint) -> OperatingPoint:
    """The same point, with μs = 0 and NaN for the other numbers wherever it is not stable."""
    if point.stable is np.True_:  # a lone point, whose numbers no caller can write to
        return point
    blanked = jax.tree.map(lambda values: xp.where(point.stable, values, math.nan), point)
    mu_s = xp.where(point.stable, point.mu_s, 0.0)
    return dataclasses.replace(blanked, stable=point.stable, mu_s=mu_s)
