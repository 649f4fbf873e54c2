"""`compare`: several methods on one problem, each timed apart from its compilation.

Pickles name its classes by this module.
"""

from __future__ import annotations

import dataclasses
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
import scipy.optimize.elementwise  # noqa: F401  (here, so that no method is timed importing it)
from jaxtyping import Float
from numpy.typing import ArrayLike

from ccrn_jax import checks, text
from ccrn_jax import progress as bars
from ccrn_jax.analysis import findings, models, standings
from ccrn_jax.analysis.base_result import Result, data_frame
from ccrn_jax.analysis.cases import Case, shared
from ccrn_jax.analysis.interface import PerLoad
from ccrn_jax.model.given import Net, checked_system
from ccrn_jax.model.tabulated import Tabulated
from ccrn_jax.search import api
from ccrn_jax.search.lineup import Lineup
from ccrn_jax.search.method import Method
from ccrn_jax.search.results import Region
from ccrn_jax.search.running import Search, StartedSearches
from ccrn_jax.search.stopwatch import timing
from ccrn_kernels.execution.placement import on_host, on_users_devices

if TYPE_CHECKING:
    import pandas as pd

POINTS = 20  # the loads of a comparison, by default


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


class Summary(list[standings.Standing]):
    """A list with a dictionary for each method, which prints as a table."""

    def __repr__(self) -> str:
        return text.table(standings.as_text(self))

    def _repr_html_(self) -> str:
        return text.html_table(standings.as_text(self), caption="")


@jax.tree_util.register_pytree_node_class
class Comparisons(dict[str, Comparison]):
    """What `compare` returns: each method's `Comparison` by name. It prints as its summary."""

    def summary(self) -> Summary:
        """A dictionary for each method, in a list. `pandas.DataFrame` takes that as it is.

        The keys:
            name, method, settings: its name here, its kind, and words for its levels or starts.
            policies: how many it tried.
            behind: the most that its μs fell below the best that any method found, at any load.
            gap: the most that it fell below a bound that no policy beats, as in `Optimum`.
            seconds, compile_seconds: its time without compilation, and that of the compilation.
            complete: whether it finished at every load.
            guarantee: "optimum", "best of grid", "local optimum" or "unfinished".
        """
        return Summary(standings.standings(self._cases()) if self else [])

    def to_pandas(self) -> pd.DataFrame:
        """A DataFrame with a row for each method and load. It needs pandas."""
        return data_frame(self._cases())

    def _cases(self) -> list[Case]:
        """One for each method, whose setting "name" is its key."""
        named = ((name, part._cases()[0]) for name, part in self.items())
        return [dataclasses.replace(x, settings={"name": name} | x.settings) for name, x in named]

    def __repr__(self) -> str:
        if not self._is_whole():
            return super().__repr__()
        return f"{self._title()}\n{self.summary()}\n\n{findings.of_comparison(self._cases())}"

    def _repr_html_(self) -> str | None:
        if not self._is_whole():
            return None
        columns = standings.as_text(self.summary())
        return text.html_table(columns, self._title(), findings.of_comparison(self._cases()))

    def _title(self) -> str:
        cases = self._cases()
        wanted = "system", "M", "N", "model", "max_delay"
        asked = {name: value for name, value in shared(cases).items() if name in wanted}
        return text.pairs(asked | {"loads": cases[0].loads}, frame="Comparison: {}")

    def _is_whole(self) -> bool:
        """Whether it is still one comparison: it is a dictionary, so anything may be put in it."""
        if not all(isinstance(part, Comparison) for part in self.values()):
            return False
        return len({part.region.lambda_p.tobytes() for part in self.values()}) == 1

    def tree_flatten(self) -> tuple[list[Comparison], tuple[str, ...]]:
        """To JAX it is a dictionary too."""
        return [*self.values()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: Sequence[str], parts: Iterable[Comparison]) -> Comparisons:
        return cls(zip(names, parts, strict=True))


