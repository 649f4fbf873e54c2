"""The optimum over all policies, for a model that knows it."""

import dataclasses

from ccrn_jax.analysis.model import Model
from ccrn_jax.model.network import Network
from ccrn_jax.search.method import Method, Problem, Solution
from ccrn_kernels import placement


@dataclasses.dataclass(frozen=True)
class Exact(Method):
    """The best μs over all policies in the decoupled model, for any M and N."""

    _name = "exact"

    def _check(self, net: Network, model: Model, loads: int) -> None:
        self._require(model, "optimum")

    def _solve(self, problem: Problem) -> Solution:
        with placement.on_cpu():
            policy, point, proved = problem.model.optimum(problem.net, problem.lambda_p)
        return Solution(policy, point, proved, len(proved))
