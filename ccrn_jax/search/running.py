"""One search as it runs: its progress, its answer to Ctrl-C, and its result at any moment.

A method gives a `Solution` at a flat row of loads. A `Search` turns that into the public result. It
restores the shape of the loads, and adds the gap to the ceiling, a μs that no policy exceeds.
"""

from __future__ import annotations

import dataclasses
import functools
import inspect
import math
import time
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Shaped

from ccrn_jax import checks
from ccrn_jax import progress as bars
from ccrn_jax.analysis.interface import Model, PerLoad
from ccrn_jax.analysis.rough_ceiling import NO_POLICY
from ccrn_jax.model.policy import written_out
from ccrn_jax.model.tabulated import Tabulated
from ccrn_jax.runtime import interruptions
from ccrn_jax.runtime.deadlines import GRACE_SECONDS
from ccrn_jax.search.evaluations import WORK_A_SECOND
from ccrn_jax.search.method import Method, Problem, SoFar, Solution, ready
from ccrn_jax.search.results import Optimum
from ccrn_kernels.execution import placement
from ccrn_kernels.sharing import card

_MOST_FOR_CEILING = 1 / 3  # of a time limit
_ROUNDING = 1e-12  # by which two ways to one ceiling may differ

Found = TypeVar("Found", bound=Optimum, covariant=True)


class ProgressWithBound(Protocol):
    """A progress function that also takes a method's bound on μs, or None if it has none."""

    def __call__(self, done: int, total: int, best: PerLoad, /, bound: PerLoad | None) -> None: ...


# A user's function of the work done, the work in all, and the best μs so far at each load.
_PlainProgress: TypeAlias = Callable[[int, int, PerLoad], None]
Progress: TypeAlias = _PlainProgress | ProgressWithBound


class _Latest(NamedTuple):
    """What a search knows. It is replaced whole, so another thread never sees half of a change."""

    solution: SoFar
    ceiling: PerLoad | None  # the model's, once that has been worked out for it


