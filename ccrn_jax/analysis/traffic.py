"""What holds for the carried traffic h(ρ) = ρ·μp(ρ) under every policy.

h is f_pd·ρ plus the flow through the relay. These functions take NumPy or JAX arrays.
"""

import math
from typing import Any

from ccrn_jax.model.network import Network, overheard

# A stable primary queue is idle at least this often. Any closer to 1, and h(ρ) is h(1) to rounding.
BUSIEST = 1 - 1e-13


def root_range(net: Network, lambda_p: Any) -> tuple[Any, Any]:
    """An interval that holds every root of h(ρ) = λp. It is empty where start > end."""
    xp = lambda_p.__array_namespace__()
    start = lambda_p / xp.maximum(net.f_pd + overheard(net) * (net.N > 0), 1e-300)
    end = xp.where(net.f_pd > 0, lambda_p / xp.maximum(net.f_pd, 1e-300), 1.0)
    if net.N < math.inf:
        # What enters the relay leaves it in idle slots, for a quantum each: at most s·(1 - ρ), and
        # at most f_sd·δ.
        served = net.f_sd * (1 if net.M else net.delta)
        drained = (served - lambda_p) / xp.maximum(served - net.f_pd, 1e-300)
        end = xp.where(lambda_p >= net.f_pd, drained, end)
        direct = lambda_p * (1 - 1e-14) - net.f_sd * net.delta
        start = xp.maximum(start, direct / xp.maximum(net.f_pd, 1e-300))
    return xp.minimum(start, 1.0), xp.clip(end * (1 + 1e-14), None, BUSIEST)
