"""The method that asks the model itself for the best of all policies.

The mathematics is in each model that is a `HasOptimum`. This file only splits the loads into parts,
so that the search reports its progress and can be interrupted.
"""

import dataclasses
from typing import cast

import numpy as np

from ccrn_jax.analysis.interface import HasOptimum, Model, PerLoad
from ccrn_jax.model.system import System
from ccrn_jax.search.method import Method, Problem, Solution
from ccrn_kernels.execution.threads import cores

# Multiply-adds of one solve at each load of a part. The part's optima then take about a second.
_WORK_A_PART = 10**9
_ROUNDING = 1e-12  # an optimum this close to its bound has no gap


@dataclasses.dataclass(frozen=True)
class Exact(Method):
    """The best μs over all policies in the decoupled model, for any M and N.

    It has no settings, and it is the default method of that model. With the coupled model, a search
    refuses it with a `ValueError`.

    Example:
        >>> import ccrn_jax as ccrn
        >>> best = ccrn.optimize(ccrn.Network(M=3, N=3), 0.25, ccrn.Exact())
        >>> print(f"{best.mu_s:.6f} {best.gap}")
        0.252520 0.0
    """

    _name = "exact"

    def _check(self, net: System, model: Model, loads: int) -> None:
        self._require(model, HasOptimum)  # type: ignore[type-abstract]

    def _finds_ceiling(self) -> bool:
        return True

    def _solve(self, problem: Problem) -> Solution:
        model = cast(HasOptimum, problem.model)  # as `_check` has required
        loads = problem.lambda_p
        size = max(_WORK_A_PART // model.optimum_work(problem.net), cores())
        parts = (loads[first : first + size] for first in range(0, len(loads), size))
        return problem.in_turn(_solution(problem.net, model, part) for part in parts)


def _solution(system: System, model: HasOptimum, loads: PerLoad) -> Solution:
    """The model's optima at these loads. Each counts as converged if it meets its bound."""
    policy, point, proved, bound = model.optimum(system, loads)
    meets_bound = point.stable & (bound <= point.mu_s + _ROUNDING)
    ceiling = np.where(meets_bound, point.mu_s, bound)
    return Solution(
        policy, point, converged=proved, evaluated=len(proved), bound=bound, ceiling=ceiling
    )
