"""The decoupled model of a `Network`, with the abilities that its slot allows."""

import dataclasses
import math
import time
from typing import cast

import jax
import numpy as np

from ccrn_jax.analysis.box_bounds import BoxBounds
from ccrn_jax.analysis.decoupled import AnyTableSeenWhole, Decoupled, occupation
from ccrn_jax.analysis.decoupled.operating_point import BUSIEST, root_range
from ccrn_jax.analysis.interface import (
    GridScreen,
    HasLinearPrograms,
    HasOptimum,
    HasScreen,
    Optima,
    PerLoad,
)
from ccrn_jax.analysis.paper_slot import optimum
from ccrn_jax.analysis.paper_slot.premise import obeys_rho_range
from ccrn_jax.analysis.paper_slot.screen import Screen
from ccrn_jax.analysis.paper_slot.traffic import TrafficBounds
from ccrn_jax.analysis.paper_slot.unbounded_relay import UnboundedRelay
from ccrn_jax.model.network import Network
from ccrn_jax.model.tabulated import Tabulated, states

_WORK_A_PART = 10**9  # multiply-adds between two looks at the clock
# With sensing, the ceiling is worked out unasked for so few states, or for so little work in one
# solve at every load.
_FEW_STATES = 121
_QUICK_WORK = 2 * 10**7


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PapersSlot(Decoupled, HasOptimum, HasScreen, HasLinearPrograms):
    """For a network that obeys the energy identity, so that ρ decides μs."""

    def optimum(self, system: Tabulated, loads: PerLoad) -> Optima:
        return optimum.optimum(self, _network(system), loads)

    def optimum_work(self, system: Tabulated) -> int:
        return self.work(system)

    def lambda_p_max(self, system: Tabulated) -> float:
        return optimum.lambda_p_max(self, _network(system))

    def ceiling(self, system: Tabulated, loads: PerLoad, deadline: float = math.inf) -> PerLoad:
        ceiling = self.rough_ceiling(system, loads)
        at_once = max(_WORK_A_PART // self.ceiling_work(system), 1)
        for first in range(0, len(loads), at_once):
            is_instant = self.ceiling_work(system) * len(loads) <= _WORK_A_PART / 10
            if time.monotonic() >= deadline and not is_instant:
                break
            part = slice(first, first + at_once)
            ceiling[part] = optimum.target_at(self, _network(system), loads[part]).bound
        return ceiling

    def ceiling_work(self, system: Tabulated) -> int:
        return self.evaluation_work(system)

    def screen(self, system: Tabulated, lambda_p: PerLoad, needed: PerLoad) -> GridScreen:
        return Screen.plan(_network(system), lambda_p, needed)

    def screen_solves(self, loads: int) -> int:
        return Screen.solves(loads)

    def why_no_box_bounds(self, system: Tabulated) -> str | None:
        return None

    def box_bounds(self, system: Tabulated, load: float, deadline: float = math.inf) -> BoxBounds:
        (ceiling,) = self.ceiling(system, np.array([load]), deadline)
        return TrafficBounds(_network(system), load, ceiling, deadline)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PapersSlotWithUnboundedRelay(UnboundedRelay, PapersSlot):
    """The same with N = inf. Dummy packets can waste energy there, so ρ only bounds μs."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WithSensing(AnyTableSeenWhole):
    """For any finite network that does not obey the energy identity.

    Sensing errors, a listening cost, a relay link of its own or an edited slot can each break it.
    ρ does not decide μs then, and the optimum comes from a linear program over the table of moves.
    """

    def lambda_p_max(self, system: Tabulated) -> float:
        return occupation.lambda_p_max(system)

    def sturdiest(self, system: Tabulated) -> None:
        return None

    def quick_ceiling(self, system: Tabulated, loads: int) -> bool:
        return states(system) <= _FEW_STATES or self.work(system) * loads <= _QUICK_WORK

    def _question(self, system: Tabulated, load: float) -> occupation.Question:
        """With the range of ρ that the network vouches for, if its table bears that out."""
        start, end = load, BUSIEST  # since μp ≤ 1
        if obeys_rho_range(_network(system)):
            start, end = map(float, root_range(system, np.array(load)))
        return occupation.Question(self, system, load, (start, end))


def _network(system: Tabulated) -> Network:
    """`models.choose` gives these models to no other system."""
    return cast(Network, system)
