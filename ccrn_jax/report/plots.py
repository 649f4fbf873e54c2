"""Plots of regions and comparisons. None of this touches Matplotlib's global state."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from ccrn_jax import checks
from ccrn_jax.analysis import models
from ccrn_jax.analysis.cases import Case, varying
from ccrn_jax.analysis.interface import HasOptimum
from ccrn_jax.report import styles
from ccrn_jax.search.api import LAST_LOAD, optimize
from ccrn_jax.search.exact import Exact
from ccrn_jax.search.results import Optimum, Region

if TYPE_CHECKING:
    from ccrn_jax.search.comparison import Comparison

_GAP_FLOOR = 1e-13
_SIMULATED = "lambda_p", "simulated_mu_s", "simulated_mu_s_error"


def plot_regions(
    regions: Region | Sequence[Region], ax: Axes | None = None, labels: Sequence[str] | None = None
) -> Axes:
    """Draws the boundary of each region, down to the axis at its end, and returns the axes.

    The default labels say what tells the regions apart. With no `ax`, the axes are on a new figure
    that pyplot does not track: save it with `ax.figure.savefig(...)`.
    """
    regions = regions if isinstance(regions, Sequence) else [regions]
    for region in regions:
        checks.instance("regions", region, Region)
    if labels is not None and len(labels) != len(regions):
        raise checks.BadValue("labels", f"must number {len(regions)}; got {len(labels)}")
    ax = ax or styles.new_axes()[0]
    _boundaries(ax, regions, labels or _labels(regions))
    styles.legend(ax)
    return ax


def _boundaries(ax: Axes, regions: Sequence[Region], labels: Sequence[str]) -> None:
    for region, label in zip(regions, labels, strict=True):
        loads, mu_s = _outline(region)
        ax.plot(loads, mu_s, label=label, **styles.line(len(ax.lines), marked=len(loads) == 1))
    ax.set(xlabel=styles.words("lambda_p"), ylabel=styles.words("mu_s"))
    ax.set_xlim(0, 1.04 * ax.dataLim.x1 if ax.dataLim.x1 > 0 else 1)
    ax.set_ylim(0, 1.05 * ax.dataLim.y1 if ax.dataLim.y1 > 0 else 1)
    ax.grid(alpha=0.25)


def regions_figure(regions: Sequence[Region], cases: Sequence[Case]) -> Any:
    """With any simulated points that their cases hold."""
    _refuse_empty(regions)
    (ax,), labels = styles.new_axes(), _labels(regions)
    _boundaries(ax, regions, labels)
    for k, (case, label) in enumerate(zip(cases, labels, strict=True)):
        loads, mu_s, error = (case.columns.get(name, np.nan) for name in _SIMULATED)
        if (settled := np.isfinite(error)).any():
            style: Any = styles.line(k, marked=True) | {"linestyle": "none", "capsize": 2, "ms": 4}
            label = ", ".join(filter(None, [label, "simulated (±2 s.e.)"]))
            ax.errorbar(loads[settled], mu_s[settled], 2 * error[settled], label=label, **style)
    styles.legend(ax)
    return ax.figure


def comparison_figure(parts: Mapping[str, "Comparison"]) -> Any:
    """The regions, the gap at each load, and the largest gap as time goes on."""
    _refuse_empty(regions := [part.region for part in parts.values()])
    left, middle, right = styles.new_axes(3)
    known = issubclass(models.named(regions[0].model), HasOptimum)
    _boundaries(left, regions, list(parts))
    best = np.max([r.mu_s + (np.nan_to_num(r.gap) if known else 0) for r in regions], axis=0)
    for k, part in enumerate(parts.values()):
        style = styles.line(k, marked=True) | {"ms": 4}
        left.lines[k].set(**style, markevery=0.2)
        gaps = np.maximum(best - part.trace_mu_s, _GAP_FLOOR)
        middle.semilogy(part.region.lambda_p, gaps[-1], **style)
        right.loglog(
            part.trace_seconds, gaps.max(1), drawstyle="steps-post", markevery=[-1], **style
        )
    styles.legend(left)
    gap = "gap to the exact optimum" if known else "gap to the best found"
    middle.set(xlabel=styles.words("lambda_p"), ylabel=gap)
    right.set(xlabel="seconds, without compilation", ylabel="largest gap over the loads")
    decades = np.ptp(np.log10(right.get_xlim()))
    right.xaxis.set_major_locator(LogLocator(subs=(1, 3) if decades < 2.5 else (1,), numticks=6))
    right.xaxis.set_major_formatter("{x:g}")
    right.tick_params(which="minor", labelbottom=False)
    for ax in (middle, right):
        ax.set_ylim(_GAP_FLOOR / 5, 1)
        ax.grid(alpha=0.25)
    return left.figure


def _refuse_empty(regions: Sequence[Region]) -> None:
    if not any(region.stable.any() for region in regions):
        raise checks.BadValue("plot", "would be empty: no point is stable")


def _outline(region: Region) -> tuple[np.ndarray, np.ndarray]:
    """The stable points in order of load, and the drop if the loads reach the region's end."""
    order = np.argsort(region.lambda_p)
    order = order[region.stable[order]]
    loads, mu_s = region.lambda_p[order], region.mu_s[order]
    if not len(loads) or region.lambda_p.max() < region.lambda_p_max - 1e-6:
        return loads, mu_s
    if isinstance(region.method, Exact) and loads[-1] < region.lambda_p_max - 1e-6:
        corner = np.array([region.lambda_p_max * LAST_LOAD])
        loads = np.append(loads, corner)
        mu_s = np.append(mu_s, optimize(region.network, corner, region.method, region.model).mu_s)
    return np.append(loads, loads[-1]), np.append(mu_s, 0.0)


def _asked(result: Optimum) -> dict[str, Any]:
    settings = {"model": result.model, "max_delay": result.max_delay, "method": result.method._name}
    return vars(result.network) | settings


def _labels(regions: Sequence[Region]) -> list[str]:
    asked = [_asked(region) for region in regions]
    names = varying(asked)
    names = [name for name in names if name != "method" or "model" not in names]
    return [styles.written({name: each[name] for name in names}) for each in asked]
