"""What the battery allows, whatever the policy.

The battery alone is a birth-death chain that no choice affects, and all that enters the relay
leaves it. So at any operating point μs + λp = G(ρ) = f_sd·E(ρ) + f_pd·ρ, with E the quanta spent in
a slot. G is concave: docs/model.md has the proof. These functions take NumPy arrays.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ccrn_jax.analysis.decoupled.operating_point import BUSIEST
from ccrn_jax.model.network import Network


def energy_spent(net: Network, rho: np.ndarray) -> np.ndarray:
    """E(ρ) = (1 - ρ)·(1 - (1 - δ)·P(the battery is empty))."""
    if net.M == math.inf:
        return np.minimum(net.delta, 1 - rho)
    up, down = rho * net.delta, (1 - rho) * (1 - net.delta)
    drift = np.log(up + 1e-300) - np.log(down + 1e-300)
    decay = -np.maximum(np.abs(drift), 1e-100)
    likelier_end = np.expm1(decay) / np.expm1((net.M + 1) * decay)
    empty = likelier_end * np.exp(-net.M * np.maximum(drift, 0))
    return (1 - rho) * (1 - (1 - net.delta) * empty)


def total_throughput(net: Network, rho: np.ndarray) -> np.ndarray:
    """G(ρ): the packets of both users that arrive in a slot."""
    return net.f_sd * energy_spent(net, rho) + net.f_pd * rho


@functools.lru_cache
def best_rho(net: Network) -> float:
    """Where G peaks."""
    return concave_peak(functools.partial(total_throughput, net))


def concave_peak(function: Callable[[np.ndarray], np.ndarray]) -> float:
    """Where a concave function of ρ peaks. Its value there is right to rounding, even at a kink."""
    low, high = 0.0, BUSIEST
    for _ in range(11):  # each narrows the interval 32 times
        rho = np.linspace(low, high, 65)
        best = int(function(rho).argmax())
        low, high = rho[max(best - 1, 0)], rho[min(best + 1, 64)]
    return float(rho[best])


def window(net: Network, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The smallest interval of ρ outside which G is below `level`. Empty ones have start > end."""
    peak = np.array(best_rho(net))
    outside = np.array([[0.0], [1.0]]) + 0 * level
    inside = peak + 0 * outside
    for _ in range(54):
        middle = (inside + outside) / 2
        above = total_throughput(net, middle) >= level
        inside, outside = np.where(above, middle, inside), np.where(above, outside, middle)
    return outside[0], np.where(total_throughput(net, peak) >= level, outside[1], -1.0)
