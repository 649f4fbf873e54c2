"""`compare`: several methods on one problem, each timed apart from its compilation.

Pickles name `Comparison` by this module.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import jax.monitoring
import numpy as np
import scipy.optimize.elementwise  # noqa: F401  (here, so that no method is timed importing it)
from jaxtyping import Float
from numpy.typing import ArrayLike

from ccrn_jax import checks
from ccrn_jax import progress as bars
from ccrn_jax.analysis import models
from ccrn_jax.analysis.base_result import Result
from ccrn_jax.analysis.cases import Case
from ccrn_jax.analysis.interface import HasOptimum, PerLoad
from ccrn_jax.model.given import Net, checked_system
from ccrn_jax.model.tabulated import Tabulated
from ccrn_jax.search import api
from ccrn_jax.search.branch import Branch
from ccrn_jax.search.exact import Exact
from ccrn_jax.search.gradient import Gradient
from ccrn_jax.search.grid import MAX_WORK, Grid, span_search
from ccrn_jax.search.grid.numbering import Numbering
from ccrn_jax.search.method import Method
from ccrn_jax.search.results import Region
from ccrn_jax.search.running import StartedSearches
from ccrn_kernels.execution.placement import on_users_devices

POINTS = 20  # the loads of a comparison, by default
_GRID_WORK = 2.5e11  # multiply-adds that a default grid may take: about half a minute on two cores
_BRANCH_SECONDS = 30.0
# The levels that a default grid may have, finest first.
_FULL_LEVELS = (11, 5, 3, 2)
_IDENTICAL_LEVELS = (101, 21, 5)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """One method's part in a comparison. `compare` returns one for each method.

    Attributes:
        region: what the method found.
        seconds: its time without compilation.
        compile_seconds: its time tracing and compiling. What methods share counts for the first.
        trace_seconds: the moments within `seconds` at which it reported, (times,).
        trace_mu_s: its best μs at each load at those moments, (times, loads).

    Example:
        >>> import ccrn_jax as ccrn
        >>> exact = ccrn.compare(ccrn.Network(M=3, N=3), [0.25], ["exact"])["exact"]
        >>> exact.region.mu_s.round(4), exact.trace_mu_s[-1].round(4)
        (array([0.2525]), array([0.2525]))
    """

    region: Region
    seconds: float
    compile_seconds: float
    trace_seconds: Float[np.ndarray, "times"]
    trace_mu_s: Float[np.ndarray, "times loads"]

    _kind = "compare"

    def _cases(self) -> list[Case]:
        (case,) = self.region._cases()
        times = {"seconds": self.seconds, "compile_seconds": self.compile_seconds}
        trace = {"trace_seconds": self.trace_seconds, "trace_mu_s": self.trace_mu_s}
        return [dataclasses.replace(case, summary=case.summary | times, arrays=case.arrays | trace)]


@on_users_devices
def compare(
    net: Net,
    lambda_p: ArrayLike | None = None,
    methods: Mapping[str, Method | str] | Sequence[str] | None = None,
    model: str = "decoupled",
    *,
    points: int = POINTS,
    max_delay: float | None = None,
    progress: Callable[[int, int], None] | bool | None = None,
) -> dict[str, Comparison]:
    """Runs several methods on the same loads, and times each.

    Args:
        net: a `Network` or a `System`.
        lambda_p, points: the loads, as in `region`.
        methods: a dictionary of methods under names of your own, or a list of the methods' names.
            By default they are the exact one, the full grid with as many levels as are quick (left
            out if two are too many), the identical grid, gradient ascent, and branch and bound on
            two levels for up to 30 s. One that cannot serve the model is left out.
        model, max_delay: as in `optimize`.
        progress: called after each method, with the number done and the number in all. True shows
            a bar.

    Returns:
        Each method's `Comparison` under its name, in the order in which they ran.

    Raises:
        ValueError: before any method runs, if `region` would refuse one of them.

    Example:
        >>> import ccrn_jax as ccrn
        >>> parts = ccrn.compare(ccrn.Network(M=3, N=3), [0.25], ["exact", "lp"])
        >>> {name: round(float(part.region.mu_s[0]), 4) for name, part in parts.items()}
        {'exact': 0.2525, 'lp': 0.2525}
    """
    system = checked_system(net)
    points = api.checked_points(points)
    if methods is None:
        methods = default_methods(system, model, max_delay, _load_count(lambda_p, points))
    return compare_methods(
        system,
        lambda_p,
        _by_name(methods),
        model,
        points=points,
        max_delay=max_delay,
        progress=progress,
    )


def compare_methods(
    system: Tabulated,
    lambda_p: ArrayLike | None,
    methods: Mapping[str, Method | str],
    model: str,
    *,
    points: int,
    max_delay: float | None,
    progress: Callable[[int, int], None] | bool | None,
    started: StartedSearches | None = None,
) -> dict[str, Comparison]:
    """The result of `compare` for these methods. Each search is added to `started` as it begins."""
    load_count = _load_count(lambda_p, points)
    for method in methods.values():
        api.choose(system, load_count, method, model, max_delay)  # refuses it before any work

    results = {}
    with bars.chosen(progress, title="compare") as update:
        for name, method in methods.items():
            with _timing() as stopwatch:
                search = api.region_search(
                    system, lambda_p, method, model, points=points, max_delay=max_delay
                )
                if started is not None:
                    started.add(search)
                region = search.run(stopwatch.record, gap=None, alone=False)
                results[name] = stopwatch.finish(region)
            lambda_p = region.lambda_p  # so the first method settles the loads of them all
            if update:
                update(len(results), len(methods))
    return results


def default_methods(
    system: Tabulated, model: str, max_delay: float | None, loads: int, levels: int | None = None
) -> dict[str, Method]:
    """The methods that `compare` runs by default at so many loads, by name and in order.

    `levels` sets those of the full grid and of `Branch`. The full grid is then left out only if it
    would refuse so many policies and `Branch` can stand in for it.
    """
    chosen_model = models.choose(system, model, max_delay)
    work_a_policy = span_search.work(system, chosen_model, loads)

    def finest_grid(family: str, choices: Sequence[int], most_work: float) -> Grid | None:
        for choice in choices:
            if Numbering.of(system, family, choice).count * work_a_policy <= most_work:
                return Grid(choice, family)
        return None

    branch = None
    if not chosen_model.why_no_box_bounds(system):
        branch = Branch(levels or 2, time_limit=_BRANCH_SECONDS)
    if levels is None:
        full = finest_grid("full", _FULL_LEVELS, _GRID_WORK)
    else:
        checked_levels = Grid(levels).levels
        full = finest_grid("full", [checked_levels], MAX_WORK if branch else math.inf)
    identical = finest_grid("identical", _IDENTICAL_LEVELS, _GRID_WORK) or Grid(2, "identical")

    methods: dict[str, Method | None] = {
        "exact": Exact() if isinstance(chosen_model, HasOptimum) else None,
        "full grid": full,
        "identical grid": identical,
        "gradient": Gradient(),
        "branch": branch,
    }
    return {name: method for name, method in methods.items() if method is not None}


def _load_count(lambda_p: ArrayLike | None, points: int) -> int:
    """How many loads each method gets. An empty row counts as one, until the search refuses it."""
    return points if lambda_p is None else max(np.size(lambda_p), 1)


def _by_name(methods: Mapping[str, Method | str] | Sequence[str]) -> Mapping[str, Method | str]:
    """A user's `methods` as a mapping, in which each name of a list stands for itself."""
    if isinstance(methods, list | tuple) and all(isinstance(name, str) for name in methods):
        return {name: name for name in methods}
    if not isinstance(methods, Mapping):
        problem = f"must be a Mapping or a list of names; got {methods!r:.60}"
        raise checks.BadValue("methods", problem)
    return methods


