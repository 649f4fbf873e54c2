"""The paper's Algorithms 2 and 3: solve a linear program for each μp, and keep the best.

The two differ only in their program, which `formulations.program_at` chooses, and the same scan
serves two finite queues. A value of the primary service rate μp is held as ρ = λp / μp, the share
of busy slots. μs is the secondary user's throughput, and `program.py` explains π, x and y.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ccrn_jax.analysis.paper_slot.linear_programs.feasibility import RhoRange, feasible_range
from ccrn_jax.analysis.paper_slot.linear_programs.formulations import program_at
from ccrn_jax.analysis.paper_slot.linear_programs.program import TOLERANCE, Variables, row
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.model.state_order import coordinates, to_lattice
from ccrn_jax.model.tabulated import states

_NEGLIGIBLE = 10 * TOLERANCE  # a probability that HiGHS cannot be trusted to tell from 0
_SHORTFALLS = (0, 10 * TOLERANCE, 300 * TOLERANCE)  # of μp, allowed in turn until one is feasible
_STEP_INWARD = 1e-7  # in ρ, to see whether μs rises from an end of the range


class Maximum(NamedTuple):
    """The best policy at one load, with its ρ and its μs as the program gives them."""

    policy: Policy
    rho: float
    mu_s: float
    trials: int  # how many values of μp were tried


class _Trial(NamedTuple):
    """The program's answer at one ρ."""

    rho: float
    mu_s: float
    solution: Variables


def algorithms_2_and_3(
    net: Network, lambda_p: float, *, scan: int, energy_limited: bool
) -> Maximum | None:
    """The highest μs at this load, or None if no policy is stable there.

    Args:
        net: with N = inf this is Algorithm 2, and with M = inf and a finite N it is Algorithm 3.
        lambda_p: the primary load.
        scan: how many values of μp to try before refining around the best.
        energy_limited: allow only μp ≥ λp / (1 - δ), as the paper's equation 45 does.

    Raises:
        ArithmeticError: if HiGHS cannot solve a program.
    """
    feasible = feasible_range(net, lambda_p, energy_limited=energy_limited)
    if feasible is None:
        return None
    trials = _scan_and_refine(net, lambda_p, feasible, scan)  # steps 1 and 2
    best = max(trials, key=lambda trial: trial.mu_s)  # steps 3 and 4
    return Maximum(
        policy=_recovered_policy(net, best),
        rho=best.rho,
        mu_s=max(best.mu_s, 0.0),
        trials=len(trials),
    )


def _scan_and_refine(net: Network, lambda_p: float, feasible: RhoRange, scan: int) -> list[_Trial]:
    """Tries `scan` evenly spaced values of μp, and then searches around the best of them.

    The search takes the place of the paper's fine step θ. Returns every trial of either stage.
    """
    low, high = feasible
    if low == high:
        return [_solve_at(net, lambda_p, low)]

    trials: list[_Trial] = []

    @functools.cache
    def mu_s_at(rho: float) -> float:
        trials.append(_solve_at(net, lambda_p, rho))
        return trials[-1].mu_s

    mu_p = np.linspace(lambda_p / low, lambda_p / high, scan)
    rhos = np.clip(lambda_p / mu_p, low, high)
    best = int(np.argmax([mu_s_at(rho) for rho in rhos]))
    left = rhos[max(best - 1, 0)]
    right = rhos[min(best + 1, scan - 1)]

    if best in (0, scan - 1):
        step = _STEP_INWARD if best == 0 else -_STEP_INWARD
        just_inside = np.clip(rhos[best] + step, left, right)
        if mu_s_at(just_inside) <= mu_s_at(rhos[best]):
            return trials  # the peak is at the end of the range

    # Its own result is not needed, since each ρ that it tries is added to `trials`.
    optimize.minimize_scalar(
        lambda rho: -mu_s_at(rho), bounds=(left, right), options={"xatol": 1e-8}
    )
    return trials


def _solve_at(net: Network, lambda_p: float, rho: float) -> _Trial:
    """The best solution with μp = λp / ρ. On the edge of feasibility μp may fall a little short."""
    program = program_at(net, rho)
    # With a finite relay all feasible solutions tie in μs. Preferring a short relay queue keeps the
    # simplex from wandering, and gives a policy with no full relay to get stuck in.
    _, relay_length = coordinates(net)  # which is always 0 for N = inf
    objective = program.mu_s - row(states(net), pi=relay_length)
    admitted = max(lambda_p / rho - net.f_pd, 0) if rho > 0 else 0.0  # μp - f_pd

    for shortfall in _SHORTFALLS:
        solution = program.maximise(objective, admitted=max(admitted - shortfall, 0))
        if solution is not None:
            return _Trial(rho, solution.value_of(program.mu_s), solution)
    raise ArithmeticError(
        f"HiGHS could not solve the program at lambda_p = {lambda_p}, rho = {rho}"
    )


def _recovered_policy(net: Network, trial: _Trial) -> Policy:
    """A policy that attains a trial's μs, by undoing x = a·π and y = b·π."""
    pi, x, y = trial.solution
    if net.N == math.inf:
        # In P1* only sums of x and of y matter, so one a and one b serve every state. That b leaves
        # the relay a margin over the tolerance, so that it is stable.
        _, _, delivers = np.split(program_at(net, trial.rho).mu_s, 3)  # the coefficients of y
        own_packets = max(delivers @ y - _NEGLIGIBLE, 0)
        all_packets = max(delivers @ pi, 1e-300)
        a = np.full_like(pi, x.sum())
        b = np.full_like(pi, own_packets / all_packets)
    else:
        # A state that the solution does not visit gets the greedy choice: admit, and relay.
        visited = pi > _NEGLIGIBLE
        a = np.divide(x, pi, out=np.ones_like(pi), where=visited)
        b = np.divide(y, pi, out=np.zeros_like(pi), where=visited)
    return unchecked(to_lattice(net, np.clip(a, 0, 1)), to_lattice(net, np.clip(b, 0, 1)))
