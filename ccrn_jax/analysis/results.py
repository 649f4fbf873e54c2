"""What the analyses return. Every field begins with the axes of the batch."""

import dataclasses
import math
from typing import Any

import jax

from ccrn_jax.analysis.answer import Answer
from ccrn_kernels.dispatch import xp


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Rates(Answer):
    """The service rates of the primary and the secondary user, in packets a slot."""

    mu_p: Any
    mu_s: Any

    _kind = "rates"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OperatingPoint(Answer):
    """Where the network settles under a primary load.

    Attributes:
        stable: whether it settles. If not, `mu_s` is 0 and the rest are NaN.
        rho: the probability that the primary user is busy.
        mu_p, mu_s: the service rates there.
        primary_delay: mean slots from a primary packet's arrival to its delivery. None in the
            decoupled model.
    """

    stable: Any
    rho: Any
    mu_p: Any
    mu_s: Any
    primary_delay: Any = None

    _kind = "evaluate"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Queues(Answer):
    """The queues of the real protocol at the start of a slot, in the long run. NaN if not `stable`.

    Attributes:
        primary_queue, relay_queue, battery: mean lengths.
        distribution: of (battery, relay), with two more axes, (..., M + 1, N + 1).
        primary_tail: `primary_tail[..., k]` is the probability of more than k primary packets.
    """

    stable: Any
    primary_queue: Any
    relay_queue: Any
    battery: Any
    distribution: Any
    primary_tail: Any

    _kind, _ARRAYS = "queues", ("distribution", "primary_tail")


def where_stable(point: OperatingPoint) -> OperatingPoint:
    """Replaces the numbers of the unstable entries with the values that say so."""
    blanked = jax.tree.map(lambda x: xp.where(point.stable, x, math.nan), point)
    mu_s = xp.where(point.stable, point.mu_s, 0.0)
    return dataclasses.replace(blanked, stable=point.stable, mu_s=mu_s)
