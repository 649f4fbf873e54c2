"""What a search method is given, and what it gives back.

A `Method` turns a `Problem` into a `Solution`: for each primary load λp, the policy with the
highest secondary service rate μs that it can find. While it works, it tells the problem how far it
has got, so that there is an answer if it is interrupted.
"""

from __future__ import annotations

import abc
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Protocol, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Shaped

from ccrn_jax import checks
from ccrn_jax.analysis import models
from ccrn_jax.analysis.interface import HasOptimum, Model, PerLoad
from ccrn_jax.analysis.results import OperatingPoint, where_stable
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.tabulated import Tabulated
from ccrn_jax.search.evaluations import evaluate_until
from ccrn_kernels.execution import chunks
from ccrn_kernels.primitive import backend
from ccrn_kernels.sharing.card import CPU_ONLY, Roster

_QUICK_WORK = 2e8  # multiply-adds of one solve at every load, which a user can wait for at Ctrl-C


@dataclasses.dataclass(frozen=True)
class Solution:
    """The best policy that a method found at each load.

    Attributes:
        policy: a and b, with the loads as their first axis.
        point: the operating point of each policy at its load.
        converged: whether the search at each load ran to its end.
        evaluated: how many policies were tried in all.
        history: the best μs after each step, from a method that takes steps.
        solved: how many of those tried were taken to their operating point, from a method that
            rules the others out by a bound.
        bound: a μs that none of the policies it chose among exceeds. NaN at a load with none.
        ceiling: a μs that no policy at all exceeds, from a method that has found the model's.
    """

    policy: Policy
    point: OperatingPoint
    converged: Bool[np.ndarray, "loads"]
    evaluated: int
    history: Float[np.ndarray, "steps loads"] | None = None
    solved: int | None = None
    bound: PerLoad | None = None
    ceiling: PerLoad | None = None

    def followed_by(self, later: "Solution") -> "Solution":
        """The solution at its own loads and then those of `later`, with no history or `solved`."""
        policy, point, converged, bound, ceiling = jax.tree.map(
            lambda first, second: np.concatenate([first, second]),
            (self.policy, self.point, self.converged, self.bound, self.ceiling),
            (later.policy, later.point, later.converged, later.bound, later.ceiling),
        )
        evaluated = self.evaluated + later.evaluated
        return Solution(policy, point, converged, evaluated, bound=bound, ceiling=ceiling)

    def padded(self, loads: int) -> "Solution":
        """The solution at so many loads. Those after its own are unstable and not converged."""
        missing = loads - len(self.converged)

        def with_zeros(array: Shaped[np.ndarray, "known ..."]) -> Shaped[np.ndarray, "loads ..."]:
            other_axes = [(0, 0)] * (array.ndim - 1)
            return np.pad(array, [(0, missing), *other_axes])

        known = (self.policy, self.point, self.converged)
        policy, point, converged = jax.tree.map(with_zeros, known)
        bound, ceiling = jax.tree.map(
            lambda known: np.append(known, np.full(missing, np.nan)), (self.bound, self.ceiling)
        )
        point = where_stable(point)
        return Solution(policy, point, converged, self.evaluated, bound=bound, ceiling=ceiling)


# Gives the solution so far. It is called only if the search is interrupted, and then perhaps from
# another thread. So it must be quick, and must read nothing that the search has half changed.
SoFar: TypeAlias = Callable[[], Solution]


class Reporter(Protocol):
    """What a method calls about every second, to say that `done` of `total` units are finished.

    It passes the best `mu_s` so far, and any `bound` that it is closing in on. The call raises if
    the user has pressed Ctrl-C.
    """

    def __call__(
        self, done: int, total: int, mu_s: PerLoad, so_far: SoFar, bound: PerLoad | None = None
    ) -> None: ...


def _ignore(*arguments: object, **keywords: object) -> None:
    """Takes the reports of a problem that nobody is watching."""


