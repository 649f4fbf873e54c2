"""Plots of regions. None of this touches Matplotlib's global state.

A stable throughput region is drawn as its boundary: the highest secondary throughput μs at each
primary load λp.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccrn_jax import checks
from ccrn_jax.analysis.cases import Case, parameters, varying
from ccrn_jax.model.given import checked_system
from ccrn_jax.report import notebooks, styles, wording
from ccrn_jax.search.api import LAST_LOAD, optimize
from ccrn_jax.search.exact import Exact
from ccrn_jax.search.results import Region

_PerPoint: TypeAlias = Float[np.ndarray, "points"]

_NEAR_THE_END = 1e-6  # a load this close to `lambda_p_max` counts as the end of the region


def plot_regions(
    regions: Region | Sequence[Region], ax: Axes | None = None, labels: Sequence[str] | None = None
) -> Axes:
    """Draws the boundary of each region, down to the axis at its end.

    Args:
        regions: one result of `region`, or several, such as a `Sweep` of them.
        ax: the axes on which to draw. The default is a new figure that pyplot does not track:
            save it with `ax.figure.savefig(...)`.
        labels: one for each region, for the legend. The default says what tells them apart.

    Returns:
        The axes, with one more line for each region.

    Raises:
        ValueError: if one of `regions` is no `Region`, or the labels are too many or too few.

    Example:
        >>> import pathlib, tempfile
        >>> import ccrn_jax as ccrn
        >>> regions = [ccrn.region(ccrn.Network(M, N=1), points=5) for M in (1, 3)]
        >>> ax = ccrn.plot_regions(regions)
        >>> [line.get_label() for line in ax.lines]
        ['$M = 1$', '$M = 3$']
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ax.figure.savefig(pathlib.Path(folder, "regions.png"))
    """
    if not isinstance(regions, Sequence):
        regions = [regions]
    for region in regions:
        checks.instance("regions", region, Region)
    if labels is not None and len(labels) != len(regions):
        raise checks.BadValue("labels", f"must number {len(regions)}; got {len(labels)}")
    ax = ax or styles.new_axes()[0]
    draw_boundaries(ax, regions, labels or _default_labels(regions))
    if not labels and varying([_settings(region) for region in regions]) == ["method"]:
        numbers = styles.lines_of_methods([region._cases()[0] for region in regions])
        for line, number in zip(ax.lines[-len(regions) :], numbers, strict=True):
            line.set(**styles.line(number))
    styles.legend(ax)
    notebooks.show_after_cell(ax.figure)
    return ax


def regions_figure(regions: Sequence[Region], cases: Sequence[Case]) -> Figure:
    """A figure of the regions, with any simulated points that the case of each holds."""
    refuse_empty(regions)
    (ax,) = styles.new_axes()
    labels = _default_labels(regions)
    draw_boundaries(ax, regions, labels)
    for index, (case, label) in enumerate(zip(cases, labels, strict=True)):
        if "simulated_mu_s_error" in case.columns:
            _draw_simulated(ax, case, label, index)
    styles.legend(ax)
    return styles.figure_of(ax)


def _draw_simulated(ax: Axes, case: Case, label: str, index: int) -> None:
    """Draws the simulated μs with two standard errors, in the look of line number `index`."""
    error = case.columns["simulated_mu_s_error"]
    measured = np.isfinite(error)  # a run that was too short has an infinite error
    if not measured.any():
        return
    what = "simulated (±2 s.e.)"
    style = styles.line(index, marked=True)
    style.update(linestyle="none", capsize=2, markersize=4)
    ax.errorbar(
        case.columns["lambda_p"][measured],
        case.columns["simulated_mu_s"][measured],
        yerr=2 * error[measured],
        label=f"{label}, {what}" if label else what,
        **style,
    )


def refuse_empty(regions: Sequence[Region]) -> None:
    """Raises `BadValue` if none of them has a stable point."""
    if not any(region.stable.any() for region in regions):
        raise checks.BadValue("plot", "would be empty: no point is stable")


def draw_boundaries(ax: Axes, regions: Sequence[Region], labels: Sequence[str]) -> None:
    """Adds one line for each region, and sets the axes to run from 0 to just past them all."""
    for region, label in zip(regions, labels, strict=True):
        loads, mu_s = _boundary(region)
        is_one_point = len(loads) == 1  # which only a marker can show
        style = styles.line(len(ax.lines), marked=is_one_point)
        ax.plot(loads, mu_s, label=label, **style)
    ax.set(xlabel=wording.axis_label("lambda_p"), ylabel=wording.axis_label("mu_s"))
    right = ax.dataLim.x1
    top = ax.dataLim.y1
    ax.set_xlim(0, 1.04 * right if right > 0 else 1)
    ax.set_ylim(0, 1.05 * top if top > 0 else 1)
    ax.grid(alpha=0.25)


def _boundary(region: Region) -> tuple[_PerPoint, _PerPoint]:
    """λp and μs along a region's line: its stable points, in order of load.

    If the loads reach the region's end, the line then drops to μs = 0.
    """
    by_load = np.argsort(region.lambda_p)
    stable_by_load = by_load[region.stable[by_load]]
    loads = region.lambda_p[stable_by_load]
    mu_s = region.mu_s[stable_by_load]
    end = region.lambda_p_max - _NEAR_THE_END
    if len(loads) == 0 or region.lambda_p.max() < end:
        return loads, mu_s
    if isinstance(region.method, Exact) and loads[-1] < end:
        # The loads step over the end. The exact method is quick enough to solve that corner here.
        corner_load = np.array([region.lambda_p_max * LAST_LOAD])
        corner = optimize(region.network, corner_load, region.method, region.model)
        loads = np.append(loads, corner_load)
        mu_s = np.append(mu_s, corner.mu_s)
    return np.append(loads, loads[-1]), np.append(mu_s, 0.0)


def _default_labels(regions: Sequence[Region]) -> list[str]:
    """For each region, its values of the settings on which the regions differ."""
    settings = [_settings(region) for region in regions]
    names = varying(settings)
    if "model" in names and "method" in names:
        names.remove("method")  # each model has its own default method
    if "system" in names:  # then a parameter that only some of them have says nothing more
        names = [
            name
            for name in names
            if len({each[name] for each in settings if name in each}) > 1 or name == "system"
        ]
        settings = [{"system": "Network"} | each for each in settings]
    return [wording.settings_label({name: each.get(name) for name in names}) for each in settings]


def _settings(region: Region) -> dict[str, object]:
    """What was asked, by name."""
    return {
        **parameters(checked_system(region.network)),
        "model": region.model,
        "max_delay": region.max_delay,
        "method": region.method._name,
    }
