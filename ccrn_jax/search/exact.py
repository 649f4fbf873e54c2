"""The optimum over all policies, for a model that knows it."""

import dataclasses

from ccrn_jax.analysis.interface import HasOptimum, Model
from ccrn_jax.model.network import Network
from ccrn_jax.search.method import Method, Problem, Solution
from ccrn_kernels.execution import placement
from ccrn_kernels.execution.threads import cores

_WORK_A_CALL = 10**9  # of one solve at each load: the whole optimum then takes about a second


@dataclasses.dataclass(frozen=True)
class Exact(Method):
    """The best μs over all policies in the decoupled model, for any M and N."""

    _name = "exact"

    def _check(self, net: Network, model: Model, loads: int) -> None:
        self._require(model, HasOptimum)

    def _solve(self, problem: Problem) -> Solution:
        net, loads = problem.net, problem.lambda_p
        size = max(_WORK_A_CALL // problem.model.optimum_work(net), cores())

        def part(first: int) -> Solution:
            with placement.on_cpu():
                policy, point, proved, bound = problem.model.optimum(
                    net, loads[first : first + size]
                )
            return Solution(policy, point, proved, len(proved), bound=bound)

        return problem.in_turn(map(part, range(0, len(loads), size)))
