"""Any result against any parameter."""

import collections
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ccrn_jax import checks
from ccrn_jax.analysis import models
from ccrn_jax.analysis.cases import Case, shared, telling_apart, tidy
from ccrn_jax.formats.saved import as_cases
from ccrn_jax.model.parameters import FIELDS, SIZES
from ccrn_jax.report import styles

_MOST_MARKED = 25  # points of a line


def plot_sweep(
    swept: Any, x: str | None = None, y: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draws one column of a sweep, or of any other result, against another. Returns the axes.

    There is a line for each value of whatever else varies. An unstable point leaves a gap in its
    line and a cross on the axis, and `inf` stands apart at the right.

    Args:
        x: by default, the parameter or the load that has the most values.
        y: by default `mu_s`.
    """
    return draw(as_cases(swept)[1], x, y, ax)


def draw(cases: Sequence[Case], x: str | None, y: str | None, ax: Axes | None = None) -> Axes:
    table, load = tidy(cases), next(iter(cases[0].columns))
    numeric = [name for name, column in table.items() if isinstance(column[0], int | float)]
    varied = [*telling_apart(cases), *[load] * any(case.loads > 1 for case in cases)]
    choices = [name for name in varied if name in numeric] or [load]
    x = x or max(choices, key=lambda name: len(set(map(str, table[name]))))
    y = y or ("mu_s" if "mu_s" in table else "primary_queue")
    for argument, name in (("x", x), ("y", y)):
        checks.one_of(argument, name, numeric)

    stable = np.array(table.get("stable", [True] * len(table[x])))
    xs, ys = np.array(table[x], float), np.where(stable | (y in cases[0].summary), table[y], np.nan)
    if x == "max_delay":  # a model that goes without one
        xs[np.isnan(xs)] = math.inf
    if not (np.isfinite(ys) & ~np.isnan(xs)).any():
        cause = "no point is stable" if not stable.any() else f"{y} is not known at any {x}"
        raise checks.BadValue("plot", f"would be empty: {cause}")

    # A result on x makes a curve along the first thing that varies.
    along = x if x in varied or x == load else choices[0]
    apart = [
        name for name in varied if name != along and (name != load or y not in cases[0].summary)
    ]
    lines = collections.defaultdict(list)
    for row in np.argsort(np.array(table[along], float), kind="stable"):
        lines[
            tuple(None if table[k][row] != table[k][row] else table[k][row] for k in apart)
        ].append(row)

    ax = ax or styles.new_axes()[0]
    places, errors = _placed(ax, x, xs), np.array(table.get(f"{y}_error", np.zeros(len(xs))))
    failed, drawn = (
        ~stable & np.isnan(ys) & ~np.isnan(xs),
        sum(x.get_gid() == "curve" for x in ax.lines),
    )
    for k, (key, rows) in enumerate(sorted(lines.items(), key=lambda line: min(line[1]))):
        style = styles.line(drawn + k, marked=True) | {
            "markevery": 0.1 if rows[_MOST_MARKED:] else None
        }
        label = styles.written(dict(zip(apart, key, strict=True)))
        _curve(ax, label, style, *(each[rows] for each in (places, np.isinf(xs), ys, errors)))
        if len(crossed := places[rows][failed[rows]]):  # a row of crosses for each line
            heights, axis = np.full(len(crossed), 0.03 * (k % 8)), ax.get_xaxis_transform()
            ax.plot(crossed, heights, "x", color=style["color"], transform=axis, clip_on=False)
    if failed.any():
        ax.plot([], [], "kx", label="unstable" + " or over the bound" * ("delay_met" in table))
    ax.set(xlabel=styles.words(x), ylabel=styles.words(y) + ", ±2 s.e." * (f"{y}_error" in table))
    if np.nanmax(ys[np.isfinite(ys)]) > 1e3 * np.nanmin(ys) > 0 and y.endswith("delay"):
        ax.set_yscale("log")
    ax.grid(alpha=0.25)
    styles.legend(ax)
    return ax


def _curve(ax: Axes, label: str, style: Any, x: Any, far: Any, y: Any, errors: Any) -> None:
    ax.plot(x[~far], y[~far], label=label or None, gid="curve", **style)
    if far.any():
        ax.plot(x[far], y[far], **style | {"linestyle": "none", "markevery": None})
    if (known := np.isfinite(errors) & (errors > 0)).any():
        ax.errorbar(x[known], y[known], 2 * errors[known], fmt="none", color=style["color"])


def title(cases: Sequence[Case]) -> str:
    """What they all share."""
    asked = {k: x for k, x in shared(cases).items() if k in (*FIELDS, "model", "max_delay")}
    if asked.get("model") == models.DEFAULT:
        del asked["model"]
    loads = set(tidy(cases).get("lambda_p", ()))
    return styles.written(asked | {"lambda_p": loads.pop() if len(loads) == 1 else None})


def _placed(ax: Axes, name: str, values: np.ndarray) -> np.ndarray:
    """Where they go on the axis. Infinity has a tick of its own, beyond a dotted line."""
    ticks = MaxNLocator("auto", steps=[1, 2, 5, 10], integer=name in SIZES, min_n_ticks=1)
    ax.xaxis.set_major_locator(ticks)
    if not np.isinf(values).any():
        return values
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0, 0)
    far = high + 0.18 * (high - low or 1)
    shown = [tick for tick in ticks.tick_values(low, high) if low <= tick <= high and len(finite)]
    ax.set_xticks([*shown, far], [*(f"{tick:g}" for tick in shown), r"$\infty$"])
    if len(finite):
        ax.axvline((high + far) / 2, color="0.5", linestyle=":", linewidth=0.6)
    return np.where(np.isinf(values), far, values)
