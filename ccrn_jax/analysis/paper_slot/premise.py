"""Checks, on a network's table of moves, the facts that the proofs of docs/model.md start from.

So a slot that has been edited, or has sensing errors, keeps no bound that has stopped holding.
"""

import functools
import math

import numpy as np

from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import overheard, relay_link
from ccrn_jax.model.slot import lattice
from ccrn_jax.model.structure import structure_of
from ccrn_jax.model.table import ByChoice, Moves, mean_change
from ccrn_jax.model.tabulated import table_of

_BATTERY = 0
_RELAY = 1
_ROUNDING = 1e-15


@functools.lru_cache
def obeys_energy_identity(net: Network) -> bool:
    """Whether μs + λp = f_sd·E(ρ) + f_pd·ρ for every policy, and greedy carries the most traffic.

    That takes four facts, each of which must hold to rounding in every state:

    - The battery is a birth-death chain that neither the relay nor any choice affects.
    - A busy slot delivers its packet with probability f_pd, and admits it with probability c·a,
      where c is the chance of overhearing it.
    - Each quantum that is spent delivers a packet with probability f_sd, whoever's it is.
    - A finite relay moves independently of the battery's move, given the state and the choice. So
      every move is known, and is the same at each length of the relay. The greedy policy's lead
      rests on that, and so does `traffic._has_a_floor`.
    """
    table = table_of(net)
    i, _, a, b = lattice(net)
    delta = 1.0 if net.M == math.inf else net.delta
    sends = np.where(i > 0, 1.0, delta)
    stored = delta * (i < i.max())
    drawn = (1 - delta) * (i > 0)
    admitted = overheard(net) * a

    # What the table has, and what it must be.
    facts: list[tuple[ByChoice, ByChoice]] = [
        (_chance(table.busy, _BATTERY, +1), stored),
        (_chance(table.idle, _BATTERY, -1), drawn),
        (table.most_idle, net.delta if net.M == math.inf else 1.0),
        (table.least_service, net.f_pd),
        (table.extra_service, admitted),
        (table.delivered, net.f_sd * sends * b),
    ]
    if net.N < math.inf:
        facts.append((_chance(table.busy, _RELAY, +1), admitted))
        facts.append((_chance(table.idle, _RELAY, -1), net.f_sd * sends * (1 - b)))
        facts.append((table.busy.get((+1, +1), 0.0), stored * admitted))
        facts.append((table.idle.get((-1, -1), 0.0), drawn * (net.f_sd * (1 - b))))

    busy_only_raises = all(min(step) >= 0 for step in table.busy)
    idle_only_lowers = all(max(step) <= 0 for step in table.idle)
    if not (structure_of(net).on_a_grid and busy_only_raises and idle_only_lowers):
        return False
    return all(np.all(np.abs(found - needed) <= _ROUNDING * needed) for found, needed in facts)


@functools.lru_cache
def obeys_rho_range(net: Network) -> bool:
    """Whether a finite network's table keeps the limits from which `Network._rho_range` follows.

    That range of ρ is worked out from the parameters. It takes these facts, in every state:

    - A busy slot serves with probability at most f_pd + c, where c is the chance of overhearing.
    - All that it serves beyond f_pd goes into the relay.
    - An idle slot relays with probability at most f_rd, or f_rd·δ with no battery.
    - Each quantum relays at most f_rd packets, and a slot brings at most δ quanta.
    """
    table = table_of(net)
    f_rd = relay_link(net)
    service = table.least_service + table.extra_service
    admitted = mean_change(table.busy, _RELAY)
    relayed = -mean_change(table.idle, _RELAY)
    spent_if_idle = net.delta - mean_change(table.idle, _BATTERY)  # or lost to a full battery

    # What the table has, and the most that it may be.
    facts: list[tuple[ByChoice, ByChoice]] = [
        (service, net.f_pd + overheard(net) if net.N > 0 else net.f_pd),
        (service, net.f_pd + admitted),
        (relayed, f_rd if net.M > 0 else f_rd * net.delta),
        (relayed, f_rd * spent_if_idle),
        (mean_change(table.busy, _BATTERY), net.delta),
    ]
    return all(np.all(found <= most + _ROUNDING) for found, most in facts)


def _chance(moves: Moves, variable: int, change: int) -> ByChoice:
    """The probability that one state variable changes by this much."""
    return sum(probability for step, probability in moves.items() if step[variable] == change)
