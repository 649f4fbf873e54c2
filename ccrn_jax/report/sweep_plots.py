"""Any result against any parameter.

The plot is made from the tidy table of the result, which has a row for each case and load. Each row
is one point. `x` and `y` name two of the columns, and whatever else varies sorts the rows into
lines.
"""

from __future__ import annotations

import collections
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ccrn_jax import checks
from ccrn_jax.analysis import models
from ccrn_jax.analysis.base_result import Result
from ccrn_jax.analysis.cases import Case, parameters, shared, telling_apart, tidy
from ccrn_jax.formats.saved import as_cases
from ccrn_jax.model.parameters import SIZES
from ccrn_jax.report import notebooks, styles, wording

if TYPE_CHECKING:
    from ccrn_jax.search.comparison import Comparison

_Table: TypeAlias = Mapping[str, Sequence[object]]
_Column: TypeAlias = Float[np.ndarray, "rows"]
_Flags: TypeAlias = Bool[np.ndarray, "rows"]

_MOST_MARKED = 25  # a line with more points marks only some
_CURVE = "curve"  # the id by which Matplotlib's lines of results are told from crosses and rules
_ENDLESS_DELAY = 1e6  # slots
_ROWS_OF_CROSSES = 8
_BETWEEN_CROSSES = 0.03  # from one row to the next, as a share of the height of the axes


class _Points(NamedTuple):
    """Rows of the table, ready to draw."""

    x: _Column  # the place on the axis, which is finite for infinity too
    y: _Column  # NaN where there is nothing to draw
    error: _Column  # the standard error of y, or 0
    at_infinity: _Flags
    crossed: _Flags  # whether y is missing because the point is unstable

    def at(self, rows: list[int]) -> "_Points":
        """Those rows alone, in that order."""
        return _Points(*(column[rows] for column in self))


class _Line(NamedTuple):
    label: str
    rows: list[int]  # of the table, in the order in which they are joined


