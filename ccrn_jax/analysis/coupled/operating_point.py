"""Where the real protocol settles: the long run of the primary queue, the battery and the relay."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from ccrn_jax.analysis.backlog import backlogged_rate
from ccrn_jax.analysis.results import OperatingPoint, where_stable
from ccrn_jax.model import slot
from ccrn_jax.model.network import Network, drains_while_busy, unchecked
from ccrn_jax.model.policy import Policy
from ccrn_kernels.dispatch import light, xp
from ccrn_kernels.queue_chain import QueueChain
from ccrn_kernels.two_mode_chain import Pair

_LIGHTEST = 1e-60  # stands in for λp = 0, where μp and the delay are those of a lone packet
_WEAKEST = 1e-40  # stands in for f_pd = 0, since that packet needs some way out
_SLOWEST = 1e-12  # service that counts as none, with no load, where the battery can fall
_NEVER = 1e30  # slots of delay


class PrimaryQueue(NamedTuple):
    chain: QueueChain
    choices: Pair
    load: Array  # at which to solve it
    stable: Array
    solved: Array  # false too where there is no load, and a packet would never be served


@light
def evaluate(net: Network, policy: Policy, lambda_p: Array, active: Array) -> OperatingPoint:
    chain, choices, load, stable, solved = primary_queue(net, policy, lambda_p, active)
    rho, mu_s, held = chain.averages(choices, load, solved)
    mu_p = xp.where(solved, load / xp.where(solved, rho, 1.0), 0.0)
    rho = xp.where(lambda_p == 0, lambda_p * rho / load, rho)
    delay = held / load  # by Little's law
    delay = xp.where(~solved | ((lambda_p == 0) & (delay > _NEVER)), math.inf, delay)
    mu_s = xp.where(solved, mu_s, unloaded(net)[1])
    return where_stable(OperatingPoint(xp.broadcast_to(stable, rho.shape), rho, mu_p, mu_s, delay))


def primary_queue(net: Network, policy: Policy, lambda_p: Array, active: Array) -> PrimaryQueue:
    """It is stable just when a long backlog is served faster than λp. In the paper that is f_pd."""
    limit, choices = backlogged_rate(net, policy, active), slot.choices(net, policy)
    stable = solved = ((lambda_p < limit) | (lambda_p == 0)) & active
    if drains_while_busy(net):
        solved = stable & ((lambda_p > 0) | (limit > _SLOWEST))
        limit = xp.where(solved, limit, 1.0)
        choices = choices[0][..., slot.phases(net)], choices[1][..., slot.phases(net)]
    else:
        limit = limit + _WEAKEST * (limit == 0)
        net = unchecked(net, f_pd=limit)
    lightest = xp.minimum(_LIGHTEST, 1e-20 * limit)
    load = xp.where(solved, lambda_p + lightest * (lambda_p == 0), 1e-20 * limit)
    return PrimaryQueue(slot.queue(net), choices, load, stable, solved)


def unloaded(net: Network) -> Pair:
    """With no primary user: the battery's distribution, and μs. Only a false alarm saves energy."""
    p_fa, level = slot.sensing(net, "p_fa"), np.arange(net.shape[0])
    up, down = net.delta * p_fa, (1 - net.delta) * (1 - p_fa)
    scale = xp.where(up > 0, xp.maximum(up, down), 1.0)
    odds = xp.where(up > 0, (up / scale) ** level * (down / scale) ** level[::-1], level == 0)
    battery = odds / odds.sum()
    return battery, net.f_sd * (1 - p_fa) * (1 - (1 - net.delta) * battery[0])
