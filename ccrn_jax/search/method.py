"""What a search method is given, and what it gives back."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from ccrn_jax import checks
from ccrn_jax.analysis import models
from ccrn_jax.analysis.model import Model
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

    def _lambda_p_max(self, net: Network, model: Model) -> float:
        """The highest stable load. A method may have its own way to it."""
        return model.lambda_p_max(net)

    def _settings(self) -> dict[str, Any]:
        """What a saved result says of the method."""
        return {"name": self._name, **vars(self)}

    def _require(self, model: Model, ability: str) -> None:
        if not getattr(model, ability):
            served = f"serves only the {models.those_with(ability)} model"
            raise checks.BadValue("method", f"{self._name} {served}; use gradient or grid")
