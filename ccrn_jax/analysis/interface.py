"""What a search method may ask of a model. It asks that, and never what the model is called.

Every model is a `Model`. The subclasses below add what only some can do, and `models.choose` gives
a model such an ability only on a system where its premise holds.
"""

from __future__ import annotations

import abc
import math
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ccrn_jax import checks
from ccrn_jax.analysis import batches
from ccrn_jax.analysis.batches import Active, Loads
from ccrn_jax.analysis.box_bounds import BoxBounds
from ccrn_jax.analysis.results import OperatingPoint
from ccrn_jax.analysis.rough_ceiling import rough_ceiling
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.tabulated import Tabulated
from ccrn_kernels.execution.arrays import EitherArray, has_any_nan

PerLoad = Float[np.ndarray, "loads"]


class Throughput(NamedTuple):
    """What a search ranks policies by. μs is 0 where not stable, and NaN where unresolved."""

    stable: Bool[EitherArray, "*batch"]
    mu_s: Float[EitherArray, "*batch"]


class Merit(NamedTuple):
    """What gradient ascent climbs, for each entry of a batch.

    Attributes:
        value: μs where the policy is stable. Elsewhere it is negative, and rises towards stability.
        excess: over the model's constraint, which is met at or below 0. None if it has none.
    """

    value: Float[Array, "*batch"]
    excess: Float[Array, "*batch"] | None


class Model(abc.ABC):
    """A way to find the operating point of a policy. It is a frozen dataclass and a pytree.

    Policies and loads broadcast against each other. Entries that are not `active` may be skipped.
    """

    name: ClassVar[str]
    has_delay: ClassVar[bool] = False  # whether its operating points have a `primary_delay`

    max_delay: float | None = None

    @staticmethod
    @abc.abstractmethod
    def analysis(
        system: Tabulated, policy: Policy, lambda_p: Loads, active: Active
    ) -> OperatingPoint:
        """The operating points, with no check of the arguments or results. JAX can trace it."""

    def evaluate(self, system: Tabulated, policy: Policy, lambda_p: Loads) -> OperatingPoint:
        """The operating points of a batch of any size, with those that break `max_delay` unstable.

        Raises:
            ArithmeticError: if one could not be resolved.
        """
        point = batches.run(
            self.analysis, system, policy, lambda_p, self.footprint, self.work(system)
        )
        if has_any_nan(point.mu_s):
            raise ArithmeticError(
                f"the operating point of a policy on {system} could not be resolved"
            )
        return self.constrain(point)

    def throughput(
        self, system: Tabulated, policy: Policy, lambda_p: Loads, active: Active
    ) -> Throughput:
        """μs for a compiled search. A policy that breaks `max_delay` counts as unstable."""
        point = self.constrain(self.analysis(system, policy, lambda_p, active))
        return Throughput(point.stable, point.mu_s)

    def check(self, system: Tabulated) -> None:  # noqa: B027
        """Refuses a system that it cannot serve."""

    def constrain(self, point: OperatingPoint) -> OperatingPoint:
        """The same points, with those that break a constraint of the model counted as unstable."""
        return point

    def caveat(self, system: Tabulated, stable_loads: PerLoad) -> str | None:
        """What users should know before they trust it at these loads, if anything."""
        return None

    @abc.abstractmethod
    def distribution(
        self, system: Tabulated, policy: Policy, lambda_p: Loads | None, rho: Loads | None
    ) -> Float[EitherArray, "*batch_and_lattice"]:
        """The distribution of the state at an operating point, with its ρ if that is known."""

    def lambda_p_max(self, system: Tabulated) -> float:
        """The load above which no policy is stable."""
        raise checks.BadValue("net", "has no known highest load, so use `optimize` at given loads")

    def sturdiest(self, system: Tabulated) -> Policy | None:
        """A policy that is stable up to that load, for a search to try. None if greedy is."""
        return None

    # For gradient ascent.

    @abc.abstractmethod
    def merit(self, system: Tabulated, policy: Policy, lambda_p: Loads, active: Active) -> Merit:
        """What to climb."""

    def settle(self, system: Tabulated, policy: Policy, lambda_p: Loads) -> Policy:
        """The policy of the same family whose μs is this one's merit."""
        return policy

    # Bounds.

    def rough_ceiling(self, system: Tabulated, loads: PerLoad) -> PerLoad:
        """A μs that no policy exceeds at each load, found with next to no work.

        Like every ceiling, it is `NO_POLICY` where it is proved that none is stable and meets any
        bound on delay.
        """
        return rough_ceiling(system, loads)

    def ceiling(self, system: Tabulated, loads: PerLoad, deadline: float = math.inf) -> PerLoad:
        """The lowest such μs that it can prove before the `time.monotonic()` of `deadline`."""
        return self.rough_ceiling(system, loads)

    def ceiling_work(self, system: Tabulated) -> int:
        """Roughly how many multiply-adds the ceiling at one load takes."""
        return 0

    def quick_ceiling(self, system: Tabulated, loads: int) -> bool:
        """Whether the ceiling at so many loads is worth its time, if nobody has asked for it."""
        return True

    @abc.abstractmethod
    def why_no_box_bounds(self, system: Tabulated) -> str | None:
        """Words that follow "no bound", or None if `box_bounds` serves this system."""

    def box_bounds(self, system: Tabulated, load: float, deadline: float = math.inf) -> BoxBounds:
        """What branch and bound needs at one load. After `deadline` its bounds may be rough."""
        raise NotImplementedError(f"there is no bound {self.why_no_box_bounds(system)}")

    # Costs, by which batches are sized.

    @abc.abstractmethod
    def footprint(self, system: Tabulated) -> int:
        """Roughly how many float64 values the evaluation of one policy holds."""

    @abc.abstractmethod
    def work(self, system: Tabulated) -> int:
        """Roughly how many multiply-adds one solve takes."""

    def evaluation_work(self, system: Tabulated) -> int:
        """The same for an operating point, which may take several solves."""
        return self.work(system)


