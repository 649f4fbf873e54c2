"""A μs that no policy exceeds, read off the table of moves with no solve. It holds in both models.

It is the least of two counts: of the idle slots that the primary user leaves, and of what
deliveries use up. For a `Network` the second is f_sd·δ, since each attempt takes a quantum.
"""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Float

from ccrn_jax.model.system import System, table_of
from ccrn_jax.model.table import mean_change
from ccrn_kernels.execution.caching import cached_for_floats

# The ceiling at a load where it is proved that no policy is stable, or meets the bound on delay.
NO_POLICY = -math.inf

_ROUNDED_UP = 1 + 1e-14


def rough_ceiling(system: System, loads: Float[np.ndarray, "loads"]) -> Float[np.ndarray, "loads"]:
    """The bound at each load. It is `NO_POLICY` where no busy slot serves as fast as the load."""
    table = table_of(system)
    most_service = _ROUNDED_UP * np.max(table.least_service + table.extra_service)
    least_busy = loads / max(most_service, 1e-300)
    most_idle = np.minimum(1 - least_busy, table.most_idle)
    by_idle_slots = _ROUNDED_UP * np.max(table.delivered) * most_idle
    return np.where(least_busy > 1, NO_POLICY, np.minimum(by_idle_slots, _by_supply(system)))


@cached_for_floats
def _by_supply(system: System) -> float:
    """The most μs that the state variables allow, or infinity if none limits it.

    Say that a variable rises by at most `supply` in a slot on average, and that an idle slot which
    delivers d packets has it rise by at most supply - d/rate. It cannot fall for ever, so in the
    long run μs ≤ rate·supply.
    """
    table = table_of(system)
    shape = (2, *system.shape)
    delivered = np.broadcast_to(table.delivered, shape)
    delivers = delivered > 0
    least = math.inf
    for variable in range(len(system.shape)):
        rise_if_idle = np.broadcast_to(mean_change(table.idle, variable), shape)
        supply = max(np.max(mean_change(table.busy, variable)), rise_if_idle.max(), 0.0)
        used = supply - rise_if_idle[delivers]
        if (used > 0).all():
            rate = np.max(delivered[delivers] / used, initial=0.0)
            # `used` is a difference, so its rounding is a share of its terms and not of itself.
            rounding = 1e-15 * (supply + np.abs(rise_if_idle).max())
            least = min(least, _ROUNDED_UP * rate * (supply + rounding))
    return float(least)
