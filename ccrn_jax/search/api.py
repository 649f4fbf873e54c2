"""`optimize` and `region`: the policy with the highest secondary service rate μs at each load λp.

This file checks the arguments, and chooses the method and the model. `running.py` runs the search.
"""

from __future__ import annotations

import functools
import pkgutil
import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ccrn_jax import checks
from ccrn_jax.analysis import models
from ccrn_jax.analysis.interface import HasOptimum, Model, PerLoad
from ccrn_jax.model.given import Net, checked_system
from ccrn_jax.model.tabulated import Tabulated, entries
from ccrn_jax.search.exact import Exact
from ccrn_jax.search.method import Method, Unsuited
from ccrn_jax.search.results import Optimum, Region
from ccrn_jax.search.running import Progress, Search
from ccrn_kernels.execution.placement import on_host, on_users_devices
from ccrn_kernels.execution.precision import numbers, traced

MAX_LOADS = 10_000
MAX_POLICY_VALUES = 1 << 25  # loads × entries, since each load has its own policy
POINTS = 50  # the loads of a region, by default
LAST_LOAD = 1 - 2e-9  # of a region, as a share of `lambda_p_max`, which may itself be unstable
# The name of each method, and where its class is.
METHODS = {
    "exact": "ccrn_jax.search.exact:Exact",
    "grid": "ccrn_jax.search.grid:Grid",
    "gradient": "ccrn_jax.search.gradient:Gradient",
    "lp": "ccrn_jax.search.linear_program:LinearProgram",
    "branch": "ccrn_jax.search.branch:Branch",
}


@on_users_devices
def optimize(
    net: Net,
    lambda_p: ArrayLike,
    method: Method | str | None = None,
    model: str = "decoupled",
    *,
    max_delay: float | None = None,
    progress: Progress | bool | None = None,
    gap: bool | None = None,
) -> Optimum:
    """The policy that gives the secondary user the highest service rate under each load.

    Args:
        net: a `Network` or a `System`.
        lambda_p: the primary load in packets a slot, or an array of up to 10,000 of them.
        method: `Exact()`, `Grid()`, `Branch()`, `Gradient()` or `LinearProgram()`, or for its
            defaults, "exact", "grid", "branch", "gradient" or "lp". With none it is `Exact()` for
            the decoupled model and `Gradient(warm_start=True)` for the coupled one, or for a
            `System` whose policy does not see its whole state.
        model: "decoupled", the paper's, or "coupled", the protocol's.
        max_delay: a bound on the mean primary delay in slots, for the coupled model.
        progress: called now and then with the work done, the work in all, and the best μs so far.
            If it has a parameter `bound`, `Branch` passes that too. True shows a bar.
        gap: whether to work out the result's `gap`. By default it is, though from a rough bound if
            the exact optimum of a large network with sensing would take long.

    Returns:
        An `Optimum`, whose arrays have the shape of `lambda_p`. At a load where no stable policy
        was found, `stable` is false and `mu_s` is 0.

    Raises:
        ValueError: if an argument is out of range or is being traced by JAX, or the method cannot
            serve this model or a problem of this size.
        ArithmeticError: if the operating point of a policy could not be resolved.

    Example:
        >>> import ccrn_jax as ccrn
        >>> best = ccrn.optimize(ccrn.Network(M=3, N=3), lambda_p=0.25)
        >>> print(f"{best.mu_s:.6f}", best.policy.a.shape)
        0.252520 (4, 4)
    """
    search = optimum_search(net, lambda_p, method, model, max_delay=max_delay)
    return search.run(progress, gap, alone=True)


@on_users_devices
def region(
    net: Net,
    lambda_p: ArrayLike | None = None,
    method: Method | str | None = None,
    model: str = "decoupled",
    *,
    points: int = POINTS,
    max_delay: float | None = None,
    progress: Progress | bool | None = None,
    gap: bool | None = None,
) -> Region:
    """The boundary of the stable throughput region: `optimize` over a row of loads.

    Args:
        net: a `Network` or a `System`.
        lambda_p: a row of primary loads. With none, they run from 0 to just below `lambda_p_max`.
        points: how many evenly spaced loads to take, if `lambda_p` is not given.
        method, model, max_delay, progress, gap: as in `optimize`.

    Returns:
        A `Region`: an `Optimum` whose arrays have one axis of loads, with `lambda_p_max` besides.

    Raises:
        ValueError: as `optimize` does, or if `lambda_p` has more than one axis.
        ArithmeticError: as `optimize` does.

    Example:
        >>> import ccrn_jax as ccrn
        >>> boundary = ccrn.region(ccrn.Network(M=3, N=3), points=3)
        >>> boundary.lambda_p.round(3), boundary.mu_s.round(3)
        (array([0.   , 0.19 , 0.379]), array([0.4  , 0.313, 0.034]))
    """
    search = region_search(net, lambda_p, method, model, points=points, max_delay=max_delay)
    return search.run(progress, gap, alone=True)


