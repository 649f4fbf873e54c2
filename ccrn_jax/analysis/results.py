"""What the analyses return. Every field has the shape of the batch."""

import dataclasses
import math
from typing import Any

import jax

from ccrn_kernels.dispatch import xp


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Rates:
    """The service rates of the primary and the secondary user, in packets a slot."""

    mu_p: Any
    mu_s: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class OperatingPoint:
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


def where_stable(point: OperatingPoint) -> OperatingPoint:
    """Replaces the numbers of the unstable entries with the values that say so."""
    blanked = jax.tree.map(lambda x: xp.where(point.stable, x, math.nan), point)
    mu_s = xp.where(point.stable, point.mu_s, 0.0)
    return dataclasses.replace(blanked, stable=point.stable, mu_s=mu_s)
