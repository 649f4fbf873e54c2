"""How long the queues of the real protocol are."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from ccrn_jax.analysis.coupled.operating_point import primary_queue, unloaded
from ccrn_jax.analysis.results import Queues
from ccrn_jax.model import slot
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy
from ccrn_kernels.dispatch import light, xp


@functools.cache
def analysis(longest: int) -> Callable[..., Queues]:
    """With the tail of the primary queue up to this length."""
    return light(functools.partial(_queues, longest))


def _queues(longest: int, net: Network, policy: Policy, lambda_p: Array, active: Array) -> Queues:
    chain, choices, load, stable, solved = primary_queue(net, policy, lambda_p, active)
    idle, busy, primary, tail = chain.levels(choices, load, longest + 1, solved)
    stable, loaded = xp.broadcast_to(stable, primary.shape), lambda_p > 0
    i, j = slot.queue_lengths(net)
    mass = (idle + busy)[..., np.argsort(slot.phases(net))]
    mass = xp.where(loaded[..., None], mass, unloaded(net)[0][i] * (j == 0))
    means = primary * loaded, mass @ j.astype(float), mass @ i.astype(float)
    found = *means, slot.to_grid(net, mass), tail * loaded[..., None]
    return Queues(stable, *jax.tree.map(lambda x: xp.where(stable.T, x.T, math.nan).T, found))
