"""What holds for the carried traffic h(ρ) = ρ·μp(ρ) under every policy.

h is f_pd·ρ plus the flow through the relay. These functions take NumPy or JAX arrays.
"""

import math
from typing import Any

from ccrn_jax.analysis.roots import Roughness
from ccrn_jax.model.network import Network, overheard

# A stable primary queue is idle at least this often. Any closer to 1, and h(ρ) is h(1) to rounding.
BUSIEST = 1 - 1e-13
# The longest relay whose sharpest possible features the root search still resolves.
_RESOLVED_RELAY = 32
_UNBOUNDED_BATTERY = 16  # has one kink, at ρ = 1 - δ, which this size approaches with enough care


def root_range(net: Network, lambda_p: Any, most_admitted: Any = 1.0) -> tuple[Any, Any]:
    """An interval that holds every root of h(ρ) = λp. It is empty where start > end."""
    xp = lambda_p.__array_namespace__()
    fastest = net.f_pd + overheard(net) * most_admitted * (net.N > 0)
    start = lambda_p / xp.maximum(fastest, 1e-300)
    end = xp.where(net.f_pd > 0, lambda_p / xp.maximum(net.f_pd, 1e-300), 1.0)
    if net.N < math.inf:  # what enters the relay leaves it in idle slots: h < f_pd·ρ + s·(1 - ρ)
        served = net.f_sd * (1 if net.M else net.delta)
        drained = (served - lambda_p) / xp.maximum(served - net.f_pd, 1e-300)
        end = xp.where(lambda_p >= net.f_pd, drained, end)
    return xp.minimum(start, 1.0), xp.clip(end * (1 + 1e-14), None, BUSIEST)


def roughness(net: Network, rho: Any, most_admitted: Any = 1.0) -> Roughness:
    """How fast h can change near ρ.

    In x = logit ρ, a queue of n places moves its mass from one end to the other no faster than the
    logistic curve of n·x. The battery does so only around ρ = 1 - δ. The bounds are those of such
    a curve, as tall as the relay's flow can be. They are tested, not proved: see docs/model.md.
    """
    xp = rho.__array_namespace__()
    rho = xp.clip(rho, 1e-100, BUSIEST)
    up, down = rho * net.delta, (1 - rho) * (1 - net.delta)
    off_balance = xp.abs(xp.log((up + 1e-300) / (down + 1e-300)))
    battery = _UNBOUNDED_BATTERY if net.M == math.inf else net.M
    battery = battery / xp.maximum(1.0, battery * off_balance / 6)
    relay = 0 if net.N == math.inf else min(net.N, _RESOLVED_RELAY)

    flow = overheard(net) * most_admitted * rho
    if net.N < math.inf:
        flow = varying = xp.minimum(flow, net.f_sd * xp.minimum(net.delta, 1 - rho))
    else:  # only the battery moves it, and not once that is nearly always full
        varying = flow * xp.minimum(1.0, 4 * down / (up + 1e-300))
    unit = rho * (1 - rho)  # dρ/dx
    length = unit / (battery + relay + 2)
    return Roughness(
        slope=net.f_pd + flow / length,
        curvature=0.1 * varying / length**2,
        length=length,
        reach=unit * 2 / xp.maximum(battery, 4.0),
    )
