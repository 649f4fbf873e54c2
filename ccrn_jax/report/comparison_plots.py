"""The figure of a comparison: each method's region, and how near it came, by load and over time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

from ccrn_jax import checks, text
from ccrn_jax.analysis import findings, standings
from ccrn_jax.analysis.cases import Case
from ccrn_jax.formats.saved import as_cases
from ccrn_jax.report import notebooks, plots, styles, sweep_plots, wording

if TYPE_CHECKING:
    from ccrn_jax.search.comparison import Comparison

_PLACE_OF_ZERO = 1e-14  # on a logarithmic axis, below a dotted line
_MOST_MARKED = 8  # a region with more loads marks only some
_DECADES = range(-12, 1, 3)  # that have a tick


def plot_comparison(parts: Mapping[str, Comparison], title: str | None = None) -> Figure:
    """Draws what `compare` returned, in three panels with a line for each method.

    They show its region, how far it fell short at each load, and the most that it fell short as
    time went on. That is the summary's `gap` where the exact optimum is known, and else its
    `behind`.

    Args:
        parts: each method's `Comparison` by name, all at the same loads.
        title: by default, what was asked.

    Returns:
        A new figure that pyplot does not track: save it with `savefig`. A notebook shows it.

    Raises:
        ValueError: if `parts` is no comparison, or no method has a stable point.

    Example:
        >>> import ccrn_jax as ccrn
        >>> both = ccrn.compare(ccrn.Network(M=1, N=1), [0.1, 0.2], ["exact", "branch"])
        >>> [key.get_text() for key in ccrn.plot_comparison(both).legends[0].texts]
        ['exact', 'branch, 2 levels']
    """
    if not isinstance(parts, Mapping):
        raise checks.BadValue("parts", f"must be what `compare` returned; got {parts!r:.60}")
    _, cases = as_cases(parts)
    if len({case.columns["lambda_p"].tobytes() for case in cases}) > 1:
        raise checks.BadValue("parts", "must all have the same loads")
    regions = [part.region for part in parts.values()]
    plots.refuse_empty(regions)

    region_ax, load_ax, time_ax = styles.new_axes(3)
    plots.draw_boundaries(region_ax, regions, [*map(_label, standings.standings(cases))])
    best, words = _yardstick(cases)
    by_load = np.argsort(regions[0].lambda_p)
    numbers = styles.lines_of_methods(cases)
    for part, line, number in zip(parts.values(), region_ax.lines, numbers, strict=True):
        style: styles.Options = styles.line(number, marked=True) | {"markersize": 4}
        line.set(**style, markevery=0.2 if np.size(line.get_xdata()) > _MOST_MARKED else None)
        short = best - part.trace_mu_s  # (times, loads)
        short = np.where(short < text.ROUNDING, _PLACE_OF_ZERO, short)
        load_ax.plot(part.region.lambda_p[by_load], short[-1, by_load], **style)
        worst = short.max(axis=1)
        time_ax.plot(part.trace_seconds, worst, drawstyle="steps-post", markevery=[-1], **style)

    region_ax.set(ylabel=r"$\mu_s$ (packets/slot)")  # the usual words are too long for a panel
    load_ax.set(xlabel=wording.axis_label("lambda_p"), ylabel=words)
    time_ax.set(xlabel="seconds, without compilation", ylabel="the same, at the worst load")
    _lay_out_time(time_ax)
    for ax in (load_ax, time_ax):
        _lay_out_shortfall(ax)
    figure = styles.figure_of(region_ax)
    styles.legend_of_figure(figure)
    styles.set_title(figure, title, sweep_plots.title(cases))
    notebooks.show_after_cell(figure)
    return figure


def _label(row: standings.Standing) -> str:
    levels = row["settings"] if "levels" in row["settings"] else ""
    label = ", ".join(filter(None, [row["name"], levels]))
    return wording.as_text(label if row["complete"] else f"{label} (unfinished)")


def _yardstick(cases: Sequence[Case]) -> tuple[Float[np.ndarray, "loads"], str]:
    """The μs from which the methods are measured at each load, and the words for the axis."""
    if findings.bound_in_words(cases[0]) == "the exact optimum":
        bounds = [case.columns["mu_s"] + case.columns["gap"] for case in cases]
        return np.min(bounds, axis=0), "gap to the exact optimum"
    return standings.best_found(cases), "behind the best found"


def _lay_out_shortfall(ax: Axes) -> None:
    """A logarithmic y axis. If any line reaches 0, that has a place of its own."""
    reaches_zero = ax.dataLim.y0 <= _PLACE_OF_ZERO
    ax.set_yscale("log")
    ax.yaxis.set_minor_locator(NullLocator())
    ax.grid(alpha=0.25)
    if not reaches_zero:
        ax.set_ylim(ax.dataLim.y0 / 10, 1)
        return
    ticks = {_PLACE_OF_ZERO: "0"} | {10.0**k: f"$10^{{{k}}}$" for k in _DECADES}
    ax.set_yticks([*ticks], [*ticks.values()])
    ax.set_ylim(_PLACE_OF_ZERO / 6, 2)
    ax.axhline(10 * _PLACE_OF_ZERO, color="0.5", linestyle=":", linewidth=0.6)


def _lay_out_time(ax: Axes) -> None:
    """A logarithmic x axis with plain numbers: 1, 10, 100, and on a short one 3, 30 too."""
    ax.set_xscale("log")
    start, end = ax.get_xlim()
    ax.set_xlim(min(start, end / 10), end)  # a shorter one would have no ticks of its own
    decades = np.ptp(np.log10(ax.get_xlim()))
    multiples = (1, 3) if decades < 2.5 else (1,)
    ax.xaxis.set_major_locator(LogLocator(subs=multiples, numticks=6))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
