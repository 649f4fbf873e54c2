"""What `optimize` and `region` return."""

import dataclasses
import math
from typing import Any

from ccrn_jax.analysis.base_result import Result
from ccrn_jax.analysis.cases import Case, present
from ccrn_jax.model import pytree
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy
from ccrn_jax.search.method import Method

_COLUMNS = ["lambda_p", "stable", "rho", "mu_p", "mu_s", "primary_delay", "delay_met", "gap"]
_COLUMNS += ["converged", "bound"]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Optimum(Result):
    """The best policy that a method found at each load. Arrays have the shape of `lambda_p`.

    Attributes:
        stable: whether it found a stable policy that meets any bound on delay. If not, `mu_s` is 0,
            the other rates are NaN, and `policy` is one that failed.
        rho, mu_p, mu_s, primary_delay: that policy's operating point.
        policy: `a` and `b` as (..., M + 1, N + 1), with the fixed entries in place.
        gap: the exact optimum less `mu_s`, or in the coupled model the informed bound less `mu_s`.
            No policy is better by more. NaN where it was left out.
        bound: a μs that no policy of the method's grid exceeds, or else no policy at all, or NaN.
        delay_met: whether `max_delay` is met. None with no bound.
        converged: whether the search at this load ran to its end.
        complete: whether it did so at every load.
        evaluated: the number of policies tried. A grid counts each once, however many loads.
        solved, ruled_out: from `Grid`, how many of those it took to their operating point, and how
            many a bound showed to be no better than an earlier one. The split varies from run to
            run. Otherwise None, as when a checkpoint that it resumed held no such counts.
        history: from `Gradient`, the best μs after each step, (steps, ...). Otherwise None.
        network, method, model, max_delay: what was asked.
    """

    lambda_p: Any
    stable: Any
    rho: Any
    mu_p: Any
    mu_s: Any
    primary_delay: Any
    gap: Any
    delay_met: Any
    converged: Any
    complete: bool
    evaluated: int
    policy: Policy = dataclasses.field(repr=False)
    history: Any = dataclasses.field(repr=False)
    network: Network
    method: Method
    model: str
    max_delay: float | None
    solved: int | None = None
    ruled_out: int | None = None
    bound: Any = math.nan

    _kind = "optimize"

    def _summary(self) -> dict[str, Any]:
        names = "evaluated", "complete", "solved", "ruled_out"
        return present({name: getattr(self, name) for name in names})

    def _cases(self) -> list[Case]:
        asked = {
            "model": self.model,
            "max_delay": self.max_delay,
            "method": self.method._settings(),
        }
        columns = present({name: getattr(self, name) for name in _COLUMNS})
        arrays = present({"history": self.history})
        return [Case(self.network, asked, self._summary(), columns, self.policy, arrays)]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Region(Optimum):
    """The optimum over a row of loads: the boundary of the stable throughput region.

    Attributes:
        lambda_p_max: the load above which no policy is stable, with no regard to `max_delay`.
    """

    lambda_p_max: float

    _kind = "region"

    def _summary(self) -> dict[str, Any]:
        return {"lambda_p_max": self.lambda_p_max} | super()._summary()


for _result in (Optimum, Region):
    pytree.register(_result, static=("network", "method", "model", "max_delay"))
