"""What a search method is given, and what it gives back."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from ccrn_jax import checks
from ccrn_jax.analysis import batches
from ccrn_jax.analysis.models import Model
from ccrn_jax.analysis.results import OperatingPoint
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy

# Called with the work done, the work in all, and the best μs so far at each load.
Progress = Callable[[int, int, np.ndarray], None]


@dataclasses.dataclass(frozen=True)
class Problem:
    net: Network
    model: Model
    lambda_p: np.ndarray  # (loads,)
    progress: Progress

    def evaluate(self, policy: Policy) -> OperatingPoint:
        """The operating points of NumPy policies whose last batch axis goes with the loads."""
        shape = batches.batch_shape(policy, "lambda_p", self.lambda_p)
        footprint = self.model.footprint(self.net)
        point = batches.run(self.model.analysis, self.net, policy, self.lambda_p, shape, footprint)
        return self.model.constrain(point)


@dataclasses.dataclass(frozen=True)
class Solution:
    """One policy for each load."""

    policy: Policy
    point: OperatingPoint
    converged: np.ndarray
    evaluated: int
    history: np.ndarray | None = None
    solved: int | None = None


class Method(abc.ABC):
    """A way to search. Its fields are public; the methods here are for `optimize` and `region`."""

    _name: ClassVar[str]

    @abc.abstractmethod
    def _solve(self, problem: Problem) -> Solution: ...

    @abc.abstractmethod
    def _check(self, net: Network, model: Model, loads: int) -> None:
        """Refuses, before any work, a problem that this method cannot serve."""

    def _lambda_p_max(self, net: Network) -> float | None:
        """The highest stable load, if this method has its own way to it."""
        return None

    def _settings(self) -> dict[str, Any]:
        """What a saved result says of the method."""
        return {"name": self._name, **vars(self)}


def require_decoupled(method: Method, model: Model) -> None:
    if model.name != "decoupled":
        raise checks.BadValue(
            "method", f"{method._name} serves only the decoupled model; use gradient or grid"
        )