class _Interval(NamedTuple):
    """Two readings of `time.time()`, the clock of JAX's events."""

    start: float
    end: float


class _Stopwatch:
    """Times one method from now on, less the time in which JAX traces, lowers or compiles."""

    def __init__(self) -> None:
        self._began = time.time()
        self._compilations: list[_Interval] = []
        self._seconds: list[float] = []
        self._best_mu_s: list[PerLoad] = []

    def on_jax_event(self, event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            self._compilations.append(_Interval(start_time, end_time))

    def record(self, done: int, total: int, mu_s: PerLoad) -> None:
        """Notes the time and the best μs so far. It is the search's `progress`."""
        elapsed = time.time() - self._began
        self._seconds.append(elapsed - _union_length(self._compilations))
        self._best_mu_s.append(mu_s)

    def finish(self, region: Region) -> Comparison:
        """The method's result with its times. The last entry of the trace is that result."""
        self.record(done=1, total=1, mu_s=region.mu_s)
        return Comparison(
            region=region,
            seconds=self._seconds[-1],
            compile_seconds=_union_length(self._compilations),
            trace_seconds=np.array(self._seconds),
            trace_mu_s=np.array(self._best_mu_s),
        )


@contextlib.contextmanager
def _timing() -> Iterator[_Stopwatch]:
    """Yields a stopwatch that hears of each compilation in the block."""
    stopwatch = _Stopwatch()
    listener = stopwatch.on_jax_event
    jax.monitoring.register_event_time_span_listener(listener)
    try:
        yield stopwatch
    finally:
        jax.monitoring.unregister_event_time_span_listener(listener)


def _union_length(intervals: list[_Interval]) -> float:
    """The seconds that lie in at least one interval. They overlap, since JAX's traces nest."""
    length = 0.0
    counted_until = 0.0
    for start, end in sorted(intervals):
        if end > counted_until:
            length += end - max(start, counted_until)
            counted_until = end
    return length
