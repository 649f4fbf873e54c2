"""What a model of the network can do. A method asks that, and never what the model is called."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jax import Array

from ccrn_jax.analysis import batches
from ccrn_jax.analysis.relaxation import Relaxation
from ccrn_jax.analysis.results import OperatingPoint
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy
from ccrn_kernels.precision import traced

Merit = tuple[Array, Array | None]


class Model(abc.ABC):
    """Arrays are as in JAX: policies and loads broadcast, and inactive entries may be skipped."""

    name: ClassVar[str]
    # From a network, a policy, λp, and which entries are active.
    analysis: ClassVar[Callable[..., OperatingPoint]]
    lambda_p_max: ClassVar[Any]  # of a network: the load above which no policy is stable

    # What only some models have. Those that do show their form.
    optimum: ClassVar[Any] = None  # the best of all policies at some loads
    optimum_work: ClassVar[Any] = None
    screen: ClassVar[Any] = None  # bounds that rule out policies of a grid
    queues: ClassVar[Any] = None  # their lengths and distribution under a policy
    linear: ClassVar[bool] = False  # at each ρ, its balance is that of one slot
    has_delay: ClassVar[bool] = False  # and then a field `max_delay`

    def evaluate(self, net: Network, policy: Policy, lambda_p: Any) -> OperatingPoint:
        point = batches.run(self.analysis, net, policy, lambda_p, self.footprint, self.work(net))
        if not traced(point) and math.isnan(np.sum(point.mu_s)):
            raise ArithmeticError(f"the operating point of a policy on {net} could not be resolved")
        return self.constrain(point)

    def lacks_relaxation(self, net: Network) -> str | None:
        """Why it cannot bound boxes of policies, in words that follow "no bound"."""
        return None

    @abc.abstractmethod
    def relaxation(self, net: Network, load: float) -> Relaxation: ...

    @abc.abstractmethod
    def ceiling(self, net: Network, loads: np.ndarray) -> np.ndarray:
        """A μs that no policy exceeds at each load."""

    def quick_ceiling(self, net: Network, loads: int) -> bool:
        """Whether that takes little time beside a search."""
        return True

    def suited(self, net: Network) -> "Model":
        """The model of the same name that has the abilities which hold on this network."""
        return self

    def check(self, net: Network) -> None:  # noqa: B027
        """Refuses a network that it cannot serve."""

    def caveat(self, net: Network, stable_loads: np.ndarray) -> str | None:
        """What users should know before they trust it at these loads."""
        return None

    def constrain(self, point: OperatingPoint) -> OperatingPoint:
        """Counts a point that breaks a constraint of the model as unstable."""
        return point

    def settle(self, net: Network, policy: Policy, lambda_p: Array) -> Policy:
        """The policy of the same family that achieves this one's merit."""
        return policy

    @abc.abstractmethod
    def merit(self, net: Network, policy: Policy, lambda_p: Array, active: Array) -> Merit:
        """What gradient ascent should climb, and any excess that it should keep at or below 0.

        The merit is μs where that is defined. Elsewhere it is negative, and rises to stability.
        """

    @abc.abstractmethod
    def distribution(self, net: Network, policy: Policy, lambda_p: Any, rho: Any) -> Any:
        """Of the battery and the relay, at an operating point."""

    @abc.abstractmethod
    def footprint(self, net: Network) -> int:
        """Roughly how many float64 values an evaluation holds."""

    @abc.abstractmethod
    def work(self, net: Network) -> int:
        """Roughly how many multiply-adds one solve takes."""
