"""The paper's Algorithms 2 and 3: a linear program for each μp, and a scan over μp.

No number here comes from the banded solver or from G, so this route and `Exact` check each other.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize

from ccrn_jax import checks
from ccrn_jax.analysis.interface import HasLinearPrograms, Model
from ccrn_jax.analysis.results import OperatingPoint
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.model.state_order import to_lattice
from ccrn_jax.model.system import states
from ccrn_jax.search.linear_program.constraints import TOLERANCE, program, relay_length
from ccrn_jax.search.method import Method, Problem, Solution

MAX_STATES = 3_000
_BUSIEST = 1 - 1e-8  # any busier, and the idle slots' coefficients are lost in the tolerance
_AGREEMENT = 1e-6  # between a program's μs and that of the policy recovered from it


class _Trial(NamedTuple):
    rho: float
    mu_s: float
    solution: np.ndarray


@dataclasses.dataclass(frozen=True)
class LinearProgram(Method):
    """P1* for N = inf, P2* and P3 for M = inf, and the occupation-measure program otherwise.

    Args:
        scan: how many values of μp to try before refining around the best.
        energy_limited: for M = inf, allow only μp ≥ λp / (1 - δ), so that the battery empties.
    """

    scan: int = 7
    energy_limited: bool = False

    _name = "lp"

    def __post_init__(self) -> None:
        vars(self).update(scan=checks.whole("scan", self.scan, 2, 10_000))
        checks.instance("energy_limited", self.energy_limited, bool)

    def _check(self, net: Network, model: Model, loads: int) -> None:
        self._require(model, HasLinearPrograms)
        if self.energy_limited and net.M < math.inf:
            raise checks.BadValue("energy_limited", f"needs M = inf; got M = {net.M}")
        if states(net) > MAX_STATES:
            problem = f"lp serves up to {MAX_STATES:,} states, not {states(net):,}; use exact"
            raise checks.BadValue("method", problem)

    def _lambda_p_max(self, net: Network, model: Model) -> float:
        # H nears f_pd as ρ nears 1, where the programs cannot follow.
        limit = 0.0 if self.energy_limited and net.delta > 0 else net.f_pd
        return max(limit, *self._profile(net).values())

    def _profile(self, net: Network) -> dict[float, float]:
        return _profile(net, min(1 - net.delta, _BUSIEST) if self.energy_limited else _BUSIEST)

    def _solve(self, problem: Problem) -> Solution:
        def part(load: float) -> Solution:
            *found, tried = self._at(problem.net, problem.model, load)
            policy, point, agrees = jax.tree.map(lambda x: np.array(x)[None], found)
            return Solution(policy, point, agrees, tried)

        return problem.in_turn(map(part, problem.lambda_p.tolist()))

    def _at(
        self, net: Network, model: Model, load: float
    ) -> tuple[Policy, OperatingPoint, bool, int]:
        """The best policy, its point, whether the model agrees, and the programs that it took."""
        policy, rho, mu_s = unchecked(np.ones(net.shape), np.zeros(net.shape)), math.nan, 0.0
        edges = _feasible(net, load, self._profile(net))
        if tried := self._scan(net, load, *edges) if edges else []:
            best = max(tried, key=lambda trial: trial.mu_s)
            policy, rho, mu_s = (
                _recover(net, best.rho, *best.solution),
                best.rho,
                max(best.mu_s, 0.0),
            )

        stable, actual = bool(tried), model.evaluate(net, policy, np.array(load))
        agrees = abs(actual.mu_s - mu_s) <= _AGREEMENT and actual.stable == stable
        agrees |= not stable and self.energy_limited  # `evaluate` knows of no such limit
        point = OperatingPoint(stable, rho, load / rho if rho else actual.mu_p, mu_s)
        return policy, point, agrees, len(tried)

    def _scan(self, net: Network, load: float, low: float, high: float) -> list[_Trial]:
        """Each ρ = λp / μp that the scan and its refinement try."""
        tried = []

        @functools.cache
        def mu_s(rho: float) -> float:
            tried.append(_trial(net, load, rho))
            return tried[-1].mu_s

        if low == high:
            return [_trial(net, load, low)]
        rho = np.clip(load / np.linspace(load / low, load / high, self.scan), low, high)
        best = int(np.argmax([mu_s(value) for value in rho]))
        left, right = rho[max(best - 1, 0)], rho[min(best + 1, self.scan - 1)]
        at_an_edge = best in (0, self.scan - 1)
        inward = np.clip(rho[best] + (1e-7 if best == 0 else -1e-7), left, right)
        if not at_an_edge or mu_s(inward) > mu_s(rho[best]):
            optimize.minimize_scalar(
                lambda x: -mu_s(x), bounds=(left, right), options={"xatol": 1e-8}
            )
        return tried


@functools.lru_cache(maxsize=1024)
def _most_admitted(net: Network, rho: float) -> float:
    at = program(net, rho)
    if (best := at.maximise(at.admitted)) is None:
        raise ArithmeticError(f"HiGHS could not solve the program at rho = {rho}")
    return float(at.admitted @ best.ravel())


def _traffic(net: Network, rho: float) -> float:
    """The highest load that is feasible at this ρ."""
    return rho * (net.f_pd + (_most_admitted(net, rho) if rho < _BUSIEST else 0))


@functools.lru_cache
def _profile(net: Network, busiest: float) -> dict[float, float]:
    """That load on a scan of ρ and at its peak, in order of ρ."""
    rho = sorted({*np.linspace(0, busiest, 13).tolist(), min(1 - net.delta, busiest)})
    best = int(np.argmax([_traffic(net, value) for value in rho]))
    around = rho[max(best - 1, 0)], rho[min(best + 1, len(rho) - 1)]
    peak = optimize.minimize_scalar(
        lambda x: -_traffic(net, x), bounds=around, options={"xatol": 1e-9}
    )
    return {value: _traffic(net, value) for value in sorted({*rho, float(peak.x)})}


def _feasible(net: Network, load: float, profile: dict[float, float]) -> tuple[float, float] | None:
    """The lowest and the highest ρ at which some policy carries the load."""
    if load == 0:
        return 0.0, 0.0
    rho = list(profile)
    inside = [k for k, carried in enumerate(profile.values()) if carried >= load]
    if not inside:  # past the last ρ of the profile, only a policy that relays nothing is left
        return (load / net.f_pd,) * 2 if load < net.f_pd and rho[-1] == _BUSIEST else None

    def edge(k: int) -> float:
        return float(
            optimize.brentq(lambda x: _traffic(net, x) - load, *rho[k : k + 2], xtol=1e-13)
        )

    low = edge(inside[0] - 1)
    high = rho[-1] if inside[-1] == len(rho) - 1 or load < net.f_pd else edge(inside[-1])
    return low, max(low, min(high, load / net.f_pd if net.f_pd else high))


def _trial(net: Network, load: float, rho: float) -> _Trial:
    """The program with μp = λp / ρ. On the edge of feasibility μp may fall a little short."""
    at = program(net, rho)
    # With a finite relay all feasible solutions tie. Preferring a short relay queue keeps the
    # simplex from wandering, and gives a policy with no full relay to get stuck in.
    objective = at.mu_s - relay_length(net)
    admitted = max(load / rho - net.f_pd, 0) if rho else 0.0
    for shortfall in (0, 10 * TOLERANCE, 300 * TOLERANCE):
        if (best := at.maximise(objective, max(admitted - shortfall, 0))) is not None:
            return _Trial(rho, float(at.mu_s @ best.ravel()), best)
    raise ArithmeticError(f"HiGHS could not solve the program at lambda_p = {load}, rho = {rho}")


def _recover(net: Network, rho: float, pi: np.ndarray, x: np.ndarray, y: np.ndarray) -> Policy:
    """a = x / π and b = y / π, and the greedy choice in states that the solution does not visit."""
    if net.N == math.inf:
        # Only totals matter, so constants serve. b leaves the relay a margin over the tolerance.
        sending = np.split(program(net, rho).mu_s, 3)[2]
        spare = max(sending @ y - 10 * TOLERANCE, 0) / max(sending @ pi, 1e-300)
        a, b = np.full_like(pi, x.sum()), np.full_like(pi, spare)
    else:
        visited = pi > 10 * TOLERANCE
        a = np.divide(x, pi, out=np.ones_like(pi), where=visited)
        b = np.divide(y, pi, out=np.zeros_like(pi), where=visited)
    return unchecked(*(to_lattice(net, np.clip(values, 0, 1)) for values in (a, b)))