def plot_sweep(
    swept: Result | Mapping[str, "Comparison"],
    x: str | None = None,
    y: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draws one column of a sweep, or of any other result, against another.

    There is a line for each value of whatever else varies. An unstable point leaves a gap in its
    line and a cross on the axis, and `inf` stands apart at the right. A delay of millions of slots,
    as at the end of a region, is left out if it would dwarf the others.

    Args:
        swept: what `sweep`, or any other analysis or search, returned.
        x: the name of a parameter or a result, as in the columns of `to_pandas`. By default, the
            parameter or the load that has the most values.
        y: likewise. By default `mu_s`, or `primary_queue` for the result of `queues`.
        ax: the axes on which to draw. The default is a new figure that pyplot does not track:
            save it with `ax.figure.savefig(...)`.

    Returns:
        The axes.

    Raises:
        ValueError: if `swept` is no result, if `x` or `y` is no column of numbers, or if there is
            no point to draw.

    Example:
        >>> import ccrn_jax as ccrn
        >>> swept = ccrn.sweep(ccrn.Network(M=1, N=1), 0.2, delta=[0.2, 0.5, 0.8], M=[1, 3])
        >>> ax = ccrn.plot_sweep(swept, x="delta", y="mu_s")
        >>> [line.get_label() for line in ax.lines]
        ['$M = 1$', '$M = 3$']
    """
    _, cases = as_cases(swept)
    ax = draw(cases, x, y, ax)
    notebooks.show_after_cell(ax.figure)
    return ax


def draw(cases: Sequence[Case], x: str | None, y: str | None, ax: Axes | None = None) -> Axes:
    """`plot_sweep` for the cases of a result. Returns the axes."""
    table = tidy(cases)
    numeric = [name for name, column in table.items() if _holds_numbers(column)]
    load = next(iter(cases[0].columns))  # "lambda_p", or "rho" for service rates
    varied = telling_apart(cases)
    if any(case.loads > 1 for case in cases):
        varied.append(load)
    x_choices = [name for name in varied if name in numeric] or [load]

    x = x or _with_most_values(table, x_choices)
    y = y or ("mu_s" if "mu_s" in table else "primary_queue")
    checks.one_of("x", x, numeric)
    checks.one_of("y", y, numeric)
    y_is_for_all_loads = y in cases[0].summary  # as `lambda_p_max` is

    stable = np.array(table.get("stable", [True] * len(table[x])))
    x_values = np.array(table[x], float)
    if x == "max_delay":
        x_values[np.isnan(x_values)] = math.inf  # a case that has no bound
    y_values = np.where(stable | y_is_for_all_loads, table[y], np.nan)
    x_values = _without_endless_delays(x, x_values)
    y_values = _without_endless_delays(y, y_values)
    has_x = ~np.isnan(x_values)
    if not (has_x & np.isfinite(y_values)).any():
        cause = f"{y} is not known at any {x}" if stable.any() else "no point is stable"
        raise checks.BadValue("plot", f"would be empty: {cause}")

    # A line runs along x. If x is itself a result, it runs along the first number that varies.
    along = x if x in varied or x == load else x_choices[0]
    apart = [name for name in varied if name != along]
    if y_is_for_all_loads:
        apart = [name for name in apart if name != load]
    lines = _lines(table, along, apart)

    ax = ax or styles.new_axes()[0]
    points = _Points(
        x=_lay_out_x_axis(
            ax, x_values, are_whole=x in SIZES or all(type(cell) is int for cell in table[x])
        ),
        y=y_values,
        error=np.array(table.get(f"{y}_error", np.zeros(len(x_values)))),
        at_infinity=np.isinf(x_values),
        crossed=has_x & ~stable & np.isnan(y_values),
    )
    earlier_curves = sum(each.get_gid() == _CURVE for each in ax.lines)
    numbers: Sequence[int] = range(earlier_curves, earlier_curves + len(lines))
    if apart == ["name"] and not earlier_curves:
        numbers = styles.lines_of_methods(cases)
    _draw_lines(ax, lines, points, numbers)
    _annotate(ax, table, x, y, points)
    return ax


def _without_endless_delays(name: str, values: _Column) -> _Column:
    """A delay at the very edge of stability, as at a region's last load, would flatten the rest."""
    is_ordinary = values < _ENDLESS_DELAY
    if name != "primary_delay" or not is_ordinary.any():
        return values
    return np.where(is_ordinary | (values < 1e3 * values[is_ordinary].max()), values, np.nan)


def _holds_numbers(column: Sequence[object]) -> bool:
    return all(isinstance(cell, int | float) for cell in column)


def _with_most_values(table: _Table, names: Sequence[str]) -> str:
    """The first of these columns that has the most distinct values."""

    def distinct_values(name: str) -> int:
        return len({str(value) for value in table[name]})  # as text, so that NaN equals NaN

    return max(names, key=distinct_values)


def _lines(table: _Table, along: str, apart: Sequence[str]) -> list[_Line]:
    """The rows, grouped into one line for each combination of values in the columns `apart`.

    A line's rows are in order of the column `along`. The lines are in the order of the table.
    """
    rows_by_values = collections.defaultdict(list)
    for row in np.argsort(np.array(table[along], float), kind="stable"):
        values = tuple(_none_for_nan(table[name][row]) for name in apart)
        rows_by_values[values].append(row)
    lines = []
    for values, rows in rows_by_values.items():
        label = wording.settings_label(dict(zip(apart, values, strict=True)))
        lines.append(_Line(label, rows))
    return sorted(lines, key=lambda line: min(line.rows))


def _none_for_nan(value: object) -> object:
    """A cell as a key. NaN, which marks a setting that a case lacks, would equal no other."""
    return None if isinstance(value, float) and math.isnan(value) else value


def _lay_out_x_axis(ax: Axes, values: _Column, are_whole: bool) -> _Column:
    """Sets the ticks for these values, and returns where each goes on the axis.

    Infinity has a tick of its own at the right, beyond a dotted line.
    """
    locator = MaxNLocator("auto", steps=[1, 2, 5, 10], integer=are_whole, min_n_ticks=1)
    ax.xaxis.set_major_locator(locator)
    if not np.isinf(values).any():
        return values

    finite = values[np.isfinite(values)]
    has_finite = len(finite) > 0
    low = finite.min() if has_finite else 0
    high = finite.max() if has_finite else 0
    extent = high - low if high > low else 1
    place_of_infinity = high + 0.18 * extent
    ticks = []
    if has_finite:
        ticks = [tick for tick in locator.tick_values(low, high) if low <= tick <= high]
    tick_labels = [f"{tick:g}" for tick in ticks]
    ax.set_xticks([*ticks, place_of_infinity], [*tick_labels, r"$\infty$"])
    if has_finite:
        ax.axvline((high + place_of_infinity) / 2, color="0.5", linestyle=":", linewidth=0.6)
    return np.where(np.isinf(values), place_of_infinity, values)


def _draw_lines(ax: Axes, lines: Sequence[_Line], points: _Points, numbers: Sequence[int]) -> None:
    """Draws each line and its crosses, in the look of its number."""
    for index, (line, number) in enumerate(zip(lines, numbers, strict=True)):
        style = styles.line(number, marked=True)
        style["markevery"] = 0.1 if len(line.rows) > _MOST_MARKED else None
        own_points = points.at(line.rows)
        is_empty = not (np.isfinite(own_points.y).any() or own_points.crossed.any())
        _draw_curve(ax, own_points, "" if is_empty else line.label, style)
        _draw_crosses(ax, own_points, row=index % _ROWS_OF_CROSSES, colour=style["color"])


def _draw_curve(ax: Axes, points: _Points, label: str, style: styles.Options) -> None:
    """Joins the points, but for any at infinity, and adds bars of two standard errors."""
    x, y, error, at_infinity, _ = points
    ax.plot(x[~at_infinity], y[~at_infinity], label=label or None, gid=_CURVE, **style)
    if at_infinity.any():
        markers_only: styles.Options = style | {"linestyle": "none", "markevery": None}
        ax.plot(x[at_infinity], y[at_infinity], **markers_only)
    has_bar = np.isfinite(error) & (error > 0)
    if has_bar.any():
        ax.errorbar(x[has_bar], y[has_bar], 2 * error[has_bar], fmt="none", color=style["color"])


def _draw_crosses(ax: Axes, points: _Points, row: int, colour: str) -> None:
    """Marks a line's unstable points at the foot of the axes, in a row of their own."""
    places = points.x[points.crossed]
    if len(places) == 0:
        return
    heights = np.full(len(places), _BETWEEN_CROSSES * row)
    ax.plot(places, heights, "x", color=colour, transform=ax.get_xaxis_transform(), clip_on=False)


def _annotate(ax: Axes, table: _Table, x: str, y: str, points: _Points) -> None:
    """Adds the labels, the grid and the legend. Delays over three decades get a log scale."""
    if points.crossed.any():
        meaning = "unstable or over the bound" if "delay_met" in table else "unstable"
        ax.plot([], [], "kx", label=meaning)  # for the legend alone
    y_label = wording.axis_label(y)
    if f"{y}_error" in table:
        y_label += ", ±2 s.e."
    ax.set(xlabel=wording.axis_label(x), ylabel=y_label)
    drawn = points.y[np.isfinite(points.y)]
    if y.endswith("delay") and drawn.min() > 0 and drawn.max() > 1e3 * drawn.min():
        ax.set_yscale("log")
    ax.grid(alpha=0.25)
    styles.legend(ax)


def title(cases: Sequence[Case]) -> str:
    """Words for what all the cases share: parameters, a model, a bound on delay and a load."""
    worth_saying = (*parameters(cases[0].network), "model", "max_delay")
    settings = {name: value for name, value in shared(cases).items() if name in worth_saying}
    if settings.get("model") == models.DEFAULT:
        del settings["model"]
    loads = set(tidy(cases).get("lambda_p", ()))
    if len(loads) == 1:
        settings["lambda_p"] = loads.pop()
    return wording.settings_label(settings)
