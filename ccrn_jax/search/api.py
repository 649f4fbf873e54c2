"""The public searches: checks in front, a method behind, and the gap to the optimum added."""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

import ccrn_jax
from ccrn_jax import checks
from ccrn_jax import progress as bars
from ccrn_jax.analysis import models
from ccrn_jax.analysis.interface import HasOptimum, Model
from ccrn_jax.model.network import Network, checked_system
from ccrn_jax.model.policy import written_out
from ccrn_jax.model.system import states
from ccrn_jax.runtime import interruptions
from ccrn_jax.search.exact import Exact
from ccrn_jax.search.method import Method, Problem, Progress, Solution
from ccrn_jax.search.results import Optimum, Region
from ccrn_kernels.execution import placement
from ccrn_kernels.execution.placement import on_users_devices
from ccrn_kernels.execution.precision import numbers, traced

MAX_LOADS = 10_000
MAX_POLICY_VALUES = 1 << 25  # loads × states, since each load has its own policy
POINTS = 50
METHODS = {
    "exact": "Exact",
    "grid": "Grid",
    "gradient": "Gradient",
    "lp": "LinearProgram",
    "branch": "Branch",
}
LAST_LOAD = 1 - 2e-9  # of a region, as a share of `lambda_p_max`, which may itself be unstable

Result = TypeVar("Result", bound=Optimum)
_followed = contextvars.ContextVar[list]("searches")


@on_users_devices
def optimize(
    net: Network,
    lambda_p: Any,
    method: Method | str | None = None,
    model: str = "decoupled",
    *,
    max_delay: float | None = None,
    progress: Progress | bool | None = None,
    gap: bool | None = None,
) -> Optimum:
    """The policy that gives the secondary user the highest service rate under each load.

    Args:
        method: `Exact()`, `Grid()`, `Branch()`, `Gradient()` or `LinearProgram()`, or for its
            defaults, "exact", "grid", "branch", "gradient" or "lp". With none it is `Exact()` for
            the decoupled model and `Gradient()` for the coupled one.
        model: "decoupled", the paper's, or "coupled", the protocol's.
        max_delay: a bound on the mean primary delay in slots, for the coupled model.
        progress: called now and then with the work done, the work in all, and the best μs so far.
            If it has a parameter `bound`, `Branch` passes that too. True shows a bar.
        gap: whether to work out the result's `gap`. By default it is, unless that would be slow.
    """
    return find_optimum(net, lambda_p, method, model, max_delay, progress, gap, alone=True)


@on_users_devices
def region(
    net: Network,
    lambda_p: Any = None,
    method: Method | str | None = None,
    model: str = "decoupled",
    *,
    points: int = POINTS,
    max_delay: float | None = None,
    progress: Progress | bool | None = None,
    gap: bool | None = None,
) -> Region:
    """The boundary of the stable throughput region: `optimize` over a row of loads.

    With no `lambda_p`, there are `points` loads from 0 to just below `lambda_p_max`.

    >>> import ccrn_jax as ccrn
    >>> boundary = ccrn.region(ccrn.Network(M=3, N=3), points=3)
    >>> boundary.lambda_p.round(3), boundary.mu_s.round(3)
    (array([0.   , 0.19 , 0.379]), array([0.4  , 0.313, 0.034]))
    """
    return find_region(net, lambda_p, method, model, points, max_delay, progress, gap, alone=True)


def find_optimum(
    net: Network,
    lambda_p: ArrayLike,
    method: Method | str | None,
    model: str,
    max_delay: float | None,
    progress: Progress | bool | None,
    gap: bool | None,
    *,
    alone: bool,
) -> Optimum:
    """The result of `optimize`, for a search that is `alone` or one of several.

    Only a search that is alone may answer Ctrl-C with its best so far. One of several raises
    `KeyboardInterrupt` whatever its method, so that the others do not run.
    """
    net = checked_system(net)
    loads = _loads(lambda_p)
    method, chosen = prepare(net, loads.size, method, model, max_delay)
    return _search(Optimum, net, loads, method, chosen, progress, gap, alone)


def find_region(
    net: Network,
    lambda_p: ArrayLike | None,
    method: Method | str | None,
    model: str,
    points: int,
    max_delay: float | None,
    progress: Progress | bool | None,
    gap: bool | None,
    *,
    alone: bool,
) -> Region:
    """The result of `region`. `alone` says what Ctrl-C does, as in `find_optimum`."""
    net = checked_system(net)
    points = checks.whole("points", points, 2, MAX_LOADS)
    loads = None if lambda_p is None else np.atleast_1d(_loads(lambda_p))
    if loads is not None and loads.ndim > 1:
        raise checks.BadValue("lambda_p", f"must be one row of loads; got shape {loads.shape}")
    method, chosen = prepare(net, points if loads is None else loads.size, method, model, max_delay)

    highest = method._lambda_p_max(net, chosen)
    if loads is None:
        # Rounded, so that every machine picks the same loads and can resume another's checkpoint.
        loads = np.linspace(0, float(f"{highest * LAST_LOAD:.10g}"), points)
    kind = functools.partial(Region, lambda_p_max=highest)
    return _search(kind, net, loads, method, chosen, progress, gap, alone)


