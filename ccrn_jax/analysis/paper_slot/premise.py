"""Checks, on a network's table of moves, the facts that the proofs of docs/model.md start from.

So a slot that has been edited, or has sensing errors, keeps no bound that has stopped holding.
"""

import functools
import math

import numpy as np

from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import overheard
from ccrn_jax.model.slot import lattice
from ccrn_jax.model.structure import structure_of
from ccrn_jax.model.system import table_of
from ccrn_jax.model.table import ByChoice, Moves

_BATTERY = 0
_RELAY = 1


@functools.lru_cache
def obeys_energy_identity(net: Network) -> bool:
    """Whether μs + λp = f_sd·E(ρ) + f_pd·ρ for every policy, and greedy carries the most traffic.

    That takes three facts, each of which must hold to rounding in every state:

    - The battery is a birth-death chain that neither the relay nor any choice affects.
    - A busy slot delivers its packet with probability f_pd, and admits it with probability c·a.
    - Each quantum that is spent delivers a packet with probability f_sd, whoever's it is.
    """
    table = table_of(net)
    i, _, a, b = lattice(net)
    delta = 1.0 if net.M == math.inf else net.delta
    sends = np.where(i > 0, 1.0, delta)

    facts: list[tuple[ByChoice, ByChoice]] = [
        (_chance(table.busy, _BATTERY, +1), delta * (i < i.max())),
        (_chance(table.idle, _BATTERY, -1), (1 - delta) * (i > 0)),
        (table.most_idle, net.delta if net.M == math.inf else 1.0),
        (table.least_service, net.f_pd),
        (table.extra_service, overheard(net) * a),
        (table.delivered, net.f_sd * sends * b),
    ]
    if net.N < math.inf:
        facts.append((_chance(table.busy, _RELAY, +1), overheard(net) * a))
        facts.append((_chance(table.idle, _RELAY, -1), net.f_sd * sends * (1 - b)))

    busy_only_raises = all(min(step) >= 0 for step in table.busy)
    idle_only_lowers = all(max(step) <= 0 for step in table.idle)
    if not (structure_of(net).on_a_grid and busy_only_raises and idle_only_lowers):
        return False
    return all(np.all(abs(found - needed) <= 1e-15 * needed) for found, needed in facts)


def _chance(moves: Moves, variable: int, change: int) -> ByChoice:
    """The probability that one state variable changes by this much."""
    return sum(probability for step, probability in moves.items() if step[variable] == change)
