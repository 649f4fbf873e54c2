"""Where the real protocol settles: the long run of the primary queue and the system's state.

Together they are a quasi-birth-death chain, whose level is the queue's length and whose phase is
the state. The kernel solves it with no level cut off.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
from jax import lax
from jaxtyping import Bool, Float

from ccrn_jax.analysis.backlog import is_below, stability
from ccrn_jax.analysis.batches import Active, Loads
from ccrn_jax.analysis.coupled import no_load
from ccrn_jax.analysis.coupled.light_loads import with_slopes_at_light_loads
from ccrn_jax.analysis.interface import Throughput
from ccrn_jax.analysis.results import OperatingPoint, where_stable
from ccrn_jax.model.chains import phases, queue_chain, to_phases
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.tabulated import Tabulated
from ccrn_kernels.chains.chunked import RunsOnNumpy
from ccrn_kernels.chains.queue_chain import Averages, QueueChain
from ccrn_kernels.execution.arrays import EitherArray, any_in_batch, in_jax, xp

LEAST_LOAD = 1e-280  # a smaller one counts as 0, since its products would underflow
# Where a user's system has no load, a packet's times and the gradients are those at this one.
VANISHING_LOAD = 1e-30
_ENDLESS_WAIT = 1e20  # slots: a packet that waits so long at that load waits for the next one


class PrimaryQueue(NamedTuple):
    """A batch of primary queues, ready for the kernel."""

    chain: QueueChain
    choices: tuple[Float[EitherArray, "*batch phases"], Float[EitherArray, "*batch phases"]]
    stable: Active  # true also where `unresolved`
    unresolved: Active  # the limit of stability is NaN, so μs must be too
    loaded: Active  # stable with a load above 0: those that the kernel is to solve
    load: Loads  # λp for those, and 0 for the others
    bypassed: Bool[EitherArray, "*batch phases"] | None  # too slow for it, and never reached

    def averages(self) -> Averages:
        return self.chain.averages(self.choices, self.load, self.loaded, self.bypassed)


def primary_queue(
    system: Tabulated, policy: Policy, lambda_p: Loads, active: Active
) -> PrimaryQueue:
    """The primary queue under each policy and load."""
    limit, too_slow = stability(system, policy, lambda_p, active)
    below_limit = is_below(system, lambda_p, limit) & active
    unresolved = xp.isnan(limit) & active
    stable = below_limit | unresolved
    loaded = below_limit & (lambda_p >= LEAST_LOAD)
    choices = to_phases(system, policy.a), to_phases(system, policy.b)
    load = xp.where(loaded, lambda_p, 0.0)
    bypassed = None if too_slow is None else too_slow[..., phases(system)]
    return PrimaryQueue(queue_chain(system), choices, stable, unresolved, loaded, load, bypassed)


def _operating_point(
    system: Tabulated, policy: Policy, lambda_p: Loads, active: Active
) -> OperatingPoint:
    """The rates and the delay. With no load, μp and the delay are those of one lone packet."""
    queue = primary_queue(system, policy, lambda_p, active)
    rho, mu_s, packets = queue.averages()
    stable = xp.broadcast_to(queue.stable, rho.shape)
    unloaded = stable & ~queue.loaded

    # Little's law gives a packet's mean slots in service, and until it is delivered.
    nonzero_load = xp.where(queue.loaded, lambda_p, 1.0)
    times = no_load.PacketTimes(service_time=rho / nonzero_load, delay=packets / nonzero_load)
    service_time, delay = _with_lone_packets(system, policy, unloaded, times)

    mu_s = _with_unloaded_mu_s(system, policy, unloaded, mu_s)
    mu_s = xp.where(queue.unresolved, math.nan, mu_s)
    return where_stable(OperatingPoint(stable, rho, 1 / service_time, mu_s, delay))


def throughput(system: Tabulated, policy: Policy, lambda_p: Loads, active: Active) -> Throughput:
    """μs alone, which takes less to compile than the whole operating point."""
    queue = primary_queue(system, policy, lambda_p, active)
    _, mu_s, _ = queue.averages()
    stable = xp.broadcast_to(queue.stable, mu_s.shape)
    mu_s = _with_unloaded_mu_s(system, policy, stable & ~queue.loaded, mu_s)
    return Throughput(stable, xp.where(queue.unresolved, math.nan, mu_s))


def _with_unloaded_mu_s(system: Tabulated, policy: Policy, unloaded: Active, mu_s: Loads) -> Loads:
    """μs, with that of the secondary user alone where there is no load."""
    if not in_jax(unloaded, mu_s) and not unloaded.any():
        return mu_s
    return xp.where(unloaded, no_load.mu_s(system, policy, unloaded), mu_s)


def _with_lone_packets(
    system: Tabulated, policy: Policy, unloaded: Active, times: no_load.PacketTimes
) -> no_load.PacketTimes:
    """The times, with a lone packet's where there is no load. That is solved only if needed."""

    def replaced() -> no_load.PacketTimes:
        if isinstance(system, Network):
            lone = no_load.lone_packet(system, policy)
        else:
            lone = _times_as_load_vanishes(system, policy, unloaded)
        return jax.tree.map(lambda alone, loaded: xp.where(unloaded, alone, loaded), lone, times)

    if not in_jax(unloaded, times):
        return replaced() if unloaded.any() else times
    return lax.cond(any_in_batch(unloaded), replaced, lambda: times)


def _times_as_load_vanishes(
    system: Tabulated, policy: Policy, active: Active
) -> no_load.PacketTimes:
    """A packet's times in the limit of no load. That needs to know nothing of where packets go."""
    queue = primary_queue(system, policy, xp.full_like(active, VANISHING_LOAD, float), active)
    rho, _, packets = queue.averages()
    times = rho / VANISHING_LOAD, packets / VANISHING_LOAD
    endless = [~queue.loaded | (slots > _ENDLESS_WAIT) for slots in times]
    return no_load.PacketTimes(*map(xp.where, endless, (math.inf, math.inf), times))


def large_load(system: Tabulated, policy: Policy, lambda_p: Loads, active: Active) -> Loads:
    """A load at which packets often meet: the limit, or one packet in each mean delay."""
    limit = stability(system, policy, lambda_p, active).limit
    delay = _operating_point(system, policy, lambda_p, active).primary_delay
    assert delay is not None
    return xp.where(delay < math.inf, xp.minimum(limit, 1 / delay), limit)


_with_slopes = with_slopes_at_light_loads(_operating_point, large_load)


@RunsOnNumpy
def evaluate(system: Tabulated, policy: Policy, lambda_p: Loads, active: Active) -> OperatingPoint:
    """The rates and the delay of each policy under each load."""
    return _with_slopes(system, policy, lambda_p, active)
