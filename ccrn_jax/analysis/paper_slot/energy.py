"""The energy identity: what the battery allows in the paper's slot, whatever the policy.

    ρ       the probability that a slot is busy
    δ       the probability that a quantum of energy arrives in a slot
    E(ρ)    the quanta that the secondary user spends in a slot, on average
    G(ρ)    the packets of both users that reach their destinations in a slot, on average

The battery alone is a birth-death chain that no choice affects, so E depends on ρ only. A share
f_sd of the quanta spent deliver a packet, own or relayed, and all that enters the relay leaves it.
So every policy has, at its operating point,

    μs + λp = G(ρ) = f_sd·E(ρ) + f_pd·ρ.

With N = inf that is ≤, since dummy packets can waste energy. G is concave: docs/model.md has the
proof. `premise.obeys_energy_identity` checks what all this starts from.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from ccrn_jax.analysis.decoupled.operating_point import BUSIEST
from ccrn_jax.analysis.interface import PerLoad
from ccrn_jax.model.network import Network

PerRho: TypeAlias = Float[np.ndarray, "*rho"]

_PEAK_SAMPLES = 65  # a round keeps 2 of the 64 gaps between them
_PEAK_ROUNDS = 11  # 32¹¹ = 2⁵⁵, which is past the precision of float64
_BISECTIONS = 54


def energy_spent(net: Network, rho: PerRho) -> PerRho:
    """E(ρ): each idle slot spends a quantum, unless the battery is empty and none arrives."""
    if net.M == math.inf:
        return np.minimum(net.delta, 1 - rho)  # no quantum is lost
    no_energy = (1 - net.delta) * _probability_of_empty_battery(net, rho)
    return (1 - rho) * (1 - no_energy)


def _probability_of_empty_battery(net: Network, rho: PerRho) -> PerRho:
    """1 / (1 + r + … + r^M), where r is the battery's chance of rising over that of falling.

    The sum is taken from its largest term, so that no power of r overflows.
    """
    rises = rho * net.delta
    falls = (1 - rho) * (1 - net.delta)
    log_r = np.log(rises + 1e-300) - np.log(falls + 1e-300)
    log_decay = -np.maximum(np.abs(log_r), 1e-100)  # the floor avoids 0/0 at r = 1
    at_likelier_end = np.expm1(log_decay) / np.expm1((net.M + 1) * log_decay)
    # If r > 1 the likelier end is the full one, and the empty one is r^M times less likely.
    return at_likelier_end * np.exp(-net.M * np.maximum(log_r, 0))


def total_throughput(net: Network, rho: PerRho) -> PerRho:
    """G(ρ) = f_sd·E(ρ) + f_pd·ρ."""
    return net.f_sd * energy_spent(net, rho) + net.f_pd * rho


@functools.lru_cache
def best_rho(net: Network) -> float:
    """The ρ at which G peaks."""
    return concave_peak(functools.partial(total_throughput, net))


def concave_peak(function: Callable[[PerRho], PerRho]) -> float:
    """The ρ at which a concave function peaks, by sampling ever closer around the best sample.

    The function's value there is right to rounding, even at a kink.
    """
    low = 0.0
    high = BUSIEST
    for _ in range(_PEAK_ROUNDS):
        rho = np.linspace(low, high, _PEAK_SAMPLES)
        best = int(function(rho).argmax())
        low = rho[max(best - 1, 0)]
        high = rho[min(best + 1, _PEAK_SAMPLES - 1)]
    return float(rho[best])


def window(net: Network, level: PerLoad) -> tuple[PerLoad, PerLoad]:
    """The start and the end of the smallest interval of ρ outside which G is below each level.

    So a policy can have μs + λp ≥ level only if it settles in that window. Where even the peak of
    G is below the level the window is empty, and its end is -1.
    """
    peak = np.array(best_rho(net))

    # Bisect on both sides of the peak at once: row 0 is for the start, and row 1 for the end.
    inside = np.full((2, len(level)), peak)
    outside = np.stack([np.zeros(len(level)), np.ones(len(level))])
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        reaches_level = total_throughput(net, middle) >= level
        inside = np.where(reaches_level, middle, inside)
        outside = np.where(reaches_level, outside, middle)

    start, end = outside
    is_open = total_throughput(net, peak) >= level
    return start, np.where(is_open, end, -1.0)
