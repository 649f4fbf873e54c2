"""One slot of the battery and the relay: the paper's equations 5 to 10, and what goes beyond them.

`a` steers a busy slot and `b` an idle one. In the paper's slot the queues can only grow in the
first and only shrink in the second. An unbounded queue is no part of the state: its axis has
length 1, and it never refuses or runs out.
"""

import collections
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ccrn_jax.model import network
from ccrn_jax.model.network import Network, overheard, states
from ccrn_jax.model.policy import Policy
from ccrn_kernels.dispatch import remembered, xp
from ccrn_kernels.queue_chain import QueueChain
from ccrn_kernels.two_mode_chain import Moves, Pair, TwoModeChain, capped_weights

# Chances by the change in (battery, relay). Each broadcasts to (choice taken or declined, S).
Changes = dict[tuple[int, int], Any]


class Outcomes(NamedTuple):
    served: Changes  # a busy slot takes the packet off the primary queue
    kept: Changes  # or leaves it there
    idle: Changes
    extra: Array  # the probability that it is served, less `least_service`
    delivered: Array  # that an idle slot delivers one of the secondary user's own


def outcomes(net: Network) -> Outcomes:
    i, j = queue_lengths(net)
    p_fa, p_md, listen_cost = (sensing(net, name) for name in ("p_fa", "p_md", "listen_cost"))
    taken = np.array([[1.0], [0.0]])
    listens, relays = taken * (j < net.N), (1 - taken) * ((j > 0) | (net.N == math.inf))

    # What the battery does if nothing is spent, if a quantum is, and if there is none to spend.
    stored = net.delta * (i < net.M) * (net.M < math.inf)
    fresh, stale = (1.0, 0.0) if net.M == math.inf else (net.delta, 1 - net.delta)
    keeping: dict[int, Any] = {0: 1 - stored, 1: stored}
    spending: dict[int, Any] = {0: fresh, -1: stale * (i > 0)}
    empty = {0: stale * (i == 0)}

    changes: list[Changes] = [collections.defaultdict(float) for _ in range(3)]
    served, kept, idle = changes

    def happens(to: Changes, chance: Any, battery: dict[int, Any], relay: int = 0) -> None:
        for step, share in battery.items():
            to[step, relay * (net.N < math.inf)] += chance * share

    def primary_sends(chance: Any, battery: dict[int, Any], heard: Any) -> Any:
        happens(served, chance * net.f_pd, battery)
        happens(served, admitted := chance * overheard(net) * heard, battery, 1)
        happens(kept, chance * (1 - net.f_pd) * (1 - net.f_ps * heard), battery)
        return admitted * sum(battery.values())

    costly = (1 - p_md) * listen_cost * listens
    extra = primary_sends((1 - p_md) * (1 - listen_cost * listens), keeping, listens)
    if network.drains_while_busy(net):
        extra += primary_sends(costly, spending, listens)
        primary_sends(costly + p_md, empty, 0.0)
        happens(kept, p_md, spending)  # a collision
        extra += p_md * net.f_pd * empty[0]

    relayed = network.relay_link(net) * relays
    happens(idle, (1 - p_fa) * (1 - relayed), spending)
    happens(idle, (1 - p_fa) * relayed, spending, -1)
    happens(idle, 1 - p_fa, empty)
    if "p_fa" in network.beyond_the_paper(net) and network.is_finite(net):
        happens(idle, p_fa, keeping)
    delivered = (1 - p_fa) * net.f_sd * (spending[0] + spending[-1]) * (1 - relays)
    return Outcomes(served, kept, idle, extra, delivered)


def sensing(net: Network, name: str) -> Any:
    """With an unbounded queue it must be 0. A traced value that is not gives NaN."""
    value = getattr(net, name)
    if value is None or network.is_default(name, value):
        return 0.0
    return value if network.is_finite(net) else xp.where(value == 0, 0.0, math.nan)


def least_service(net: Network) -> Any:
    """The probability that a busy slot serves its packet, if the secondary user does its worst."""
    return net.f_pd * (1 - sensing(net, "p_md"))


def _moves(changes: Changes, strides: tuple[int, int], order: np.ndarray) -> Moves:
    """Along states with these strides, in this order. Shorter steps come first."""
    steps = {change: change[1] * strides[0] + change[0] * strides[1] for change in changes}
    listed = sorted(steps, key=lambda change: (any(change), abs(steps[change])))
    chances = [xp.broadcast_to(changes[change], (2, len(order)))[:, order] for change in listed]
    return xp.stack(chances, 1), tuple(steps[change] for change in listed)


@remembered
def chain(net: Network) -> TwoModeChain:
    """The moves of each state under each choice. The rewards are `extra` and `delivered`."""
    served, kept, idle, *rewards = outcomes(net)
    busy = {change: served[change] + kept[change] for change in served | kept}
    first, second = (_moves(each, strides(net), np.arange(states(net))) for each in (busy, idle))
    row = 1 if network.drains_while_busy(net) else max(strides(net))
    return TwoModeChain.of(first, second, row, xp.stack(rewards, 1))


@remembered
def queue(net: Network) -> QueueChain:
    """The primary queue, with the states of `phases`. Each costs the packets in its relay."""
    served, kept, idle, extra, delivered = outcomes(net)
    order, relay = phases(net), queue_lengths(net)[1]
    serves = least_service(net) + extra
    steps = (net.shape[0], 1) if network.drains_while_busy(net) else strides(net)
    if network.drains_while_busy(net):
        # If nothing is overheard, listening can still steady the queue, by draining the battery. A
        # relay with packets is then never reached and might not be stable, so it serves at once.
        lost = (overheard(net) == 0) & (relay > 0)
        lost &= sensing(net, "p_md") * sensing(net, "listen_cost") > 0
        served = {change: xp.where(lost, float(not any(change)), x) for change, x in served.items()}
        kept = {change: xp.where(lost, 0.0, x) for change, x in kept.items()}
        serves = xp.where(lost, 1.0, serves)
    rewards = xp.stack([serves, delivered], 1)[..., order]
    serving, keeping, idling = (_moves(each, steps, order) for each in (served, kept, idle))
    return QueueChain.of(serving, keeping, idling, max(steps), rewards, relay[order].astype(float))


def phases(net: Network) -> np.ndarray:
    """The states in the queue's order. Where the battery can fall, the relay has to lead."""
    numbers = np.arange(states(net))
    return to_grid(net, numbers).T.ravel() if network.drains_while_busy(net) else numbers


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
