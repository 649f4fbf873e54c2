"""How long the queues of the real protocol are."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from ccrn_jax.analysis.coupled.operating_point import primary_queue
from ccrn_jax.analysis.results import Queues
from ccrn_jax.model import slot
from ccrn_jax.model.network import Network, states
from ccrn_jax.model.policy import Policy
from ccrn_kernels.dispatch import light, xp


@functools.cache
def analysis(longest: int) -> Callable[..., Queues]:
    """With the tail of the primary queue up to this length."""
    return light(functools.partial(_queues, longest))


def _queues(longest: int, net: Network, policy: Policy, lambda_p: Array, active: Array) -> Queues:
    queue, load, stable = primary_queue(net, lambda_p, active)
    idle, busy, primary, tail = queue.levels(slot.choices(net, policy), load, longest + 1, stable)
    stable, loaded = xp.broadcast_to(stable, primary.shape), lambda_p > 0
    # With no load at all, the network stays empty.
    mass = xp.where(loaded[..., None], idle + busy, np.arange(states(net)) == 0)
    battery, relay = (mass @ lengths.astype(float) for lengths in slot.queue_lengths(net))
    found = primary * loaded, relay, battery, slot.to_grid(net, mass), tail * loaded[..., None]
    return Queues(stable, *jax.tree.map(lambda x: xp.where(stable.T, x.T, math.nan).T, found))
