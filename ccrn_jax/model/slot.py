"""The paper's slot: its equations 5 to 10, and the boundary rules that follow them.

The state is (i, j): the quanta in the battery, and the primary packets in the relay. A step is the
change in those two. The paper's probabilities carry a factor λp/μp in a busy slot, and 1 - λp/μp in
an idle one. Those here are conditional on the kind of slot, so they leave it out.

a and b are 1 or 0 here, for the two answers to a slot's choice, and a policy mixes those.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ccrn_jax.model.parameters import Parameters, relay_link
from ccrn_jax.model.table import ByChoice, Moves, MoveTable, Scalar, combined

_YES_OR_NO = np.array([1.0, 0.0]).reshape(2, 1, 1)


class Lattice(NamedTuple):
    """The two queues in each state, and the choices that are open there."""

    i: Int[np.ndarray, "battery 1"]
    j: Int[np.ndarray, "1 relay"]
    a: Float[np.ndarray, "answer 1 relay"]  # whether it admits an overheard packet
    b: Float[np.ndarray, "answer 1 relay"]  # whether it sends its own packet, and not a relayed one


def lattice(net: Parameters) -> Lattice:
    """The states of a network, with a = 0 at a full relay and b = 1 at an empty one.

    An unbounded queue has an axis of length 1. Such a relay is never full, and always has a packet.
    """
    return _lattice(net.shape, net.N)


@functools.lru_cache(maxsize=8)
def _lattice(shape: tuple[int, int], N: float) -> Lattice:
    i, j = np.indices(shape, sparse=True)
    has_room = j < N
    has_packet = (j > 0) | (N == math.inf)
    return Lattice(i, j, a=np.where(has_room, _YES_OR_NO, 0), b=np.where(has_packet, _YES_OR_NO, 1))


def papers_slot(net: Parameters) -> MoveTable:
    """The table of a network that senses perfectly and listens for free.

    A busy slot's moves are `served` if the packet leaves the primary queue, for the destination or
    the relay, and `kept` if it stays.
    """
    i, j, a, b = lattice(net)
    f_pd = net.f_pd
    f_ps = net.f_ps
    f_sd = net.f_sd
    f_rd = relay_link(net)  # which is f_sd in the paper
    # An unbounded battery loses no quantum, so the secondary user sends in a share min(δ, 1 - ρ) of
    # all slots. `most_idle` caps the idle moves at that share, and each of them then has a quantum.
    delta = 1.0 if net.M == math.inf else net.delta

    # A busy slot. A full battery takes no quantum.
    stored = delta * (i < len(i) - 1)
    admitted = (1 - f_pd) * f_ps * a
    missed = (1 - f_pd) * (1 - f_ps * a)
    served: Moves = {
        (+1, +1): stored * admitted,  # equation 5
        (+1, 0): stored * f_pd,  # equation 7, its first term
        (0, +1): (1 - stored) * admitted,  # equation 8
        (0, 0): (1 - stored) * f_pd,
    }
    kept: Moves = {
        (+1, 0): stored * missed,  # equation 7, its second term
        (0, 0): (1 - stored) * missed,
    }

    # An idle slot. The secondary user sends with a fresh quantum, or else with a stored one.
    drawn = (1 - delta) * (i > 0)
    no_energy = (1 - delta) * (i == 0)
    relayed = f_rd * (1 - b)
    not_relayed = b + (1 - b) * (1 - f_rd)
    idle: Moves = {
        (-1, -1): drawn * relayed,  # equation 6
        (0, -1): delta * relayed,  # equation 9
        (-1, 0): drawn * not_relayed,  # equation 10
        (0, 0): delta * not_relayed + no_energy,
    }
    delivered: ByChoice = f_sd * (delta + drawn) * b  # the terms of equation 4

    if net.N == math.inf:
        served = _without_relay_steps(served)
        idle = _without_relay_steps(idle)
    most_idle: Scalar = net.delta if net.M == math.inf else 1.0
    return MoveTable(
        served=served,
        kept=kept,
        idle=idle,
        least_service=f_pd,  # the first term of equation 2
        extra_service=admitted,  # and its second
        delivered=delivered,
        held=j,
        most_idle=most_idle,
        least_service_is_rounded=False,
    )


def _without_relay_steps(moves: Moves) -> Moves:
    """The moves of the battery alone, for a relay that is no part of the state."""
    each: list[Moves] = [{(battery, 0): p} for (battery, _), p in moves.items()]
    return combined(*each)
