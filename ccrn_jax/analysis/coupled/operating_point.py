"""Where the real protocol settles: the long run of the primary queue and the system's state.

Together they are a quasi-birth-death chain, whose level is the queue's length and whose phase is
the state. The kernel solves it with no level cut off.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Float

from ccrn_jax.analysis.backlog import backlogged_rate, is_stable
from ccrn_jax.analysis.batches import Active, Loads
from ccrn_jax.analysis.coupled import no_load
from ccrn_jax.analysis.coupled.light_loads import with_slopes_at_light_loads
from ccrn_jax.analysis.results import OperatingPoint, where_stable
from ccrn_jax.model.chains import queue_chain, to_phases
from ccrn_jax.model.policy import Policy, batch_shapes
from ccrn_jax.model.system import System
from ccrn_kernels.chains.chunked import RunsOnNumpy
from ccrn_kernels.chains.queue_chain import QueueChain
from ccrn_kernels.execution.arrays import EitherArray, in_jax, xp

_LEAST_LOAD = 1e-280  # a smaller one counts as 0, since its products would underflow


class PrimaryQueue(NamedTuple):
    """A batch of primary queues, ready for the kernel."""

    chain: QueueChain
    choices: tuple[Float[EitherArray, "*batch phases"], Float[EitherArray, "*batch phases"]]
    stable: Active
    loaded: Active  # stable with a load above 0: those that the kernel is to solve
    load: Loads  # λp for those, and 0 for the others


def primary_queue(system: System, policy: Policy, lambda_p: Loads, active: Active) -> PrimaryQueue:
    """The primary queue under each policy and load."""
    stable = is_stable(system, policy, lambda_p, active)
    loaded = stable & (lambda_p >= _LEAST_LOAD)
    choices = to_phases(system, policy.a), to_phases(system, policy.b)
    load = xp.where(loaded, lambda_p, 0.0)
    return PrimaryQueue(queue_chain(system), choices, stable, loaded, load)


def _operating_point(
    system: System, policy: Policy, lambda_p: Loads, active: Active
) -> OperatingPoint:
    """The rates and the delay. With no load, μp and the delay are those of one lone packet."""
    chain, choices, stable, loaded, load = primary_queue(system, policy, lambda_p, active)
    rho, mu_s, packets = chain.averages(choices, load, loaded)
    stable = xp.broadcast_to(stable, rho.shape)
    unloaded = stable & ~loaded

    # Little's law gives a packet's mean slots in service, and until it is delivered.
    nonzero_load = xp.where(loaded, lambda_p, 1.0)
    lone = _lone_packet_if_wanted(system, policy, unloaded)
    service_time = xp.where(loaded, rho / nonzero_load, lone.service_time)
    delay = xp.where(loaded, packets / nonzero_load, lone.delay)

    mu_s = xp.where(loaded, mu_s, no_load.mu_s(system, policy))
    return where_stable(OperatingPoint(stable, rho, 1 / service_time, mu_s, delay))


def _lone_packet_if_wanted(system: System, policy: Policy, wanted: Active) -> no_load.LonePacket:
    """That of each policy, or placeholders if no entry of the batch wants one."""
    ones = np.ones(np.broadcast_shapes(*batch_shapes(system, policy)))
    placeholders = no_load.LonePacket(ones, ones)
    if in_jax(wanted):
        return lax.cond(
            wanted.any(), lambda: no_load.lone_packet(system, policy), lambda: placeholders
        )
    return no_load.lone_packet(system, policy) if wanted.any() else placeholders


def large_load(system: System, policy: Policy, lambda_p: Loads, active: Active) -> Loads:
    """A load at which packets often meet: the limit, or one packet in each mean delay."""
    limit = backlogged_rate(system, policy, active)
    delay = _operating_point(system, policy, lambda_p, active).primary_delay
    assert delay is not None
    return xp.where(delay < math.inf, xp.minimum(limit, 1 / delay), limit)


_with_slopes = with_slopes_at_light_loads(_operating_point, large_load)


@RunsOnNumpy
def evaluate(system: System, policy: Policy, lambda_p: Loads, active: Active) -> OperatingPoint:
    """The rates and the delay of each policy under each load."""
    return _with_slopes(system, policy, lambda_p, active)
