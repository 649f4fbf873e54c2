"""The values of μp at which a load's program has a solution, and the highest load that has any.

The paper scans the primary service rate μp over the range of its equation 30, or of equation 45
under the energy limit. Much of that range can be out of every policy's reach, so this finds the
part that is not. It works in ρ = λp / μp, the share of busy slots. H(ρ) is the highest load that
can be carried at ρ: ρ times the highest μp that the program allows there. A load λp is feasible at
ρ if ρ·f_pd ≤ λp ≤ H(ρ), where f_pd is what μp would be with no relaying.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ccrn_jax.analysis.paper_slot.linear_programs.formulations import program_at
from ccrn_jax.model.network import Network

_BUSIEST = 1 - 1e-8  # any busier, and the idle slots' coefficients are lost in HiGHS's tolerance
_SAMPLES = 13  # evenly spaced values of ρ, between which the peak of H and its crossings are sought


class RhoRange(NamedTuple):
    """An interval of ρ, with both ends."""

    low: float
    high: float


def lambda_p_max(net: Network, *, energy_limited: bool) -> float:
    """The highest load that is feasible at any ρ, or with `energy_limited`, at any ρ ≤ 1 - δ."""
    sampled = _sampled_highest_loads(net, _highest_rho(net, energy_limited))
    # H nears f_pd as ρ nears 1, where the programs cannot follow.
    stops_short_of_1 = energy_limited and net.delta > 0
    near_1 = 0.0 if stops_short_of_1 else net.f_pd
    return max(near_1, *sampled.values())


def feasible_range(net: Network, lambda_p: float, *, energy_limited: bool) -> RhoRange | None:
    """The lowest and the highest ρ at which some policy carries the load, or None if none does."""
    sampled = _sampled_highest_loads(net, _highest_rho(net, energy_limited))
    if lambda_p == 0:
        return RhoRange(0.0, 0.0)

    rhos = list(sampled)
    needs_no_relay = lambda_p < net.f_pd
    carrying = [k for k, rho in enumerate(rhos) if sampled[rho] >= lambda_p]
    if not carrying:
        if needs_no_relay and rhos[-1] == _BUSIEST:
            # Past the last sample, only a policy that relays nothing is left.
            return RhoRange(lambda_p / net.f_pd, lambda_p / net.f_pd)
        return None

    def crossing(left: float, right: float) -> float:
        """The ρ between two samples at which H(ρ) = λp."""
        root = optimize.brentq(
            lambda rho: _highest_load(net, rho) - lambda_p, left, right, xtol=1e-13
        )
        return float(root)

    first = carrying[0]  # which is not 0, since H(0) = 0
    last = carrying[-1]
    low = crossing(rhos[first - 1], rhos[first])
    if last == len(rhos) - 1 or needs_no_relay:
        high = rhos[-1]
    else:
        high = crossing(rhos[last], rhos[last + 1])
    if net.f_pd > 0:
        high = min(high, lambda_p / net.f_pd)  # since μp ≥ f_pd
    return RhoRange(low, max(low, high))


def _highest_rho(net: Network, energy_limited: bool) -> float:
    """The most that ρ may be. The energy limit, μp ≥ λp / (1 - δ), says that ρ ≤ 1 - δ."""
    return min(1 - net.delta, _BUSIEST) if energy_limited else _BUSIEST


@functools.lru_cache
def _sampled_highest_loads(net: Network, highest_rho: float) -> dict[float, float]:
    """H by ρ, in order of ρ: at even steps from 0 to `highest_rho`, at 1 - δ, and at its peak."""
    even_steps = np.linspace(0, highest_rho, _SAMPLES).tolist()
    energy_piles_up = min(1 - net.delta, highest_rho)  # from here on, so H may have a kink here
    rhos = sorted({*even_steps, energy_piles_up})

    best = int(np.argmax([_highest_load(net, rho) for rho in rhos]))
    left = rhos[max(best - 1, 0)]
    right = rhos[min(best + 1, len(rhos) - 1)]
    peak = optimize.minimize_scalar(
        lambda rho: -_highest_load(net, rho), bounds=(left, right), options={"xatol": 1e-9}
    )
    return {rho: _highest_load(net, rho) for rho in sorted({*rhos, float(peak.x)})}


def _highest_load(net: Network, rho: float) -> float:
    """H(ρ)."""
    admitted = _most_admitted(net, rho) if rho < _BUSIEST else 0.0
    return rho * (net.f_pd + admitted)


@functools.lru_cache(maxsize=1024)
def _most_admitted(net: Network, rho: float) -> float:
    """The highest μp - f_pd of any policy at this ρ."""
    program = program_at(net, rho)
    solution = program.maximise(program.admitted)
    if solution is None:
        raise ArithmeticError(f"HiGHS could not solve the program at rho = {rho}")
    return solution.value_of(program.admitted)
