"""`sweep`: one question, asked of every combination of some parameters.

Each combination is a case: a network, a model and any bound on delay. Every case is checked before
the first one runs. Pickles name `Sweep` by this module.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar, overload

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ccrn_jax import checks
from ccrn_jax import progress as bars
from ccrn_jax.analysis import models
from ccrn_jax.analysis.api import evaluate_snapshots
from ccrn_jax.analysis.base_result import Result
from ccrn_jax.analysis.cases import Case
from ccrn_jax.analysis.interface import PerLoad
from ccrn_jax.analysis.results import OperatingPoint
from ccrn_jax.analysis.snapshots import snapshot
from ccrn_jax.model.given import Net, checked_system
from ccrn_jax.model.network import Network
from ccrn_jax.model.played.system import System
from ccrn_jax.model.policy import Policy, fitted
from ccrn_jax.model.tabulated import Tabulated
from ccrn_jax.search import api
from ccrn_jax.search.method import Method
from ccrn_jax.search.results import Optimum
from ccrn_jax.search.running import Progress, Search, StartedSearches, with_bound
from ccrn_kernels.execution.placement import on_users_devices
from ccrn_kernels.execution.precision import numbers

MAX_CASES = 10_000
_UNITS_A_CASE = 1000  # of progress, since each method counts its own work differently

Each = TypeVar("Each", bound=Result, covariant=True)
_Outcome = TypeVar("_Outcome", Optimum, OperatingPoint)
_Loads: TypeAlias = Float[np.ndarray, "*loads"]
_Policies: TypeAlias = Policy | Callable[..., Policy]  # a function takes the `net` of a case
_Methods: TypeAlias = Method | str | Mapping[str, Method | str] | None
_Delays: TypeAlias = ArrayLike | Sequence[float | None] | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result, Sequence[Each]):
    """The result of each case of a sweep. It is a sequence, and it prints and saves as one table.

    Attributes:
        results: one for each case. Each has its `network`.

    Example:
        >>> import ccrn_jax as ccrn
        >>> found = ccrn.sweep(ccrn.Network(M=3, N=3), 0.2, M=[1, 10])
        >>> len(found), found[-1].network.M
        (2, 10)
    """

    results: tuple[Each, ...]

    def __len__(self) -> int:
        return len(self.results)

    @overload
    def __getitem__(self, index: int) -> Each: ...

    @overload
    def __getitem__(self, index: slice) -> tuple[Each, ...]: ...

    def __getitem__(self, index: int | slice) -> Each | tuple[Each, ...]:
        return self.results[index]

    @property
    def _kind(self) -> str:  # type: ignore[override]
        return self.results[0]._kind

    def _cases(self) -> list[Case]:
        return [case for result in self.results for case in result._cases()]


class Combination(NamedTuple):
    """What is asked in one case of a sweep."""

    net: Tabulated
    model: str
    max_delay: float | None


@on_users_devices
def sweep(
    net: Net,
    lambda_p: ArrayLike | None = None,
    *,
    policy: _Policies | None = None,
    method: _Methods = None,
    model: str | Sequence[str] = "decoupled",
    max_delay: _Delays = None,
    points: int | None = None,
    progress: Progress | bool | None = None,
    gap: bool | None = None,
    **lists: ArrayLike,
) -> Sweep[Optimum] | Sweep[OperatingPoint]:
    """`optimize` for every combination of the listed parameters, or with a policy, `evaluate`.

    Args:
        net: the `Network` or `System` that gives every parameter that is not listed.
        lambda_p: one load or several. With none, or with `points`, each case is a `region`.
        policy: one, or a function that gives it for each network.
        method: one, its name, or a dictionary of them by model.
        model, max_delay: as in `optimize`, but these may be lists too. Beside a model with a delay,
            one with none goes without the bound. The model "both" stands for the list of the two.
        points: as in `region`.
        progress, gap: as in `optimize`. The progress is that of the whole sweep.
        **lists: values for any field of `net`. A value that is repeated counts once.

    Returns:
        A `Sweep` with an `Optimum`, a `Region` or an `OperatingPoint` for each case. They are in
        the order of nested loops: over the fields as the class lists them (M, N, f_pd and so on),
        whatever the order of the keywords, then over the models, and then the bounds on delay. Each
        list keeps its own order.

    Raises:
        ValueError: if a name is no field of `net`, there are more than 10,000 cases, a policy
            comes with the arguments of a search, or a case would be refused on its own.

    Example:
        >>> import ccrn_jax as ccrn
        >>> found = ccrn.sweep(ccrn.Network(M=3, N=3), 0.2, M=[1, 10])
        >>> [round(float(best.mu_s), 5) for best in found]
        [0.25625, 0.33269]
    """
    cases = combinations(net, model, max_delay, lists)
    # The cases share one copy of the loads and of a policy, taken before any of the caller's code.
    loads = None if lambda_p is None else snapshot(numbers("lambda_p", lambda_p))
    if policy is None:
        methods = [
            method.get(case.model) if isinstance(method, Mapping) else method for case in cases
        ]
        return search_each(cases, loads, methods, points=points, gap=gap, progress=progress)

    for name, value in {"method": method, "max_delay": max_delay, "points": points}.items():
        if value is not None:
            raise checks.BadValue(name, "is for a search, so it cannot go with a policy")
    if loads is None:
        raise checks.BadValue("lambda_p", "must be given with a policy")
    if isinstance(policy, Policy):
        policy = snapshot(policy)
    return evaluate_each(cases, loads, policy, progress)


def combinations(
    net: Net,
    model: str | Sequence[str],
    max_delay: _Delays,
    lists: Mapping[str, ArrayLike],
    most: int = MAX_CASES,
) -> list[Combination]:
    """The cases that these arguments of `sweep` make, in order.

    Raises:
        ValueError: if there are more than `most`, or a network or its model is not valid.
    """
    fields = _sweepable_fields(net)
    for name in lists:
        if name not in fields:
            raise checks.BadValue(name, f"cannot be swept; {_what_can_be_swept(net)}")
    swept = {
        name: _distinct(name, lists[name], like=getattr(net, name))
        for name in fields
        if name in lists
    }
    model_names = _distinct("model", model)
    if model_names == ["both"]:
        model_names = list(models.MODELS)
    delays = _distinct("max_delay", max_delay)
    models_and_delays = _models_and_delays(model_names, delays)

    lengths = {name: len(values) for name, values in swept.items()}
    count = math.prod(lengths.values()) * len(models_and_delays)
    if count > most:
        lengths["max_delay"] = len(delays)
        longest = max(lengths, key=lambda name: lengths[name])
        raise checks.BadValue(longest, f"makes a sweep of {count:,} cases; the limit is {most:,}")

    cases = []
    for values in itertools.product(*swept.values()):
        changes = dict(zip(swept, values, strict=True))
        system = checked_system(dataclasses.replace(net, **changes) if changes else net)  # type: ignore[type-var]
        cases += [Combination(system, name, delay) for name, delay in models_and_delays]
    for case in cases:
        models.choose(case.net, case.model, case.max_delay)  # only for what it refuses
    return cases


def _sweepable_fields(net: Net) -> list[str]:
    """Those that its constructor takes. A system from a saved result has no rules, and so none."""
    if not isinstance(net, Network | System):
        checked_system(net)  # only for what it refuses
    if not dataclasses.is_dataclass(net):
        return []
    return [field.name for field in dataclasses.fields(net) if field.init]


def _what_can_be_swept(net: Net) -> str:
    if not isinstance(net, Network | System):
        return "a system from a saved result has only its table of moves, so sweep your class"
    fields = ", ".join(_sweepable_fields(net))
    return f"these can: {fields}" if fields else "only a field of a @dataclass can"


def _distinct(name: str, values: object, like: object = None) -> list:
    """One value or an array of them as a flat list, in order and without repeats.

    If a value is `like` a tuple or a list, as a field of a user's system may be, rows stay whole.
    """
    try:
        if isinstance(like, tuple | list):
            are_rows = all(isinstance(row, tuple | list | np.ndarray) for row in values)  # type: ignore[attr-defined]
            flat = [tuple(row) for row in (values if are_rows else [values])]  # type: ignore[attr-defined]
        else:
            flat = np.array(values, dtype=object).ravel().tolist()
        distinct = list(dict.fromkeys(flat))
    except (TypeError, ValueError):
        raise checks.BadValue(name, f"must be a value or a list; got {values!r:.60}") from None
    if not distinct:
        raise checks.BadValue(name, "must hold at least one value")
    return distinct


def _models_and_delays(
    model_names: list[str], delays: list[float | None]
) -> list[tuple[str, float | None]]:
    """Each model with each bound on delay. A model that has no delay comes once, with no bound.

    If no model has a delay they all keep the bounds, so that those are refused and not ignored.
    """
    with_delay = [name for name in model_names if models.named(name).has_delay]
    bounded = with_delay or model_names
    pairs: list[tuple[str, float | None]] = []
    for name in model_names:
        if name in bounded:
            pairs += [(name, delay) for delay in delays]
        else:
            pairs.append((name, None))
    return pairs


def search_each(
    cases: Sequence[Combination],
    loads: _Loads | None,
    methods: Sequence[Method | str | None],
    *,
    points: int | None,
    gap: bool | None,
    progress: Progress | bool | None,
    started: StartedSearches | None = None,
) -> Sweep[Optimum]:
    """The optimum of each case, or its region if there are no `loads` or there are `points`.

    `methods` has one for each case. Each search is added to `started` as it begins.
    """
    is_region = loads is None or points is not None
    region_points = api.checked_points(api.POINTS if points is None else points)
    load_count = region_points if loads is None else loads.size

    def run(case: Combination, method: Method | str | None, update: Progress | None) -> Optimum:
        net, model, max_delay = case
        search: Search[Optimum]
        if is_region:
            search = api.region_search(
                net, loads, method, model, points=region_points, max_delay=max_delay
            )
        else:
            assert loads is not None
            search = api.optimum_search(net, loads, method, model, max_delay=max_delay)
        if started is not None:
            started.add(search)
        return search.run(update, gap, alone=False)

    jobs = []
    for case, method in zip(cases, methods, strict=True):
        api.choose(case.net, load_count, method, case.model, case.max_delay)  # refuses it early
        jobs.append(functools.partial(run, case, method))
    return _run_in_turn(jobs, progress)


def evaluate_each(
    cases: Sequence[Combination],
    loads: _Loads,
    policy: _Policies,
    progress: Progress | bool | None = None,
) -> Sweep[OperatingPoint]:
    """The operating points of each case under a policy, or under the one that a function gives.

    The results keep `loads` and a `Policy` without copying them, so nothing may change those.
    """

    def run(case: Combination, own: Policy, update: Progress | None) -> OperatingPoint:
        return evaluate_snapshots(case.net, own, loads, case.model)

    jobs = []
    for case in cases:
        if callable(policy):  # it may fill the same arrays for the next case
            own = snapshot(fitted(case.net, policy(case.net._as_given())))
        else:
            own = fitted(case.net, policy)
        jobs.append(functools.partial(run, case, own))
    return _run_in_turn(jobs, progress)


def _run_in_turn(
    jobs: Sequence[Callable[[Progress | None], _Outcome]], progress: Progress | bool | None
) -> Sweep[_Outcome]:
    """The result of each job, which is a function of where to report its progress.

    A single job reports in its own units. Of several, each has an equal share of the whole.
    """
    with bars.chosen(progress, title="sweep") as update:
        if len(jobs) == 1 or not update:
            return Sweep(tuple(job(update) for job in jobs))
        update_sweep = with_bound(update)

        def update_job(
            index: int, done: int, total: int, best: PerLoad, bound: PerLoad | None
        ) -> None:
            units_done = _UNITS_A_CASE * index + _UNITS_A_CASE * done // total
            update_sweep(units_done, _UNITS_A_CASE * len(jobs), best, bound=bound)

        results = []
        for index, job in enumerate(jobs):
            result = job(functools.partial(update_job, index))
            results.append(result)
            update_job(index, done=1, total=1, best=np.ravel(result.mu_s).copy(), bound=None)
        return Sweep(tuple(results))
