"""Plots of regions, policies and comparisons. None of this touches Matplotlib's global state."""

import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from ccrn_jax import checks, files
from ccrn_jax.analysis import models
from ccrn_jax.formats.cases import varying
from ccrn_jax.model.network import is_default
from ccrn_jax.model.parameters import FIELDS
from ccrn_jax.model.policy import free_entries
from ccrn_jax.search.api import LAST_LOAD, optimize
from ccrn_jax.search.exact import Exact
from ccrn_jax.search.results import Optimum, Region

if TYPE_CHECKING:
    from ccrn_jax.search.comparison import Comparison

# Okabe and Ito's colours, which readers with any colour vision tell apart. Dashes survive print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_LOAD = r"primary load $\lambda_p$ (packets/slot)"
_GAP_FLOOR = 1e-13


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
    ax = ax or new_figure().add_subplot()
    for region, label in zip(regions, labels or _labels(regions), strict=True):
        ax.plot(*_outline(region), label=label, **_style(len(ax.lines)))
    ax.set(xlabel=_LOAD, ylabel=r"secondary throughput $\mu_s$ (packets/slot)")
    ax.set_xlim(0, 1.04 * ax.dataLim.x1 if ax.dataLim.x1 > 0 else 1)
    ax.set_ylim(0, 1.05 * ax.dataLim.y1 if ax.dataLim.y1 > 0 else 1)
    ax.grid(alpha=0.25)
    if ax.get_legend_handles_labels()[0]:
        legend(ax)
    return ax


def new_figure(panels: int = 1) -> Figure:
    return Figure((5.4 if panels == 1 else 4.2 * panels, 3.9), layout="constrained")


def save(figure: Any, path: Path) -> None:
    content = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
        figure.savefig(content, format=path.suffix[1:].lower(), dpi=200)
    files.replace(path, content.getvalue())


def regions_figure(regions: Sequence[Region], simulated: Sequence[tuple] = ()) -> Any:
    """`simulated` has, for each region, loads with their μs and its standard error."""
    ax = plot_regions(regions)
    for k, (loads, mu_s, error) in enumerate(simulated):
        label = "simulated (±2 s.e.)" if k == 0 else None
        style: Any = {"fmt": "o", "ms": 4, "mfc": "none", "capsize": 2, "color": _style(k)["color"]}
        settled = np.isfinite(error)
        ax.errorbar(loads[settled], mu_s[settled], 2 * error[settled], label=label, **style)
    if simulated:
        legend(ax)
    ax.set_title(shared_title(regions), fontsize="medium")
    return ax.figure


def policy_figure(best: Optimum) -> Figure:
    """a, b and π under its model, for one load. The fixed entries are grey."""
    net = best.network
    room, backlog = free_entries(net)
    panels = {
        "admission $a$": np.ma.masked_array(best.policy.a, ~room),
        "selection $b$ (own packet)": np.ma.masked_array(best.policy.b, ~backlog),
    }
    if best.stable:
        pi = models.named(best.model).distribution(net, best.policy, best.lambda_p, best.rho)
        panels[rf"distribution $\pi$, {best.model} model"] = pi
    figure = new_figure(len(panels))
    for k, (title, values) in enumerate(panels.items()):
        ax = figure.add_subplot(1, len(panels), k + 1, facecolor="0.85", title=title)
        image = ax.imshow(values, origin="lower", aspect="auto", vmin=0, vmax=1 if k < 2 else None)
        figure.colorbar(image)
        ax.set(xlabel="relayed packets $j$", ylabel="battery quanta $i$")
        for axis, size in ((ax.xaxis, net.N), (ax.yaxis, net.M)):
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            if size == math.inf:
                axis.set_ticks([0], ["any"])
    outcome = rf"$\mu_s = {best.mu_s:.6f}$" if best.stable else "no stable policy"
    figure.suptitle(rf"{shared_title([best])}, $\lambda_p = {best.lambda_p:g}$:  {outcome}")
    return figure


def comparison_figure(parts: Mapping[str, "Comparison"]) -> Figure:
    """The regions, the gap at each load, and the largest gap as time goes on."""
    regions = [part.region for part in parts.values()]
    figure = new_figure(3)
    left, middle, right = figure.subplots(1, 3)
    plot_regions(regions, left, list(parts))
    known = models.named(regions[0].model).optimum
    best = np.max([r.mu_s + (np.nan_to_num(r.gap) if known else 0) for r in regions], axis=0)
    for k, part in enumerate(parts.values()):
        style = _style(k) | {"marker": "osD^v"[k % 5], "ms": 4, "mfc": "none"}
        gaps = np.maximum(best - part.trace_mu_s, _GAP_FLOOR)
        middle.semilogy(part.region.lambda_p, gaps[-1], **style)
        right.loglog(
            part.trace_seconds, gaps.max(1), drawstyle="steps-post", markevery=[-1], **style
        )
    gap = "gap to the exact optimum" if known else "gap to the best found"
    middle.set(xlabel=_LOAD, ylabel=f"{gap} (floor $10^{{-13}}$)")
    right.set(xlabel="seconds, without compilation", ylabel="largest gap over the loads")
    right.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    right.xaxis.set_major_formatter("{x:g}")
    right.tick_params(which="minor", labelbottom=False)
    for ax in (middle, right):
        ax.set_ylim(_GAP_FLOOR / 5, 1)
        ax.grid(alpha=0.25)
    figure.suptitle(shared_title(regions))
    return figure


def shared_title(results: Sequence[Optimum]) -> str:
    asked = [_asked(result) for result in results]
    hidden = [*varying(asked), "method"] + ["model"] * (asked[0]["model"] == models.DEFAULT)
    hidden += [name for name, value in asked[0].items() if is_default(name, value)]
    return _written({name: value for name, value in asked[0].items() if name not in hidden})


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
    return [_written({name: each[name] for name in names}) for each in asked]


def _written(values: Mapping[str, Any]) -> str:
    def one(name: str, value: Any) -> str:
        if isinstance(value, str):
            return value
        number = r"\infty" if value == math.inf else f"{value:g}"
        if name == "max_delay":
            return rf"delay $\leq {number}$"
        return f"${FIELDS[name].metadata['symbol']} = {number}$"

    return ", ".join(one(name, value) for name, value in values.items() if value is not None)


def _style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def legend(ax: Axes) -> None:
    entries = len(ax.get_legend_handles_labels()[0])
    ax.legend(
        fontsize="small" if entries <= 10 else "xx-small", ncols=1 + entries // 21, handlelength=3
    )