class HasPlainGradients(Model):
    """A model that can differentiate its merit on NumPy arrays, with nothing to compile."""

    @abc.abstractmethod
    def has_plain_gradients(self, system: Tabulated) -> bool:
        """Whether it can do so for this system, with the back end in use."""

    @abc.abstractmethod
    def merit_with_gradients(
        self, system: Tabulated, policy: Policy, lambda_p: PerLoad
    ) -> tuple[Merit, list[Policy]]:
        """The merit of each policy at its load, and the gradient of its value and of any excess."""


class Optima(NamedTuple):
    """The best of all policies at each of some loads."""

    policy: Policy
    point: OperatingPoint
    proved: Bool[np.ndarray, "loads"]  # whether its μs meets the bound
    bound: PerLoad  # which no policy exceeds, or `NO_POLICY`


class HasOptimum(Model):
    """A model that can find the best of all policies."""

    @abc.abstractmethod
    def optimum(self, system: Tabulated, loads: PerLoad) -> Optima:
        """The best policy at each load."""

    @abc.abstractmethod
    def optimum_work(self, system: Tabulated) -> int:
        """What one load costs, as `work` would count one of the hundred or so solves it takes."""


class GridScreen(Protocol):
    """A quick test that rules out most policies of a grid, and never one that is good enough.

    It is a pytree, so a compiled search can take a new one without compiling again.
    """

    @property
    def open(self) -> Bool[EitherArray, "loads"]:
        """Whether any policy at all can pass at each load."""

    def survivors(
        self, system: Tabulated, policy: Policy, lambda_p: Loads, active: Active
    ) -> Bool[Array, "loads policies"]:
        """The first stage, for a row of policies at all loads at once."""

    def in_window(
        self,
        system: Tabulated,
        policy: Policy,
        load: Int[Array, "*batch"],
        lambda_p: Loads,
        active: Active,
    ) -> Bool[Array, "*batch"]:
        """The second and dearer stage, for each policy at the load `lambda_p[load]`."""


class HasScreen(Model):
    """A model that can rule out policies of a grid without finding their operating points."""

    @abc.abstractmethod
    def screen(self, system: Tabulated, lambda_p: PerLoad, needed: PerLoad) -> GridScreen:
        """The screen that passes every policy whose μs may reach `needed`."""

    @abc.abstractmethod
    def screen_solves(self, loads: int) -> int:
        """How many solves the first stage takes for each policy."""


class HasLinearPrograms(Model):
    """A model for which the paper's linear programs hold."""
