"""The decoupled model with the bounds that need nothing of the slot. `occupation.py` finds them."""

from __future__ import annotations

import dataclasses
import functools
import math
import time

import jax
import numpy as np
from jaxtyping import Float

from ccrn_jax.analysis import batches, highest_load
from ccrn_jax.analysis.box_bounds import BoxBounds
from ccrn_jax.analysis.decoupled import occupation, rates
from ccrn_jax.analysis.decoupled.model import Decoupled
from ccrn_jax.analysis.decoupled.operating_point import BUSIEST, root_range
from ccrn_jax.analysis.highest_load import HighestLoad
from ccrn_jax.analysis.interface import HasOptimum, Optima, PerLoad
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.tabulated import Tabulated, states

_SCANNED_RHOS = 16
_ZOOMS = 6  # each narrows the range of ρ about a policy's peak eightfold


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AnyTable(Decoupled):
    """For any finite system. Its ceiling is the optimum of a policy that sees the whole state."""

    def lambda_p_max(self, system: Tabulated) -> float:
        return _highest(system).checked(system)

    def sturdiest(self, system: Tabulated) -> Policy | None:
        return _highest(system).policy

    def ceiling(self, system: Tabulated, loads: PerLoad, deadline: float = math.inf) -> PerLoad:
        ceiling = self.rough_ceiling(system, loads)
        for k, load in enumerate(loads.tolist()):
            if time.monotonic() >= deadline:
                break
            ceiling[k] = occupation.optimum(self._question(system, load), deadline).bound
        return ceiling

    def ceiling_work(self, system: Tabulated) -> int:
        return 30 * self._work_of_a_load(system)

    def why_no_box_bounds(self, system: Tabulated) -> str | None:
        return None

    def box_bounds(self, system: Tabulated, load: float, deadline: float = math.inf) -> BoxBounds:
        return occupation.OccupationBounds(self._question(system, load), deadline)

    def _work_of_a_load(self, system: Tabulated) -> int:
        return 20 * self.work(system) + 3 * 10**7

    def _question(self, system: Tabulated, load: float) -> occupation.Question:
        start, end = map(float, root_range(system, np.array(load)))
        return occupation.Question(self, system, load, (start, end))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AnyTableSeenWhole(AnyTable, HasOptimum):
    """For a policy that can tell apart all the states in which it chooses."""

    def optimum(self, system: Tabulated, loads: PerLoad) -> Optima:
        each = [occupation.optimum(self._question(system, load)) for load in loads.tolist()]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *each)

    def optimum_work(self, system: Tabulated) -> int:
        return self._work_of_a_load(system)


@functools.lru_cache(maxsize=4)
def _highest(system: Tabulated) -> HighestLoad:
    """The most traffic ρ·μp(ρ) that a policy was found to carry at any ρ."""
    most = occupation.most_traffic(system)

    def peak_traffic(policies: Policy) -> Float[np.ndarray, "policies"]:
        def traffic(rho: Float[np.ndarray, "rhos policies"]) -> Float[np.ndarray, "rhos policies"]:
            return (
                rho * batches.run(rates.service_rates, system, policies, rho, rates.footprint).mu_p
            )

        each = np.arange(len(policies.a))
        peak = traffic(np.array([[min(most.rho, BUSIEST)], [BUSIEST]])).max(axis=0)
        if peak.max() + highest_load.TOLERANCE / 10 >= most.bound:
            return peak
        low, high = np.zeros(len(each)), np.full(len(each), BUSIEST)
        for _ in range(_ZOOMS):
            rho = np.linspace(low, high, _SCANNED_RHOS + 1)
            carried = traffic(rho)
            best = carried.argmax(axis=0)
            peak = np.maximum(peak, carried[best, each])
            low = rho[np.maximum(best - 1, 0), each]
            high = rho[np.minimum(best + 1, _SCANNED_RHOS), each]
        return peak

    work = _ZOOMS * _SCANNED_RHOS * (rates.work(system) + 100 * states(system))
    return highest_load.search(system, most.entries[None], most.bound, peak_traffic, work)
