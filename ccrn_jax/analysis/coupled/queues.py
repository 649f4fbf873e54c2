"""How long the queues of the real protocol are."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from ccrn_jax.analysis.coupled.light_loads import with_slopes_at_light_loads
from ccrn_jax.analysis.coupled.no_load import unloaded
from ccrn_jax.analysis.coupled.operating_point import large_load, primary_queue
from ccrn_jax.analysis.results import Queues
from ccrn_jax.model import slot
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy
from ccrn_kernels.dispatch import light, xp


@functools.cache
def analysis(longest: int) -> Callable[..., Queues]:
    """With the tail of the primary queue up to this length."""
    return light(with_slopes_at_light_loads(functools.partial(_queues, longest), large_load))


def _queues(longest: int, net: Network, policy: Policy, lambda_p: Array, active: Array) -> Queues:
    chain, choices, stable, loaded = primary_queue(net, policy, lambda_p, active)
    load = xp.where(loaded, lambda_p, 0.0)
    idle, busy, primary, tail = chain.levels(choices, load, longest + 1, loaded)
    stable = xp.broadcast_to(stable, primary.shape)
    i, j = slot.queue_lengths(net)
    mass = (idle + busy)[..., np.argsort(slot.phases(net))]
    mass = xp.where(loaded[..., None], mass, unloaded(net)[0][i] * (j == 0))
    means = primary, mass @ j.astype(float), mass @ i.astype(float)
    found = *means, slot.to_grid(net, mass), tail
    return Queues(stable, *jax.tree.map(lambda x: xp.where(stable.T, x.T, math.nan).T, found))
