"""`LinearProgram`: runs the paper's Algorithms 2 and 3 at each load, and checks their answer.

The check is to evaluate the policy that they give with the model, and compare the two values of the
secondary user's throughput μs. The mathematics is in `analysis/paper_slot/linear_programs`.
"""

import dataclasses
import math
from typing import cast

import jax
import numpy as np

from ccrn_jax import checks
from ccrn_jax.analysis.interface import HasLinearPrograms, Model
from ccrn_jax.analysis.paper_slot import linear_programs
from ccrn_jax.analysis.results import OperatingPoint
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.model.tabulated import Tabulated, states
from ccrn_jax.search.method import Method, Problem, Solution, Unsuited

_MOST_STATES = 3_000
_LONGEST_SCAN = 10_000
_AGREEMENT = 1e-6  # between a program's μs and that of the policy recovered from it


@dataclasses.dataclass(frozen=True)
class LinearProgram(Method):
    """The paper's Algorithms 2 and 3: a linear program for each μp, and a scan over μp.

    The program is P1* for N = inf, P2* or P3 for M = inf, and the occupation-measure program for
    finite sizes. It finds the optimum of the decoupled model to about 1e-6, more slowly than
    `Exact` and by another route, so each checks the other. A load has `converged` if evaluating
    the policy gives back the program's μs to 1e-6.

    Args:
        scan: how many values of μp to try before refining around the best.
        energy_limited: for M = inf, allow only μp ≥ λp / (1 - δ), so that the battery empties.

    Raises:
        ValueError: if `scan` is not a whole number from 2 to 10,000, or `energy_limited` is not a
            bool. A search raises it for the coupled model, for any slot but the paper's, for more
            than 3,000 states, and for `energy_limited` with a finite M.
        ArithmeticError: from a search, if HiGHS cannot solve one of the programs.

    Example:
        Dominant system 2, by Algorithm 3:

        >>> import math
        >>> import ccrn_jax as ccrn
        >>> best = ccrn.optimize(ccrn.Network(M=math.inf, N=3), 0.3, ccrn.LinearProgram())
        >>> print(f"{best.mu_s:.4f} {best.complete}")
        0.2367 True
    """

    scan: int = 7
    energy_limited: bool = False

    _name = "lp"

    def __post_init__(self) -> None:
        object.__setattr__(self, "scan", checks.whole("scan", self.scan, 2, _LONGEST_SCAN))
        checks.instance("energy_limited", self.energy_limited, bool)

    def _check(self, system: Tabulated, model: Model, loads: int) -> None:
        self._require(model, HasLinearPrograms)  # type: ignore[type-abstract]
        net = _network(system)
        if self.energy_limited and net.M < math.inf:
            raise checks.BadValue("energy_limited", f"needs M = inf; got M = {net.M}")
        if states(net) > _MOST_STATES:
            problem = f"lp serves up to {_MOST_STATES:,} states, not {states(net):,}"
            raise Unsuited("method", problem)

    def _lambda_p_max(self, system: Tabulated, model: Model) -> float:
        return linear_programs.lambda_p_max(_network(system), energy_limited=self.energy_limited)

    def _solve(self, problem: Problem) -> Solution:
        net = _network(problem.net)
        parts = (self._solve_at(net, problem.model, load) for load in problem.lambda_p.tolist())
        return problem.in_turn(parts)

    def _solve_at(self, net: Network, model: Model, load: float) -> Solution:
        """The solution at one load. It has converged if the model agrees with the programs."""
        best = linear_programs.algorithms_2_and_3(
            net, load, scan=self.scan, energy_limited=self.energy_limited
        )
        if best is None:
            return self._unstable_solution(net, model, load)

        by_model = model.evaluate(net, best.policy, np.array(load))
        agrees = bool(by_model.stable and abs(float(by_model.mu_s) - best.mu_s) <= _AGREEMENT)
        mu_p = load / best.rho if best.rho > 0 else by_model.mu_p  # with no load, λp / ρ is 0 / 0
        point = _point(stable=True, rho=best.rho, mu_p=float(mu_p), mu_s=best.mu_s)
        return _for_one_load(best.policy, point, converged=agrees, evaluated=best.trials)

    def _unstable_solution(self, net: Network, model: Model, load: float) -> Solution:
        """The solution where no program can carry the load. The greedy policy must confirm it."""
        greedy = unchecked(np.ones(net.shape), np.zeros(net.shape))
        by_model = model.evaluate(net, greedy, np.array(load))
        agrees = not by_model.stable or self.energy_limited  # the model knows of no such limit
        point = _point(stable=False, rho=math.nan, mu_p=math.nan, mu_s=0.0)
        return _for_one_load(greedy, point, converged=agrees, evaluated=0)


def _for_one_load(
    policy: Policy, point: OperatingPoint, *, converged: bool, evaluated: int
) -> Solution:
    """These as a solution, whose arrays have a leading axis for the loads."""
    policies, points = jax.tree.map(lambda values: np.array(values)[None], (policy, point))
    return Solution(policies, points, np.array([converged]), evaluated)


def _network(system: Tabulated) -> Network:
    """`models.choose` gives a model that `HasLinearPrograms` to no other system."""
    return cast(Network, system)


def _point(stable: bool, rho: float, mu_p: float, mu_s: float) -> OperatingPoint:
    """The operating point at one load, as arrays with no axis."""
    return OperatingPoint(np.array(stable), np.array(rho), np.array(mu_p), np.array(mu_s))
