"""One question, asked of every combination of some parameters."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ccrn_jax import checks
from ccrn_jax import progress as bars
from ccrn_jax.analysis import models
from ccrn_jax.analysis.api import evaluate_snapshots
from ccrn_jax.analysis.base_result import Result
from ccrn_jax.analysis.cases import Case
from ccrn_jax.analysis.snapshots import snapshot
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import FIELDS
from ccrn_jax.model.policy import Policy, fitted
from ccrn_jax.search import api
from ccrn_kernels.execution.placement import on_users_devices
from ccrn_kernels.execution.precision import numbers

MAX_CASES = 10_000
_PARTS = 1000  # of each case, in the progress


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Sweep(Result, Sequence):
    """The result of each case. It is a sequence, and each result has its `network`."""

    results: tuple[Any, ...]

    def __len__(self) -> int:
        return len(self.results)

    def __getitem__(self, index: Any) -> Any:
        return self.results[index]

    @property
    def _kind(self) -> str:  # type: ignore[override]
        return str(self.results[0]._kind)

    def _cases(self) -> list[Case]:
        return [case for result in self.results for case in result._cases()]


class Combination(NamedTuple):
    net: Network
    model: str
    max_delay: float | None


@on_users_devices
def sweep(
    net: Network,
    lambda_p: Any = None,
    *,
    policy: Policy | Callable[[Network], Policy] | None = None,
    method: Any = None,
    model: str | Sequence[str] = "decoupled",
    max_delay: Any = None,
    points: int | None = None,
    progress: Any = None,
    gap: bool | None = None,
    **lists: Any,
) -> Sweep:
    """`optimize` for every combination of the listed parameters, or with a policy, `evaluate`.

    Args:
        lambda_p: one load or several. With none, or with `points`, each case is a `region`.
        policy: one, or a function that gives it for each network.
        method: one, its name, or a dictionary of them by model.
        model, max_delay: these may be lists too. Beside a model with a delay, one with none goes
            without the bound.
        lists: values for any field of `Network`.

    >>> import ccrn_jax as ccrn
    >>> [round(float(best.mu_s), 5) for best in ccrn.sweep(ccrn.Network(3, 3), 0.2, M=[1, 10])]
    [0.25625, 0.33269]
    """
    every = combinations(net, model, max_delay, lists)
    # The cases share one copy of the loads and of a policy, taken before any of the caller's code.
    if lambda_p is not None:
        lambda_p = snapshot(numbers("lambda_p", lambda_p))
    if policy is not None:
        for name, value in {"method": method, "max_delay": max_delay, "points": points}.items():
            if value is not None:
                raise checks.BadValue(name, "is for a search, so it cannot go with a policy")
        if lambda_p is None:
            raise checks.BadValue("lambda_p", "must be given with a policy")
        if isinstance(policy, Policy):
            policy = snapshot(policy)
        jobs = [_evaluation(each, policy, lambda_p) for each in every]
    else:
        jobs = [_search(each, method, lambda_p, points, gap) for each in every]
    with bars.chosen(progress, title="sweep") as report:
        return Sweep(tuple(_in_turn(jobs, report)))


def combinations(
    net: Network, model: Any, max_delay: Any, lists: Mapping[str, Any], most: int = MAX_CASES
) -> list[Combination]:
    """Each is checked, so that a bad one is refused before any work."""
    checks.instance("net", net, Network)
    if unknown := [name for name in lists if name not in FIELDS]:
        raise checks.BadValue(unknown[0], f"cannot be swept; these can: {', '.join(FIELDS)}")
    values = {name: _listed(name, lists[name]) for name in FIELDS if name in lists}
    names, bounds = _listed("model", model), _listed("max_delay", max_delay)
    bounded = [name for name in names if models.named(name).has_delay] or names
    settings = [(name, each) for name in names for each in (bounds if name in bounded else [None])]
    if (count := math.prod(map(len, values.values())) * len(settings)) > most:
        longest = max(values | {"max_delay": bounds}, key=lambda k: len(values.get(k, bounds)))
        raise checks.BadValue(longest, f"makes a sweep of {count:,} cases; the limit is {most:,}")
    nets = (
        dataclasses.replace(net, **dict(zip(values, each, strict=True)))
        for each in itertools.product(*values.values())
    )
    found = [Combination(net, *setting) for net in nets for setting in settings]
    for each in found:
        models.choose(*each)
    return found


def _listed(name: str, values: Any) -> list:
    try:
        listed = list(dict.fromkeys(np.ravel(np.array(values, object)).tolist()))
    except (TypeError, ValueError):
        raise checks.BadValue(name, f"must be a value or a list; got {values!r:.60}") from None
    if not listed:
        raise checks.BadValue(name, "must hold at least one value")
    return listed


def _evaluation(case: Combination, policy: Any, lambda_p: Any) -> Callable:
    if callable(policy):  # it may fill the same arrays for the next case
        own = snapshot(fitted(case.net, policy(case.net)))
    else:
        own = fitted(case.net, policy)
    return lambda progress: evaluate_snapshots(case.net, own, lambda_p, case.model)


def _search(case: Combination, method: Any, lambda_p: Any, points: Any, gap: Any) -> Callable:
    method = method.get(case.model) if isinstance(method, Mapping) else method
    options = {"method": method, "model": case.model, "max_delay": case.max_delay, "gap": gap}
    if lambda_p is not None and points is None:
        api.prepare(case.net, np.size(lambda_p), method, case.model, case.max_delay)
        return functools.partial(api.find_optimum, case.net, lambda_p, **options, alone=False)
    points = checks.whole("points", api.POINTS if points is None else points, 2, api.MAX_LOADS)
    count = points if lambda_p is None else np.size(lambda_p)
    api.prepare(case.net, count, method, case.model, case.max_delay)
    return functools.partial(
        api.find_region, case.net, lambda_p, points=points, **options, alone=False
    )


def _in_turn(jobs: list[Callable], progress: Callable | None) -> Iterator[Any]:
    if len(jobs) == 1 or not progress:
        yield from (job(progress=progress) for job in jobs)
        return
    report = api.with_bound(progress)
    for k, job in enumerate(jobs):

        def part(done: int, total: int, best: Any, bound: Any, k: int = k) -> None:
            report(_PARTS * k + _PARTS * done // total, _PARTS * len(jobs), best, bound)

        yield (result := job(progress=part))
        part(1, 1, np.ravel(result.mu_s).copy(), None)