@contextlib.contextmanager
def followed(searches: list[Callable[[], Any]]) -> Iterator[None]:
    """Keeps in this list, for each search that has found anything, a quick way to its result."""
    before = _followed.set(searches)
    try:
        yield
    finally:
        _followed.reset(before)


def _search(
    kind: Callable[..., Result],
    net: Network,
    loads: np.ndarray,
    method: Method,
    model: Model,
    progress: Progress | bool | None,
    gap: bool | None,
    alone: bool,
) -> Result:
    if gap is not None:
        checks.instance("gap", gap, bool)
    searches, flat = _followed.get([]), loads.ravel()
    place, unknown = len(searches), np.full(loads.size, np.nan)

    def keep(solution: Callable[[], Solution], ceiling: np.ndarray = unknown) -> None:
        searches[place:] = [lambda: kind(**_fields(net, loads, method, model, solution(), ceiling))]

    def report(done: int, total: int, mu_s: Any, so_far: Callable, bound: Any = None) -> None:
        keep(so_far)
        if shown:
            with_bound(shown)(done, total, mu_s, bound)
        interruptions.check()

    try:
        with interruptions.unwinding(), bars.chosen(progress, method._unit, method._name) as shown:
            found = method._solve(Problem(net, model, flat, report, keep))
            keep(lambda: found)
            exact = isinstance(method, Exact)
            if (exact or model.quick_ceiling(net, loads.size)) if gap is None else gap:
                with placement.on_cpu():
                    ceiling = model.ceiling(net, flat) if not exact else _met(found)
                keep(lambda: found, ceiling)
            interruptions.check()  # for a signal that was dropped after the last report
    except KeyboardInterrupt:
        survives = alone and method._survives_ctrl_c
        if not (survives and searches[place:]) or interruptions.heard():
            raise  # a caller that listens for it too, as the command does, has its own answer
    return searches[place]()


def _met(found: Solution) -> np.ndarray:
    """The exact optimum brings its own ceiling, which it meets to rounding in the paper's slot."""
    bound, mu_s = np.asarray(found.bound), found.point.mu_s
    return np.where(bound > mu_s + 1e-12, bound, mu_s)


def with_bound(progress: Progress) -> Progress:
    """As a function of four arguments, whether or not it has a parameter `bound`."""
    with contextlib.suppress(TypeError, ValueError):  # some built-in functions have no signature
        if "bound" in inspect.signature(progress).parameters:
            return lambda done, total, best, bound: progress(done, total, best, bound=bound)
    return lambda done, total, best, _: progress(done, total, best)


def _fields(
    net: Network, loads: np.ndarray, method: Method, model: Model, found: Solution, ceiling: Any
) -> dict[str, Any]:
    """Those of an `Optimum`."""
    mu_s = found.point.mu_s
    bound = ceiling if found.bound is None else np.fmin(found.bound, ceiling)
    max_delay = getattr(model, "max_delay", None)
    arrays = vars(found.point) | {
        "gap": ceiling - mu_s,
        "bound": np.maximum(bound, mu_s),
        "delay_met": None if max_delay is None else found.point.stable,
        "converged": found.converged,
        "policy": written_out(net, found.policy),
    }
    return dict(
        **jax.tree.map(lambda x: x.reshape(loads.shape + x.shape[1:])[()], arrays),
        lambda_p=loads.copy()[()],
        complete=bool(found.converged.all()),
        evaluated=found.evaluated,
        solved=found.solved,
        ruled_out=None if found.solved is None else found.evaluated - found.solved,
        history=None if found.history is None else found.history.reshape(-1, *loads.shape),
        network=net,
        method=method,
        model=model.name,
        max_delay=max_delay,
    )


def prepare(
    net: Network, loads: int, method: Method | str | None, model: str, max_delay: float | None
) -> tuple[Method, Model]:
    """The method and the model of a search, or the reason why it cannot run."""
    chosen = models.choose(net, model, max_delay)
    if loads * states(net) > MAX_POLICY_VALUES:
        most = MAX_POLICY_VALUES // states(net)
        raise checks.BadValue("points", f"is limited to {most:,} loads at this size; got {loads:,}")
    method = default_method(chosen) if method is None else method
    method = method_named(method)() if isinstance(method, str) else method
    if not isinstance(method, Method):
        allowed = "Exact(), Grid(), Branch(), Gradient() or LinearProgram()"
        raise checks.BadValue("method", f"must be {allowed}; got {method!r:.60}")
    method._check(net, chosen, loads)
    return method, chosen


def method_named(name: str) -> Any:
    """Its class, which is imported only now."""
    checks.one_of("method", name, METHODS)
    return getattr(ccrn_jax, METHODS[name])


def default_method(model: Model) -> Method:
    return Exact() if isinstance(model, HasOptimum) else method_named("gradient")()


def _loads(lambda_p: Any) -> np.ndarray:
    if traced(lambda_p):
        raise checks.BadValue("lambda_p", "cannot be traced in a search; differentiate `evaluate`")
    loads = numbers("lambda_p", lambda_p)
    if not 1 <= loads.size <= MAX_LOADS:
        raise checks.BadValue("lambda_p", f"must hold 1 to {MAX_LOADS:,} loads; got {loads.size:,}")
    checks.probabilities("lambda_p", loads)
    return loads.copy()  # `progress` may refill the caller's array while the search runs
