"""Where the real protocol settles: the long run of the primary queue, the battery and the relay."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array, lax

from ccrn_jax.analysis.backlog import backlogged_rate, is_stable
from ccrn_jax.analysis.coupled.light_loads import with_slopes_at_light_loads
from ccrn_jax.analysis.coupled.no_load import lone_packet, unloaded
from ccrn_jax.analysis.results import OperatingPoint, where_stable
from ccrn_jax.model import slot
from ccrn_jax.model.network import Network, drains_while_busy
from ccrn_jax.model.policy import Policy
from ccrn_kernels.dispatch import in_jax, light, xp
from ccrn_kernels.queue_chain import QueueChain
from ccrn_kernels.two_mode_chain import Pair

_LEAST_LOAD = 1e-280  # a smaller one counts as 0, since its products would underflow


class PrimaryQueue(NamedTuple):
    chain: QueueChain
    choices: Pair
    stable: Array
    loaded: Array  # stable, and with a load above 0


def _operating_point(
    net: Network, policy: Policy, lambda_p: Array, active: Array
) -> OperatingPoint:
    chain, choices, stable, loaded = primary_queue(net, policy, lambda_p, active)
    rho, mu_s, held = chain.averages(choices, xp.where(loaded, lambda_p, 0.0), loaded)
    stable = xp.broadcast_to(stable, rho.shape)

    # By Little's law, a packet's mean slots in service and until it is delivered.
    load = xp.where(loaded, lambda_p, 1.0)
    lone = _lone_packet_if_wanted(net, policy, stable & ~loaded)
    service_time = xp.where(loaded, rho / load, lone[..., 0])
    delay = xp.where(loaded, held / load, lone[..., 1])

    mu_s = xp.where(loaded, mu_s, unloaded(net)[1])
    return where_stable(OperatingPoint(stable, rho, 1 / service_time, mu_s, delay))


def _lone_packet_if_wanted(net: Network, policy: Policy, wanted: Array) -> Array:
    batch = np.broadcast_shapes(policy.a.shape[:-2], policy.b.shape[:-2])
    unused = np.ones((*batch, 2))
    if in_jax(wanted):
        return lax.cond(wanted.any(), lambda: lone_packet(net, policy), lambda: unused)
    return lone_packet(net, policy) if wanted.any() else unused


def large_load(net: Network, policy: Policy, lambda_p: Array, active: Array) -> Array:
    """A load at which packets often meet: the limit, or one packet in each mean delay."""
    limit = backlogged_rate(net, policy, active)
    delay = _operating_point(net, policy, lambda_p, active).primary_delay
    return xp.where(delay < math.inf, xp.minimum(limit, 1 / delay), limit)


evaluate = light(with_slopes_at_light_loads(_operating_point, large_load))


def primary_queue(net: Network, policy: Policy, lambda_p: Array, active: Array) -> PrimaryQueue:
    stable = is_stable(net, policy, lambda_p, active)
    choices = slot.choices(net, policy)
    if drains_while_busy(net):
        choices = choices[0][..., slot.phases(net)], choices[1][..., slot.phases(net)]
    return PrimaryQueue(slot.queue(net), choices, stable, stable & (lambda_p >= _LEAST_LOAD))
