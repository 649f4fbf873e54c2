"""Where the real protocol settles: the long run of the primary queue, the battery and the relay."""

import dataclasses
import math

from jax import Array

from ccrn_jax.analysis.results import OperatingPoint, where_stable
from ccrn_jax.model import slot
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy
from ccrn_kernels.dispatch import light, xp
from ccrn_kernels.queue_chain import QueueChain

_LIGHTEST = 1e-60  # stands in for λp = 0, where μp and the delay are those of a lone packet
_WEAKEST = 1e-40  # stands in for f_pd = 0, since that packet needs some way out
_NEVER = 1e30  # slots of delay


@light
def evaluate(net: Network, policy: Policy, lambda_p: Array, active: Array) -> OperatingPoint:
    queue, load, stable = primary_queue(net, lambda_p, active)
    rho, mu_s, held = queue.averages(slot.choices(net, policy), load, stable)
    stable = xp.broadcast_to(stable, rho.shape)
    mu_p, delay = load / xp.where(stable, rho, 1.0), held / load  # by Little's law
    rho = xp.where(lambda_p == 0, lambda_p / mu_p, rho)
    delay = xp.where((lambda_p == 0) & (delay > _NEVER), math.inf, delay)
    return where_stable(OperatingPoint(stable, rho, mu_p, mu_s, delay))


def primary_queue(net: Network, lambda_p: Array, active: Array) -> tuple[QueueChain, Array, Array]:
    """The queue, the load to solve it at, and whether it is stable.

    It is so just when λp < f_pd: a long backlog fills the relay, or outlasts it.
    """
    stable = ((lambda_p < net.f_pd) | (lambda_p == 0)) & active
    net = dataclasses.replace(net, f_pd=net.f_pd + _WEAKEST * (net.f_pd == 0))
    lightest = xp.minimum(_LIGHTEST, 1e-20 * net.f_pd)
    load = xp.where(stable, lambda_p + lightest * (lambda_p == 0), net.f_pd / 2)
    return slot.queue(net), load, stable
