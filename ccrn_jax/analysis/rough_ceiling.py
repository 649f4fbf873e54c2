"""A μs that no policy exceeds, read off the table of moves with no solve. It holds in both models.

It is the lower of two limits. One is what the slots can deliver, of which the primary user keeps
some busy. The other is the
supply of anything that deliveries use up. For a `Network` that is energy, and gives f_sd·δ.
"""

from __future__ import annotations

import math

import numpy as np
from jaxtyping import Float

from ccrn_jax.model.state_order import table_by_state
from ccrn_jax.model.table import ByChoice
from ccrn_jax.model.tabulated import Tabulated, table_of
from ccrn_kernels.chains import prices
from ccrn_kernels.chains.prices import Line
from ccrn_kernels.execution.caching import cached_for_floats

# The ceiling at a load where it is proved that no policy is stable, or meets the bound on delay.
NO_POLICY = -math.inf

_ROUNDED_UP = 1 + 1e-14


def rough_ceiling(
    system: Tabulated, loads: Float[np.ndarray, "loads"]
) -> Float[np.ndarray, "loads"]:
    """The bound at each load. It is `NO_POLICY` where no busy slot serves as fast as the load."""
    table = table_of(system)
    most_service = _ROUNDED_UP * np.max(table.least_service + table.extra_service)
    least_busy = loads / max(most_service, 1e-300)
    most_idle = np.minimum(1 - least_busy, table.most_idle)
    if_idle = np.max(table.delivered)
    if_busy = 0.0 if table.delivered_if_busy is None else np.max(table.delivered_if_busy)
    by_slots = _ROUNDED_UP * np.maximum(if_idle * most_idle + if_busy * least_busy, if_busy)
    return np.where(least_busy > 1, NO_POLICY, np.minimum(by_slots, _by_supply(system)))


@cached_for_floats
def _by_supply(system: Tabulated) -> float:
    """The most μs that the supply of any one state variable allows."""
    table = table_of(system)

    def of_each_slot(if_busy: ByChoice | None, if_idle: ByChoice) -> Float[np.ndarray, "slots"]:
        both = 0.0 if if_busy is None else if_busy, if_idle
        return np.concatenate([table_by_state(system, values).ravel() for values in both])

    delivered = of_each_slot(table.delivered_if_busy, table.delivered)
    rises = (of_each_slot(*changes) for changes in system._mean_changes())
    return min((_with_best_price(delivered, each) for each in rises), default=math.inf)


def _with_best_price(
    delivered: Float[np.ndarray, "slots"], rises: Float[np.ndarray, "slots"]
) -> float:
    """A bound on μs, from what each possible slot delivers and adds to a variable on average.

    The variable is bounded, so its rises average 0 in the long run. At any price, μs is then at
    most the largest of delivered + price × rise.
    """
    largest_rise = float(abs(rises).max())

    def solve(price: float) -> tuple[float, Line[None]]:
        slot = np.argmax(delivered + price * rises)
        line = Line(float(delivered[slot]), float(rises[slot]), None)
        rounding = 1e-15 * (1 + price * largest_rise)
        return line.reward + price * line.slack + rounding, line

    rules = prices.Rules(
        least_price=0.0, least_step=1.0, tolerance_of=lambda _: 1e-15, may_stop=lambda _: False
    )
    return prices.alone(solve, 0.0, rules).bound
