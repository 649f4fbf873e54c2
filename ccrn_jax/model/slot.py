"""One slot of the battery and the relay: the paper's equations 5 to 10 and its boundary rules.

When the primary user is busy the queues can only grow, and `a` steers the move. When it is idle
they can only shrink, and `b` does. An unbounded queue is no part of the state: its axis has length
1, and it never refuses or runs out.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ccrn_jax.model.network import Network, overheard, states
from ccrn_jax.model.policy import Policy
from ccrn_kernels.dispatch import remembered, xp
from ccrn_kernels.queue_chain import QueueChain
from ccrn_kernels.two_mode_chain import Pair, TwoModeChain, capped_weights


class _Outcomes(NamedTuple):
    """Each is (choice taken or declined, S). Moves have the four `_steps` on an axis between."""

    served: Array  # a busy slot takes the packet off the primary queue
    kept: Array  # or leaves it there
    idle: Array
    admitted: Array  # the probability that a busy slot admits a packet
    delivered: Array  # and that an idle one delivers one of the secondary user's own


def _outcomes(net: Network) -> _Outcomes:
    i, j = queue_lengths(net)
    stored = net.delta * ((i < net.M) & (net.M < math.inf))
    powered = (i > 0) | (net.M == math.inf)
    fresh, stale = (1.0, 0.0) if net.M == math.inf else (net.delta, 1 - net.delta)
    taken = np.array([[1.0], [0.0]])
    listening, relaying = taken * (j < net.N), (1 - taken) * ((j > 0) | (net.N == math.inf))

    def moves(battery_stays: Any, battery_moves: Any, relay_stays: Any, relay_moves: Any) -> Array:
        if net.N == math.inf:
            relay_stays, relay_moves = relay_stays + relay_moves, 0 * relay_moves
        batteries, relays = (battery_stays, battery_moves), (relay_stays, relay_moves)
        return xp.stack([x * y + 0 * listening for x in batteries for y in relays], 1)

    admitted, relayed = overheard(net) * listening, net.f_sd * relaying
    missed = (1 - net.f_pd) * (1 - net.f_ps * listening)
    silent = np.eye(4, 1) * stale * ~powered
    return _Outcomes(
        served=moves(1 - stored, stored, net.f_pd, admitted),
        kept=moves(1 - stored, stored, missed, 0.0),
        idle=moves(fresh, stale * powered, 1 - relayed, relayed) + silent,
        admitted=admitted,
        delivered=net.f_sd * (fresh + stale * powered) * (1 - relaying),
    )


def _steps(net: Network) -> tuple[int, ...]:
    """Neither queue moves, the relay alone, the battery alone, and both."""
    relay, battery = strides(net)
    return 0, relay, battery, relay + battery


@remembered
def chain(net: Network) -> TwoModeChain:
    """The six moves of each state under each choice. The rewards are `admitted` and `delivered`."""
    served, kept, idle, *rewards = _outcomes(net)
    busy, row = served + kept, max(strides(net))
    return TwoModeChain.of(busy[:, 1:], idle[:, 1:], _steps(net)[1:], row, xp.stack(rewards, 1))


@remembered
def queue(net: Network) -> QueueChain:
    """The primary queue, with these states as its phases. Each costs the packets in its relay."""
    served, kept, idle, admitted, delivered = _outcomes(net)
    steps = _steps(net)
    return QueueChain.of(
        (served, steps),
        (kept[:, ::2], steps[::2]),
        (idle, tuple(-step for step in steps)),
        max(strides(net)),
        xp.stack([net.f_pd + admitted, delivered], 1),
        queue_lengths(net)[1].astype(float),
    )


def weights(net: Network, rho: Any) -> Pair:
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
