"""What a search method is given, and what it gives back."""

import abc
import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import numpy as np

from ccrn_jax import checks
from ccrn_jax.analysis import models
from ccrn_jax.analysis.interface import Model
from ccrn_jax.analysis.results import OperatingPoint, where_stable
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy
from ccrn_kernels.primitive import backend

_QUICK_WORK = 2e8

# Called with the work done, the work in all, and the best μs so far at each load. One that has a
# parameter `bound` gets that too, from a method that closes in on one.
Progress = Callable[..., None]


@dataclasses.dataclass(frozen=True)
class Solution:
    """One policy for each load."""

    policy: Policy
    point: OperatingPoint
    converged: np.ndarray
    evaluated: int
    history: np.ndarray | None = None
    solved: int | None = None
    bound: np.ndarray | None = None  # on the policies that it chose among; NaN where it has none

    def followed_by(self, later: "Solution") -> "Solution":
        """With the solution at the next loads."""
        both = ((each.policy, each.point, each.converged, each.bound) for each in (self, later))
        policy, point, converged, bound = jax.tree.map(lambda *x: np.concatenate(x), *both)
        return Solution(policy, point, converged, self.evaluated + later.evaluated, bound=bound)

    def padded(self, loads: int) -> "Solution":
        """With the loads after its own as ones at which nothing has been found yet."""
        spare = loads - len(self.converged)

        def pad(x: np.ndarray) -> np.ndarray:
            return np.pad(x, [(0, spare)] + [(0, 0)] * (x.ndim - 1))

        policy, point, converged = jax.tree.map(pad, (self.policy, self.point, self.converged))
        bound = None if self.bound is None else np.append(self.bound, np.full(spare, np.nan))
        return Solution(policy, where_stable(point), converged, self.evaluated, bound=bound)


@dataclasses.dataclass(frozen=True)
class Problem:
    net: Network
    model: Model
    lambda_p: np.ndarray  # (loads,)
    # Takes the three that `Progress` does, a quick way to the solution so far, and any bound. If
    # the search is interrupted, that way may be taken from another thread.
    report: Callable[..., None] = lambda *_: None
    keep: Callable[..., None] = lambda _: None  # takes that way alone, for work that was resumed

    def in_turn(self, parts: Iterator[Solution]) -> Solution:
        """For a method that takes the loads in order: joins its parts, and reports after each."""
        for joined in itertools.accumulate(parts, Solution.followed_by):
            whole = joined.padded(len(self.lambda_p))
            done, mu_s = len(joined.converged), whole.point.mu_s.copy()
            self.report(done, len(self.lambda_p), mu_s, lambda whole=whole: whole)
        return whole

    def point_so_far(self, policy: Policy, mu_s: np.ndarray) -> OperatingPoint:
        """From each policy's μs, which is negative if it failed. The rest is NaN unless quick."""
        if backend.uses_native() and self.model.work(self.net) * len(mu_s) <= _QUICK_WORK:
            return self.model.evaluate(self.net, policy, self.lambda_p)
        unknown = np.full(len(mu_s), np.nan)
        delay = unknown if self.model.has_delay else None
        return where_stable(OperatingPoint(mu_s >= 0, unknown, unknown, mu_s, delay))


class Method(abc.ABC):
    """A way to search. Its fields are public; the methods here are for `optimize` and `region`."""

    _name: ClassVar[str]
    _unit: ClassVar[str] = "loads"  # in which it reports its progress
    _survives_ctrl_c: ClassVar[bool] = (
        False  # a search that is alone then gives its solution so far
    )

    @abc.abstractmethod
    def _solve(self, problem: Problem) -> Solution: ...

    @abc.abstractmethod
    def _check(self, net: Network, model: Model, loads: int) -> None:
        """Refuses, before any work, a problem that this method cannot serve."""

    def _deadline(self) -> float:
        """For a method that has a time limit, and is starting now."""
        return time.monotonic() + (getattr(self, "time_limit", None) or math.inf)

    def _lambda_p_max(self, net: Network, model: Model) -> float:
        """The highest stable load. A method may have its own way to it."""
        return model.lambda_p_max(net)

    def _settings(self) -> dict[str, Any]:
        """What a saved result says of the method."""
        return {"name": self._name, **vars(self)}

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> "Method":
        return cls(**settings)

    def _require(self, model: Model, ability: type[Model]) -> None:
        if issubclass(models.named(model.name), ability) and not isinstance(model, ability):
            raise checks.BadValue("method", f"{self._name} serves only the paper's slot; use exact")
        if not isinstance(model, ability):
            served = f"serves only the {models.those_with(ability)} model"
            raise checks.BadValue("method", f"{self._name} {served}; use gradient, branch or grid")
