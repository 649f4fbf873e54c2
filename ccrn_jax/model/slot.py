"""One slot of the battery and the relay: the paper's equations 5 to 10 and its boundary rules.

When the primary user is busy the queues can only grow, and `a` steers the move. When it is idle
they can only shrink, and `b` does. An unbounded queue is no part of the state: its axis has length
1, and it never refuses or runs out.
"""

import math
from typing import Any

import numpy as np
from jax import Array

from ccrn_jax.model.network import Network, overheard, states
from ccrn_jax.model.policy import Policy
from ccrn_kernels.dispatch import remembered, xp
from ccrn_kernels.two_mode_chain import Pair, TwoModeChain, capped_weights


@remembered
def chain(net: Network) -> TwoModeChain:
    """The six moves of each state under each choice, and two rewards.

    The rewards are the probabilities that a busy slot admits a packet, and that an idle slot
    delivers one of the secondary user's own.
    """
    i, j = queue_lengths(net)
    relay_is_state = net.N < math.inf
    stored = charge(net)
    fresh, drained = (1.0, 0.0 * i) if net.M == math.inf else (net.delta, (1 - net.delta) * (i > 0))
    admitted = overheard(net) * (j < net.N)
    relayed = net.f_sd * (j > 0)
    own = net.f_sd * (fresh + drained)
    never = np.zeros(states(net))

    def moves(battery_moves: Any, battery_stays: Any, relay_moves: Any) -> Array:
        """The relay alone, the battery alone, and both."""
        p = relay_moves * relay_is_state
        return xp.stack([battery_stays * p, battery_moves * (1 - p), battery_moves * p])

    busy = xp.stack([moves(stored, 1 - stored, admitted), moves(stored, 1 - stored, never)])
    idle = xp.stack([moves(drained, fresh, never), moves(drained, fresh, relayed)])
    nothing_to_relay = (j == 0) & relay_is_state
    rewards = xp.stack([xp.stack([admitted, own]), xp.stack([never, own * nothing_to_relay])])
    relay, battery = strides(net)
    steps = relay, battery, relay + battery
    return TwoModeChain.of(busy, idle, steps, max(relay, battery), rewards)


def charge(net: Network) -> Array:
    """The probability that a busy slot adds a quantum to the battery."""
    return net.delta * ((queue_lengths(net)[0] < net.M) & (net.M < math.inf))


def weights(net: Network, rho: Array) -> Pair:
    """The probabilities of a busy slot and of an idle one."""
    return capped_weights(rho, most_powered(net))


def most_powered(net: Network) -> float:
    """An unbounded battery loses no energy, so the idle slots that it can power are at most δ."""
    return net.delta if net.M == math.inf else 1.0


# States are numbered along the longer queue, which makes the band as narrow as it can be.


def strides(net: Network) -> tuple[int, int]:
    """How far a state's number moves with one more packet, and with one more quantum."""
    rows, columns = net.shape
    return (rows, 1) if columns > rows else (1, columns)


def queue_lengths(net: Network) -> Pair:
    """The battery and the relay of each state."""
    i, j = np.indices(net.shape)
    return to_states(net, i), to_states(net, j)


def choices(net: Network, policy: Policy) -> Pair:
    """a and b of each state, as (..., S)."""
    return to_states(net, policy.a), to_states(net, policy.b)


def to_states(net: Network, grid: Any) -> Any:
    """From (..., M + 1, N + 1), or a shape that broadcasts to it, to (..., S)."""
    grid = xp.broadcast_to(grid, grid.shape[:-2] + net.shape)
    grid = grid.swapaxes(-1, -2) if net.shape[1] > net.shape[0] else grid
    return grid.reshape(*grid.shape[:-2], states(net))


def to_grid(net: Network, values: Any) -> Any:
    """The inverse of `to_states`."""
    rows, columns = net.shape
    if columns > rows:
        return values.reshape(*values.shape[:-1], columns, rows).swapaxes(-1, -2)
    return values.reshape(*values.shape[:-1], rows, columns)