@dataclasses.dataclass(eq=False)
class Search(Generic[Found]):
    """A search whose arguments have been checked.

    Whoever holds it can ask for its `result` while it runs, from any thread. That is how the
    command delivers the best policies so far when it is stopped.

    Attributes:
        make_result: `Optimum`, or a function of the same fields that makes a subclass of it.
        seconds_spent: on choosing the loads, which counts towards a time limit.
        known_ceiling: the model's at these loads, if the caller has worked it out already.
    """

    system: Tabulated
    loads: Float[np.ndarray, "*loads"]
    method: Method
    model: Model
    make_result: Callable[..., Found]
    seconds_spent: float = 0.0
    known_ceiling: PerLoad | None = None
    _latest: _Latest | None = dataclasses.field(default=None, init=False)
    _has_gap: bool = dataclasses.field(default=True, init=False)

    def run(self, progress: Progress | bool | None, gap: bool | None, *, alone: bool) -> Found:
        """Searches, and returns the result. `progress` and `gap` are those of `optimize`.

        Only a search that is `alone` may answer Ctrl-C with its best so far. One of several raises
        `KeyboardInterrupt` whatever its method, so that the others do not run.
        """
        if gap is not None:
            checks.instance("gap", gap, bool)
        method = self.method
        try:
            with (
                interruptions.unwinding(),
                bars.chosen(progress, unit=method._unit, title=method._name) as update,
            ):
                self._solve(with_bound(update) if update else None, gap)
                interruptions.check()  # for a signal that was dropped after the last report
        except KeyboardInterrupt:
            survives = alone and method._survives_ctrl_c and self.has_result
            # A caller that listens for the signal too, as the command does, has its own answer.
            if not survives or interruptions.heard():
                raise
        return self.result()

    @property
    def has_result(self) -> bool:
        """Whether the method has found anything yet."""
        return self._latest is not None

    def result(self) -> Found:
        """The best that has been found so far, for a search that `has_result`."""
        latest = self._latest
        assert latest is not None
        with placement.on_host():
            found = latest.solution()
        history = found.history
        ceiling = found.ceiling if latest.ceiling is None else latest.ceiling
        if ceiling is None:
            ceiling = self._rough_ceiling
        elif np.isnan(ceiling).any():
            ceiling = np.where(np.isnan(ceiling), self._rough_ceiling, ceiling)
        if self.known_ceiling is not None:
            ceiling = np.where(
                self.known_ceiling < ceiling - _ROUNDING, self.known_ceiling, ceiling
            )
        found = dataclasses.replace(found, converged=self.method._converged(found, ceiling))
        return self.make_result(
            **jax.tree.map(self._shaped_as_loads, self._fields_by_load(found, ceiling)),
            lambda_p=self.loads.copy()[()],
            complete=bool(found.converged.all()),
            evaluated=found.evaluated,
            solved=found.solved,
            ruled_out=None if found.solved is None else found.evaluated - found.solved,
            history=None if history is None else history.reshape(-1, *self.loads.shape),
            network=self.system._as_given(),
            method=self.method,
            model=self.model.name,
            max_delay=self.model.max_delay,
        )

    def _solve(self, progress: ProgressWithBound | None, gap: bool | None) -> None:
        """Runs the method, and then finds the ceiling if it is wanted. It keeps each at once."""
        loads = self.loads.ravel()
        time_limit = getattr(self.method, "time_limit", None) or math.inf
        deadline = time.monotonic() + time_limit - self.seconds_spent
        self._has_gap = gap is not False
        wants_ceiling = self.model.quick_ceiling(self.system, len(loads)) if gap is None else gap
        seconds_for_ceiling = 0.0
        if wants_ceiling and not self.method._finds_ceiling() and self.known_ceiling is None:
            needed = self.model.ceiling_work(self.system) * len(loads) / WORK_A_SECOND
            seconds_for_ceiling = min(needed, _MOST_FOR_CEILING * time_limit)

        def keep(so_far: SoFar) -> None:
            self._latest = _Latest(so_far, ceiling=None)

        def report(
            done: int, total: int, mu_s: PerLoad, so_far: SoFar, bound: PerLoad | None = None
        ) -> None:
            keep(so_far)
            if progress:
                progress(done, total, mu_s, bound=bound)
            interruptions.check()

        last_moment = deadline + GRACE_SECONDS
        problem = Problem(
            self.system,
            self.model,
            loads,
            report,
            keep,
            card.roster(),
            deadline=deadline - seconds_for_ceiling,
            last_moment=last_moment,
        )
        with placement.on_host():
            found = self.method._solve(problem)
            keep(ready(found))
            if found.ceiling is not None or self.known_ceiling is not None:
                return
            needs_proof = self.method._is_local & ~found.point.stable
            wanted = np.logical_or(wants_ceiling, needs_proof)
            if wanted.any():
                self._latest = _Latest(ready(found), self.ceiling_at(wanted, last_moment))

    def ceiling_at(self, wanted: Bool[np.ndarray, "loads"], deadline: float) -> PerLoad:
        """The model's ceiling at the wanted loads, and the rough one at the others."""
        ceiling = self._rough_ceiling.copy()
        unsettled = wanted & (ceiling > NO_POLICY)
        if unsettled.any():
            loads = self.loads.ravel()[unsettled]
            ceiling[unsettled] = self.model.ceiling(self.system, loads, deadline)
        return ceiling

    @functools.cached_property
    def _rough_ceiling(self) -> PerLoad:
        """What stands for the ceiling wherever there was no time for that."""
        with placement.on_host():
            return self.model.rough_ceiling(self.system, self.loads.ravel())

    def _fields_by_load(self, found: Solution, ceiling: PerLoad) -> dict[str, object]:
        """The fields of an `Optimum` whose arrays begin with the flat row of loads, by name."""
        mu_s = found.point.mu_s
        ceiling = np.maximum(ceiling, 0) if self._has_gap else np.full(len(mu_s), np.nan)
        tightest = ceiling if found.bound is None else np.fmin(found.bound, ceiling)
        return vars(found.point) | {
            "gap": ceiling - mu_s,
            "bound": np.maximum(tightest, mu_s),
            # The model counts a policy that breaks the bound on delay as unstable.
            "delay_met": None if self.model.max_delay is None else found.point.stable,
            "converged": found.converged,
            "policy": written_out(self.system, found.policy),
        }

    def _shaped_as_loads(self, array: Shaped[np.ndarray, "loads ..."]) -> Shaped[np.ndarray, "..."]:
        """The array with its first axis in the shape of the loads, or a scalar if none is left."""
        return array.reshape(self.loads.shape + array.shape[1:])[()]


@dataclasses.dataclass
class StartedSearches:
    """The searches that a sweep or a comparison has begun, for a caller that may be stopped."""

    _searches: list[Search[Optimum]] = dataclasses.field(default_factory=list)

    def add(self, search: Search[Optimum]) -> None:
        self._searches.append(search)

    def results_so_far(self) -> list[Optimum]:
        """The result of each that has found anything, in order. The last may be unfinished."""
        return [search.result() for search in self._searches if search.has_result]


def with_bound(progress: Progress) -> ProgressWithBound:
    """The same function if it has a parameter `bound`, and else one that drops that argument."""
    if _has_bound_parameter(progress):
        return cast(ProgressWithBound, progress)
    plain = cast(_PlainProgress, progress)
    return lambda done, total, best, bound: plain(done, total, best)


def _has_bound_parameter(progress: Progress) -> bool:
    try:
        return "bound" in inspect.signature(progress).parameters
    except (TypeError, ValueError):  # some built-in functions have no signature
        return False
