"""The method that asks the model itself for the best of all policies.

The mathematics is in each model that is a `HasOptimum`. This file only splits the loads into parts,
so that the search reports its progress and can be interrupted.
"""

import dataclasses
from typing import cast

import numpy as np
from jaxtyping import Bool

from ccrn_jax.analysis.interface import HasOptimum, Model, PerLoad
from ccrn_jax.model.tabulated import Tabulated
from ccrn_jax.search.method import Method, Problem, Solution
from ccrn_jax.search.polish import polished
from ccrn_kernels.execution.cores import cores

# Multiply-adds of one solve at each load of a part. The part's optima then take about a second.
_WORK_A_PART = 10**9
_ROUNDING = 1e-12  # an optimum this close to its bound has no gap
_NEAR = 1e-9


@dataclasses.dataclass(frozen=True)
class Exact(Method):
    """The best μs over all policies in the decoupled model, for any M and N.

    It has no settings, and it is the default method of that model. With the coupled model, a search
    refuses it with a `ValueError`, as it does for a `System` that does not see its whole state. On
    a `System` the bound may be out of every policy's reach, and `converged` is then false.

    Example:
        >>> import ccrn_jax as ccrn
        >>> best = ccrn.optimize(ccrn.Network(M=3, N=3), 0.25, ccrn.Exact())
        >>> print(f"{best.mu_s:.6f} {best.gap}")
        0.252520 0.0
    """

    _name = "exact"

    def _check(self, net: Tabulated, model: Model, loads: int) -> None:
        self._require(model, HasOptimum)  # type: ignore[type-abstract]

    def _finds_ceiling(self) -> bool:
        return True

    def _solve(self, problem: Problem) -> Solution:
        model = cast(HasOptimum, problem.model)  # as `_check` has required
        loads = problem.lambda_p
        size = max(_WORK_A_PART // model.optimum_work(problem.net), cores())
        parts = (loads[first : first + size] for first in range(0, len(loads), size))
        found = problem.in_turn(_solution(problem.net, model, part) for part in parts)
        return polished(problem, found, wanted=~found.converged)

    def _converged(self, found: Solution, ceiling: PerLoad) -> Bool[np.ndarray, "loads"]:
        """A policy that was found after the proof had failed may still meet the bound."""
        return found.converged | (found.point.stable & (ceiling <= found.point.mu_s + _NEAR))


def _solution(system: Tabulated, model: HasOptimum, loads: PerLoad) -> Solution:
    """The model's optima at these loads. Each counts as converged if it meets its bound."""
    policy, point, proved, bound = model.optimum(system, loads)
    meets_bound = point.stable & (bound <= point.mu_s + _ROUNDING)
    ceiling = np.where(meets_bound, point.mu_s, bound)
    return Solution(
        policy, point, converged=proved, evaluated=len(proved), bound=bound, ceiling=ceiling
    )
