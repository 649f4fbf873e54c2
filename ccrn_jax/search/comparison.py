"""Several methods on one problem, each timed apart from its compilation."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax.monitoring
import numpy as np
import scipy.optimize.elementwise  # noqa: F401  (now, so that no method is timed importing it)
from numpy.typing import ArrayLike

from ccrn_jax import checks
from ccrn_jax import progress as bars
from ccrn_jax.analysis import models
from ccrn_jax.analysis.base_result import Result
from ccrn_jax.analysis.cases import Case
from ccrn_jax.model.network import Network, checked_system
from ccrn_jax.search.api import MAX_LOADS, find_region, prepare
from ccrn_jax.search.branch import Branch
from ccrn_jax.search.exact import Exact
from ccrn_jax.search.gradient import Gradient
from ccrn_jax.search.grid import MAX_WORK, Grid, span_search
from ccrn_jax.search.grid.numbering import Numbering
from ccrn_jax.search.method import Method
from ccrn_jax.search.results import Region
from ccrn_kernels.execution.placement import on_users_devices

POINTS = 20
_GRID_WORK = 2.5e11  # what a default grid may take: about half a minute on two cores
_BRANCH_SECONDS = 30.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Result):
    """One method's part in a comparison.

    Attributes:
        seconds: its time without compilation.
        compile_seconds: its time tracing and compiling. What methods share counts for the first.
        trace_seconds, trace_mu_s: its best μs at each load as that time went on, (times, loads).
    """

    region: Region
    seconds: float
    compile_seconds: float
    trace_seconds: np.ndarray
    trace_mu_s: np.ndarray

    _kind = "compare"

    def _cases(self) -> list[Case]:
        (case,) = self.region._cases()
        times = {"seconds": self.seconds, "compile_seconds": self.compile_seconds}
        trace = {"trace_seconds": self.trace_seconds, "trace_mu_s": self.trace_mu_s}
        return [dataclasses.replace(case, summary=case.summary | times, arrays=case.arrays | trace)]


@on_users_devices
def compare(
    net: Network,
    lambda_p: Any = None,
    methods: Mapping[str, Method | str] | Sequence[str] | None = None,
    model: str = "decoupled",
    *,
    points: int = POINTS,
    max_delay: float | None = None,
    progress: Callable[[int, int], None] | bool | None = None,
) -> dict[str, Comparison]:
    """Runs several methods on the same loads, and gives each one's result under its name.

    The default methods are the exact one, the full grid with as many levels as are quick (left out
    if two are too many), the identical grid, branch and bound on two levels for up to 30 s, and
    gradient ascent. `progress` is called after each, with the number done and the number in all.
    """
    net = checked_system(net)
    points = checks.whole("points", points, 2, MAX_LOADS)
    loads = points if lambda_p is None else max(np.size(lambda_p), 1)
    if methods is None:
        methods = contenders(net, model, max_delay, loads)
    if isinstance(methods, list | tuple) and all(isinstance(name, str) for name in methods):
        methods = {name: name for name in methods}
    if not isinstance(methods, Mapping):
        raise checks.BadValue(
            "methods", f"must be a Mapping or a list of names; got {methods!r:.60}"
        )
    for method in methods.values():
        prepare(net, loads, method, model, max_delay)

    results = {}
    with bars.chosen(progress, title="compare") as report:
        for name, method in methods.items():
            results[name] = _timed(net, lambda_p, method, model, points=points, max_delay=max_delay)
            lambda_p = results[name].region.lambda_p
            if report:
                report(len(results), len(methods))
    return results


def contenders(
    net: Network, model: str, max_delay: float | None, loads: int, levels: int | None = None
) -> dict[str, Method]:
    """With `levels`, the full grid is left out only if it would refuse and `Branch` will not."""
    each = span_search.work(net, chosen := models.choose(net, model, max_delay), loads)

    def finest(family: str, *levels: int, most: float = _GRID_WORK) -> Grid | None:
        quick = (n for n in levels if Numbering.of(net, family, n).count * each <= most)
        return next((Grid(n, family) for n in quick), None)

    branch = None if chosen.why_no_box_bounds(net) else Branch(levels or 2, _BRANCH_SECONDS)
    if levels is None:
        full = finest("full", 11, 5, 3, 2)
    else:
        full = finest("full", Grid(levels).levels, most=MAX_WORK if branch else math.inf)
    methods = {
        "exact": Exact() if chosen.optimum else None,
        "full grid": full,
        "identical grid": finest("identical", 101, 21, 5) or Grid(2, "identical"),
        "gradient": Gradient(),
        "branch": branch,
    }
    return {name: method for name, method in methods.items() if method}


def _timed(
    net: Network,
    lambda_p: ArrayLike | None,
    method: Method | str,
    model: str,
    points: int,
    max_delay: float | None,
) -> Comparison:
    trace = []
    with _compilations() as intervals:
        began = time.time()

        def record(done: int, total: int, mu_s: np.ndarray) -> None:
            trace.append((time.time() - began - _covered(intervals), mu_s))

        result = find_region(
            net, lambda_p, method, model, points, max_delay, progress=record, gap=None, alone=False
        )
        record(1, 1, result.mu_s)
    seconds, mu_s = map(np.array, zip(*trace, strict=True))
    return Comparison(result, float(seconds[-1]), _covered(intervals), seconds, mu_s)


@contextlib.contextmanager
def _compilations() -> Iterator[list[tuple[float, float]]]:
    """Collects the intervals of time in which JAX traces, lowers or compiles."""
    intervals = []

    def listen(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.startswith("/jax/core/compile/"):
            intervals.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield intervals
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)


def _covered(intervals: list[tuple[float, float]]) -> float:
    """The length of their union: traces nest."""
    total, reached = 0.0, 0.0
    for start, end in sorted(intervals):
        total, reached = total + max(end - max(start, reached), 0), max(reached, end)
    return total