def optimum_search(
    net: Net,
    lambda_p: ArrayLike,
    method: Method | str | None,
    model: str,
    *,
    max_delay: float | None,
) -> Search[Optimum]:
    """The search that `optimize` runs for these arguments, checked and not yet begun."""
    system = checked_system(net)
    loads = _checked_loads(lambda_p)
    chosen = choose(system, loads.size, method, model, max_delay)
    return Search(system, loads, chosen.method, chosen.model, make_result=Optimum)


def region_search(
    net: Net,
    lambda_p: ArrayLike | None,
    method: Method | str | None,
    model: str,
    *,
    points: int,
    max_delay: float | None,
) -> Search[Region]:
    """The search that `region` runs, checked and not yet begun. This finds `lambda_p_max`."""
    system = checked_system(net)
    points = checked_points(points)
    loads = None if lambda_p is None else _checked_row(lambda_p)
    count = points if loads is None else loads.size
    chosen = choose(system, count, method, model, max_delay)

    began = time.monotonic()
    with on_host():
        lambda_p_max = chosen.method._lambda_p_max(system, chosen.model)
    if loads is None:
        # Rounded, so that every machine picks the same loads and can resume another's checkpoint.
        last_load = float(f"{lambda_p_max * LAST_LOAD:.10g}")
        loads = np.linspace(0, last_load, points)
    make_region = functools.partial(Region, lambda_p_max=lambda_p_max)
    return Search(system, loads, chosen.method, chosen.model, make_region, time.monotonic() - began)


class MethodAndModel(NamedTuple):
    method: Method
    model: Model


def choose(
    system: Tabulated, loads: int, method: Method | str | None, model: str, max_delay: float | None
) -> MethodAndModel:
    """The method and the model that a user's arguments name, for a search at so many loads.

    Raises:
        BadValue: with the reason why that search cannot run.
    """
    chosen_model = models.choose(system, model, max_delay)
    most_loads = MAX_POLICY_VALUES // entries(system)
    if loads > most_loads:
        problem = f"is limited to {most_loads:,} loads at this size; got {loads:,}"
        raise checks.BadValue("points", problem)

    if method is None:
        method = default_method(chosen_model)
    elif isinstance(method, str):
        method = method_named(method)()
    elif not isinstance(method, Method):
        allowed = "Exact(), Grid(), Branch(), Gradient() or LinearProgram()"
        raise checks.BadValue("method", f"must be {allowed}; got {method!r:.60}")
    try:
        method._check(system, chosen_model, loads)
    except Unsuited as refusal:
        others = [name for name in METHODS if name != method._name]
        able = [name for name in others if _serves(name, system, chosen_model, loads)]
        either = " or ".join(", ".join(able).rsplit(", ", 1))
        has_own_remedies = refusal.argument != "method"
        advice = f"{'. Or' if has_own_remedies else ';'} use {either}" if able else ""
        raise checks.BadValue(refusal.argument, refusal.problem + advice) from None
    return MethodAndModel(method, chosen_model)


def _serves(name: str, system: Tabulated, model: Model, loads: int) -> bool:
    """Whether the method of this name would run, with its default settings."""
    try:
        method_named(name)()._check(system, model, loads)
    except checks.BadValue:
        return False
    return True


def method_named(name: str) -> type[Method]:
    """The class of a method. It is imported on first use, as optax and SciPy are slow to load."""
    checks.one_of("method", name, METHODS)
    return pkgutil.resolve_name(METHODS[name])


def default_method(model: Model) -> Method:
    """`Exact()` if the model can find the optimum, and otherwise `Gradient` from a warm start."""
    if isinstance(model, HasOptimum):
        return Exact()
    from ccrn_jax.search.gradient import Gradient  # optax is slow to import

    return Gradient(warm_start=True)


def checked_points(points: object) -> int:
    """A user's `points` as an `int`, if a region can have so many loads."""
    return checks.whole("points", points, 2, MAX_LOADS)


def _checked_loads(lambda_p: ArrayLike) -> Float[np.ndarray, "*loads"]:
    """A copy of the loads in float64, since `progress` may refill the caller's array."""
    if traced(lambda_p):
        raise checks.BadValue("lambda_p", "cannot be traced in a search; differentiate `evaluate`")
    loads = numbers("lambda_p", lambda_p)
    if not 1 <= loads.size <= MAX_LOADS:
        raise checks.BadValue("lambda_p", f"must hold 1 to {MAX_LOADS:,} loads; got {loads.size:,}")
    checks.probabilities("lambda_p", loads)
    return loads.copy()


def _checked_row(lambda_p: ArrayLike) -> PerLoad:
    """`_checked_loads` with exactly one axis."""
    loads = np.atleast_1d(_checked_loads(lambda_p))
    if loads.ndim > 1:
        raise checks.BadValue("lambda_p", f"must be one row of loads; got shape {loads.shape}")
    return loads
