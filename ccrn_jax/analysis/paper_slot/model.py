"""The decoupled model of a `Network`, with the abilities that its slot allows."""

import dataclasses
from typing import cast

import jax
import numpy as np

from ccrn_jax.analysis.box_bounds import BoxBounds
from ccrn_jax.analysis.decoupled import Decoupled
from ccrn_jax.analysis.interface import (
    GridScreen,
    HasLinearPrograms,
    HasOptimum,
    HasScreen,
    Optima,
    PerLoad,
)
from ccrn_jax.analysis.paper_slot import optimum
from ccrn_jax.analysis.paper_slot.screen import Screen
from ccrn_jax.analysis.paper_slot.unbounded_relay import UnboundedRelay
from ccrn_jax.model.network import Network, beyond_the_paper
from ccrn_jax.model.system import System, states


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PapersSlot(Decoupled, HasOptimum, HasScreen, HasLinearPrograms):
    """For a network that obeys the energy identity, so that ρ decides μs."""

    def optimum(self, system: System, loads: PerLoad) -> Optima:
        return optimum.optimum(self, _network(system), loads)

    def optimum_work(self, system: System) -> int:
        return self.work(system)

    def lambda_p_max(self, system: System) -> float:
        return optimum.lambda_p_max(self, _network(system))

    def ceiling(self, system: System, loads: PerLoad) -> PerLoad:
        return optimum.target_at(self, _network(system), loads).bound

    def screen(self, system: System, lambda_p: PerLoad, needed: PerLoad) -> GridScreen:
        return Screen.plan(_network(system), lambda_p, needed)

    def screen_solves(self, loads: int) -> int:
        return Screen.solves(loads)

    def why_no_box_bounds(self, system: System) -> str | None:
        return None

    def box_bounds(self, system: System, load: float) -> BoxBounds:
        from ccrn_jax.analysis.paper_slot.traffic import TrafficBounds  # SciPy is slow to import

        (ceiling,) = self.ceiling(system, np.array([load]))
        return TrafficBounds(_network(system), load, ceiling)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PapersSlotWithUnboundedRelay(UnboundedRelay, PapersSlot):
    """The same with N = inf. Dummy packets can waste energy there, so ρ only bounds μs."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WithSensing(Decoupled, HasOptimum):
    """For any finite network that does not obey the energy identity.

    Sensing errors, a listening cost, a relay link of its own or an edited slot can each break it.
    ρ does not decide μs then, and the optimum comes from a linear program over the table of moves.
    """

    def optimum(self, system: System, loads: PerLoad) -> Optima:
        from ccrn_jax.analysis.paper_slot import occupation  # SciPy is slow to import

        return occupation.optimum(self, _network(system), loads)

    def optimum_work(self, system: System) -> int:
        return 20 * self.work(system) + 10**8

    def lambda_p_max(self, system: System) -> float:
        from ccrn_jax.analysis.paper_slot import occupation

        return occupation.lambda_p_max(_network(system))

    def ceiling(self, system: System, loads: PerLoad) -> PerLoad:
        return self.optimum(system, loads).bound

    def quick_ceiling(self, system: System, loads: int) -> bool:
        return states(system) <= 121 or states(system) * loads <= 1000

    def why_no_box_bounds(self, system: System) -> str | None:
        cause = next(iter(beyond_the_paper(_network(system))), "this slot")
        return f"for the decoupled model with {cause}"


def _network(system: System) -> Network:
    """`models.choose` gives these models to no other system."""
    return cast(Network, system)
