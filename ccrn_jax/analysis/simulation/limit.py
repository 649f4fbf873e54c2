"""What theory says of the primary queue: the most load that it carries, and its long backlogs.

The runs cannot show either. With a long relay, a load above the limit may look settled for longer
than any simulation, and one just below it owes its delay to backlogs that no run meets.
"""

import math
from typing import NamedTuple

import numpy as np

from ccrn_jax.analysis import backlog_classes, batches
from ccrn_jax.analysis.backlog import classes_may_differ, rounding_of_limit, stability
from ccrn_jax.analysis.simulation.runs import Mask, PerCase
from ccrn_jax.analysis.simulation.slot_rules import Loads
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import overheard
from ccrn_jax.model.policy import Policy, written_out
from ccrn_jax.model.state_order import band_width
from ccrn_jax.model.table import Scalar
from ccrn_jax.model.tabulated import Tabulated, states, table_of
from ccrn_kernels.chains.chunked import RunsOnNumpy, solve_footprint

_LARGEST_FOOTPRINT = 4 * 1000**2  # that of 1,000 states which busy slots connect both ways


class Backlog(NamedTuple):
    """A long backlog of the primary queue, as a random walk with drift d and variance σ² a slot."""

    endless: Mask  # the load is at or above the limit
    undecided: Mask  # it lies between two bounds on the limit
    duration: PerCase  # σ²/d², the slots until drift outweighs chance. Infinite if d may be 0.
    area: PerCase  # σ⁴/|d|³, about the sum of the queue's lengths while it lasts


def long_backlog(net: Tabulated, policy: Policy, loads: Loads[PerCase]) -> Backlog:
    """The backlog of each case of a flat batch. With no load, its duration and area are 0."""
    load = loads.lambda_p
    if isinstance(net, Network):
        lowest, highest = _limit_bounds(net, policy, loads)
    else:
        lowest, highest = _limit_bounds_of_system(net, policy, load)
    rounding = rounding_of_limit(net)
    loaded = load > 0
    ends = ~loaded | (load < lowest * (1 - rounding))
    endless = loaded & (load >= highest * (1 - rounding))

    service = np.where(endless, highest, lowest)
    drift = np.abs(service - load)
    variance = load * (1 - load) + service * (1 - service)
    has_drift = (ends | endless) & (drift > rounding * service)
    with np.errstate(all="ignore"):  # what `where` discards divides by zero
        duration = np.where(has_drift, variance / drift / drift, math.inf)
        area = np.where(has_drift, duration * variance / drift, math.inf)
    return Backlog(
        endless=endless,
        undecided=~ends & ~endless,
        duration=np.where(loaded, duration, 0.0),
        area=np.where(loaded, area, 0.0),
    )


def _limit_bounds(net: Network, policy: Policy, loads: Loads[PerCase]) -> tuple[PerCase, PerCase]:
    """The least and the most that the rate of service in an endless backlog can be.

    They differ only with missed detections and `lambda_s` = 0.
    """
    direct = np.full(len(loads.lambda_p), net.f_pd)
    if net.N == math.inf:  # the relay never fills, and the policy sees only the battery
        # A backlog fills the battery, if there is anything to harvest.
        level = -1 if net.delta > 0 else 0
        limit = direct + overheard(net) * policy.a[:, level, 0]
        return limit, limit
    if net._backlog_gets_least_service():
        return direct, direct

    # No own packet leaves during a backlog, so any lambda_s above 0 saturates the secondary user.
    saturated = np.asarray(batches.run(_saturated_limit, net, policy, loads.lambda_p, _footprint))
    if loads.lambda_s is None:
        return saturated, saturated

    # With no packets of its own, the secondary user collides only when it picks a relayed one.
    choices = written_out(net, policy)
    admits = choices.a.any(axis=(1, 2)) & (overheard(net) > 0)
    most_relaying = admits * (1 - choices.b.min(axis=(1, 2)))
    least_if_silent = np.maximum(saturated, direct * (1 - net.p_md * most_relaying))
    silent = loads.lambda_s == 0
    return np.where(silent, least_if_silent, saturated), np.where(silent, direct, saturated)


def _limit_bounds_of_system(
    system: Tabulated, policy: Policy, load: PerCase
) -> tuple[PerCase, PerCase]:
    """The same for a user's system. They differ only if its limit would take too long to find."""
    table = table_of(system)
    least = np.full(len(load), table.least_service)
    if not classes_may_differ(system):
        return least, least
    footprint = backlog_classes.footprint(system)
    if footprint > _LARGEST_FOOTPRINT:
        return least, least + np.max(table.extra_service)
    limit = np.asarray(batches.run(_saturated_limit, system, policy, load, lambda _: footprint))
    return limit, limit


@RunsOnNumpy
def _saturated_limit(
    net: Tabulated, policy: Policy, lambda_p: batches.Loads, active: batches.Active
) -> Scalar | batches.Loads:
    """The limit of stability, with the arguments that `batches.run` passes."""
    return stability(net, policy, lambda_p, active).limit


def _footprint(net: Tabulated) -> int:
    """The values that one case of `_saturated_limit` holds in memory."""
    return 2 * states(net) + solve_footprint(states(net), band_width(net))