@dataclasses.dataclass(frozen=True)
class Problem:
    """What a method is to solve, and where it reports.

    Attributes:
        net: the system whose policy is sought.
        model: finds the operating point of a policy, and knows any bound on delay.
        lambda_p: the primary loads. Each gets a policy of its own.
        report: takes the progress and the solution so far.
        keep: takes the solution so far alone, as when work is resumed from a checkpoint.
        cards: the GPUs with which a method may share its work. All the rest runs on the CPU.
        deadline: the `time.monotonic()` at which the method is to stop searching.
        last_moment: that until which it may still find or complete a first answer at each load.
    """

    net: Tabulated
    model: Model
    lambda_p: PerLoad
    report: Reporter = _ignore
    keep: Callable[[SoFar], None] = _ignore
    cards: Roster = CPU_ONLY
    deadline: float = math.inf
    last_moment: float = math.inf

    def in_turn(self, parts: Iterator[Solution]) -> Solution:
        """The solution at all loads, from those at one run of loads after another.

        It reports after each part, so `parts` should solve each only when asked for it.
        """
        loads = len(self.lambda_p)
        for joined in itertools.accumulate(parts, Solution.followed_by):
            whole = joined.padded(loads)
            self.report(len(joined.converged), loads, np.array(whole.point.mu_s), ready(whole))
        return whole

    def point_so_far(self, policy: Policy, mu_s: PerLoad) -> OperatingPoint:
        """The operating points of an unfinished search, found without keeping the user waiting.

        They are solved if that needs no compilation and little work. Otherwise they hold just
        `mu_s`, which is negative for a policy that failed, and NaN for the other numbers.
        """
        if backend.uses_native() and self.model.work(self.net) * len(mu_s) <= _QUICK_WORK:
            return self.model.evaluate(self.net, policy, self.lambda_p)
        return self.point_of_just(mu_s)

    def point_in_time(
        self, policy: Policy, mu_s: PerLoad, known: OperatingPoint | None = None
    ) -> OperatingPoint:
        """The same, but solved at as many of the loads with a stable policy as the time allows.

        `known` has the points of some of these very policies, and is unstable at the other loads.
        """
        point = self.point_of_just(mu_s)
        if known is not None:
            is_known = np.asarray(known.stable)
            chunks.store(point, is_known, chunks.take(known, is_known))
        unsolved = np.flatnonzero(point.stable & np.isnan(point.rho))
        if len(unsolved):
            policies = chunks.take(policy, unsolved)
            loads = self.lambda_p[unsolved]
            solved = evaluate_until(self.net, self.model, policies, loads, self.last_moment)
            chunks.store(point, unsolved[: len(solved.stable)], solved)
        return point

    def point_of_just(self, mu_s: PerLoad) -> OperatingPoint:
        """Points of which only μs is known. A negative one stands for an unstable policy."""
        unknown = np.full(len(mu_s), np.nan)
        point = OperatingPoint(
            stable=mu_s >= 0,
            rho=unknown,
            mu_p=unknown,
            mu_s=mu_s,
            primary_delay=unknown if self.model.has_delay else None,
        )
        return where_stable(point)


def ready(solution: Solution) -> SoFar:
    """A function that gives this solution, which needs no more work."""
    return lambda: solution


class Unsuited(checks.BadValue):
    """A method cannot serve a problem. `api.choose` goes on to say which others can."""


class Method(abc.ABC):
    """A way to search. A subclass is a frozen dataclass, whose fields are the user's settings.

    The members here are for `optimize` and `region`. Their underscores keep them out of the public
    interface of each method.
    """

    _name: ClassVar[str]  # as in `method="grid"`
    _unit: ClassVar[str] = "loads"  # in which it reports its progress
    # Whether `optimize` and `region` answer Ctrl-C with its solution so far, and do not raise.
    _survives_ctrl_c: ClassVar[bool] = False
    # Whether it can miss a stable policy. Where it finds none, only the ceiling can then settle it.
    _is_local: ClassVar[bool] = False

    @abc.abstractmethod
    def _solve(self, problem: Problem) -> Solution:
        """The best policy that it can find at each load of a problem that `_check` has passed."""

    @abc.abstractmethod
    def _check(self, net: Tabulated, model: Model, loads: int) -> None:
        """Raises `BadValue`, before any work, if it cannot serve a problem with so many loads."""

    def _finds_ceiling(self) -> bool:
        """Whether its solution has the model's ceiling, so that no time need be left for that."""
        return False

    def _converged(self, found: Solution, ceiling: PerLoad) -> Bool[np.ndarray, "loads"]:
        """Whether the search at each load ran to its end, now that the ceiling is known."""
        return found.converged

    def _lambda_p_max(self, net: Tabulated, model: Model) -> float:
        """The load above which no policy is stable. A method may have its own way to it."""
        return model.lambda_p_max(net)

    def _settings(self) -> dict[str, Any]:
        """Its name and its settings, as the JSON of a saved result holds them."""
        return {"name": self._name, **vars(self)}

    @classmethod
    def _from_settings(cls, settings: dict[str, Any]) -> "Method":
        """The method that gave these `_settings`, from which the name has been taken out."""
        return cls(**settings)

    def _require(self, model: Model, ability: type[Model]) -> None:
        """Raises `Unsuited` if the model lacks an ability, such as `HasOptimum`, and says why."""
        if isinstance(model, ability):
            return
        if not issubclass(models.named(model.name), ability):
            problem = f"serves only the {models.those_with(ability)} model"
        elif ability is HasOptimum:
            problem = "needs a policy that sees the whole state"
        else:
            problem = "serves only the paper's slot"
        raise Unsuited("method", f"{self._name} {problem}")