@on_users_devices
def compare(
    net: Net,
    lambda_p: ArrayLike | None = None,
    methods: Mapping[str, Method | str] | Sequence[str] | None = None,
    model: str = "decoupled",
    *,
    points: int = POINTS,
    max_delay: float | None = None,
    time_limit: float | None = None,
    progress: Callable[[int, int], None] | bool | None = None,
) -> Comparisons:
    """Runs several methods on the same loads, and times each.

    Args:
        net: a `Network` or a `System`.
        lambda_p, points: the loads, as in `region`.
        methods: a dictionary of methods under names of your own, or a list of the methods' names.
            By default they are the exact one, the full and the identical grid with as many levels
            as are quick, gradient ascent, and branch and bound on two levels. Each takes up to
            about 30 s. One that cannot serve the model is left out, and so is a full grid that
            would take longer, unless there is a `time_limit`.
        model, max_delay: as in `optimize`.
        time_limit: the seconds that each grid, ascent or branch and bound may take, and likewise
            the bound behind their gaps. One that runs out of time gives its best so far.
        progress: called after each method, with the number done and the number in all. True shows
            a bar.

    Returns:
        A dictionary with each method's `Comparison` under its name, in the order in which they ran.
        It prints as a table. Its `summary()` has a row for each method, and its `to_pandas()` one
        for each method and load.

    Raises:
        ValueError: before any method runs, if `region` would refuse one of them.

    Example:
        >>> import ccrn_jax as ccrn
        >>> parts = ccrn.compare(ccrn.Network(M=3, N=3), [0.25], ["exact", "lp"])
        >>> {name: round(float(part.region.mu_s[0]), 4) for name, part in parts.items()}
        {'exact': 0.2525, 'lp': 0.2525}
        >>> [row["guarantee"] for row in parts.summary()]
        ['optimum', 'optimum']
    """
    system = checked_system(net)
    points = api.checked_points(points)
    if time_limit is not None:
        time_limit = checks.positive("time_limit", time_limit)
    if methods is None:
        chosen_model = models.choose(system, model, max_delay)
        loads = _load_count(lambda_p, points)
        methods = Lineup(system, chosen_model, loads, time_limit=time_limit).default()
    return compare_methods(
        system,
        lambda_p,
        _by_name(methods),
        model,
        points=points,
        max_delay=max_delay,
        time_limit=time_limit,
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
    time_limit: float | None,
    progress: Callable[[int, int], None] | bool | None,
    started: StartedSearches | None = None,
) -> Comparisons:
    """The result of `compare` for these methods. Each search is added to `started` as it begins."""
    limited = {name: _limited(method, time_limit) for name, method in methods.items()}
    for method in limited.values():  # each is refused before any work
        api.choose(system, _load_count(lambda_p, points), method, model, max_delay)

    results = Comparisons()
    ceiling = None
    with bars.chosen(progress, title="compare") as update:
        for name, method in limited.items():
            search = api.region_search(
                system, lambda_p, method, model, points=points, max_delay=max_delay
            )
            if not results:  # the first method settles the loads of them all
                lambda_p = search.loads
                ceiling = _shared_ceiling(search, time_limit)
            search.known_ceiling = ceiling
            if started is not None:
                started.add(search)
            results[name] = _timed(search)
            if update:
                update(len(results), len(methods))
    return results


def _limited(method: Method | str, time_limit: float | None) -> Method | str:
    """The method with that time limit, if it can have one and has no shorter."""
    if time_limit is None:
        return method
    chosen = api.method_named(method)() if isinstance(method, str) else method
    if not (isinstance(chosen, Method) and hasattr(chosen, "time_limit")):
        return chosen
    shorter = min(chosen.time_limit or math.inf, time_limit)
    return dataclasses.replace(chosen, time_limit=shorter)  # type: ignore[type-var]


def _shared_ceiling(search: Search[Region], time_limit: float | None) -> PerLoad | None:
    """The bound behind every method's gap, if it is quick. Finding it is no method's work."""
    if not search.model.quick_ceiling(search.system, len(search.loads)):
        return None
    deadline = time.monotonic() + (time_limit or math.inf)
    with on_host():
        return search.ceiling_at(np.ones(len(search.loads), bool), deadline)


def _timed(search: Search[Region]) -> Comparison:
    """Runs the search. The last entry of its trace is its result."""
    with timing() as stopwatch:
        region = search.run(stopwatch.record, gap=None, alone=False)
        stopwatch.record(done=1, total=1, mu_s=region.mu_s)
    return Comparison(
        region=region,
        seconds=stopwatch.seconds[-1],
        compile_seconds=stopwatch.compile_seconds,
        trace_seconds=np.array(stopwatch.seconds),
        trace_mu_s=np.array(stopwatch.best_mu_s),
    )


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
