"""A picture of one policy, and of where it keeps the battery and the relay.

Each panel is a map of the states (i, j): i quanta in the battery, upwards, and j packets in the
relay, to the right. A colour shows a probability. A hatch shows a state in which the policy has no
choice, and dots show one that is never visited.

For a user's system the last thing that is seen goes to the right, and all the others go upwards.
"""

from __future__ import annotations

import dataclasses
import math
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ccrn_jax import checks
from ccrn_jax.analysis import models
from ccrn_jax.model.given import checked_system
from ccrn_jax.model.network import Network
from ccrn_jax.model.tabulated import Tabulated
from ccrn_jax.report import notebooks, styles, sweep_plots, wording
from ccrn_jax.search.results import Optimum
from ccrn_kernels.execution.arrays import EitherArray

_ByState: TypeAlias = Float[np.ndarray, "battery relay"]
_States: TypeAlias = Bool[np.ndarray, "battery relay"]

_TITLES = "$a$: chance to admit a primary packet", "$b$: chance to send an own packet"
_TITLES_OF_A_SYSTEM = "$a$: chance of a yes in a busy slot", "$b$: chance of a yes in an idle slot"
_MOST_TICKS = 16
_NEVER = 1e-100  # a state with less mass has it only from the kernel's restart
_DECADES = 5  # that the colours of the distribution cover
_FIXED: styles.Options = {"facecolor": "0.8", "edgecolor": "0.45", "hatch": "////", "linewidth": 0}
_UNVISITED: styles.Options = {
    "facecolor": "0.9",
    "edgecolor": "0.45",
    "hatch": "..",
    "linewidth": 0,
}


def plot_policy(best: Optimum, title: str | None = None) -> Figure:
    """Draws the best policy at one load: a, b and, if it is stable, where it spends its slots.

    Args:
        best: what `optimize` returned for one load.
        title: by default, what was asked, and μs.

    Returns:
        A new figure that pyplot does not track: save it with `savefig`. A notebook shows it.

    Raises:
        ValueError: if `best` is no `Optimum`, or has several loads.

    Example:
        >>> import ccrn_jax as ccrn
        >>> figure = ccrn.plot_policy(ccrn.optimize(ccrn.Network(M=3, N=3), 0.25))
        >>> figure.axes[2].get_title()
        'share of slots in each state'
    """
    checks.instance("best", best, Optimum)
    asked = sweep_plots.title(best._cases())
    best = _at_its_one_load(best)
    net = checked_system(best.network)
    a_title, b_title = _TITLES if isinstance(net, Network) else _TITLES_OF_A_SYSTEM
    if best.stable:
        model = models.for_evaluation(best.network, best.model)
        distribution = _as_matrix(model.distribution(net, best.policy, best.lambda_p, best.rho))
        visited = distribution > _NEVER
        a_ax, b_ax, distribution_ax = styles.new_axes(3)
        outcome = rf"$\mu_s = {best.mu_s:.6f}$"
    else:
        visited = _as_matrix(np.ones(net.shape, bool))
        a_ax, b_ax = styles.new_axes(2)
        outcome = "no stable policy"

    a_is_free, b_is_free = map(_as_matrix, net._free_entries())
    _draw_choice(a_ax, _as_matrix(best.policy.a), a_is_free, visited)
    _label_panel(a_ax, net, a_title)
    _draw_choice(b_ax, _as_matrix(best.policy.b), b_is_free, visited)
    _label_panel(b_ax, net, b_title)
    if best.stable:
        _draw_distribution(distribution_ax, distribution, visited)
        _label_panel(distribution_ax, net, "share of slots in each state")

    figure = styles.figure_of(a_ax)
    keys = []
    if not (a_is_free.all() and b_is_free.all()):
        keys.append(Patch(label="fixed: no choice", **_FIXED))
    if not visited.all():
        keys.append(Patch(label="never visited", **_UNVISITED))
    if keys:
        figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)
    styles.set_title(figure, title, automatic=f"{asked}:  {outcome}")
    notebooks.show_after_cell(figure)
    return figure


def _at_its_one_load(best: Optimum) -> Optimum:
    """The fields that are drawn, with no axis of loads."""
    if np.size(best.lambda_p) != 1:
        problem = f"must be the optimum at one load; got {np.size(best.lambda_p):,} loads"
        raise checks.BadValue("best", problem)
    first = (0,) * np.ndim(best.lambda_p)
    drawn = {name: getattr(best, name) for name in ("lambda_p", "stable", "rho", "mu_s", "policy")}
    return dataclasses.replace(best, **jax.tree.map(lambda x: np.asarray(x)[first], drawn))


def _as_matrix(values: ArrayLike | EitherArray) -> np.ndarray:
    """Values of a policy's shape, with a column for each place on their last axis."""
    array = np.atleast_1d(values)
    return array.reshape(-1, array.shape[-1])


def _draw_choice(ax: Axes, chances: _ByState, free: _States, visited: _States) -> None:
    """Draws a or b on a scale from 0 to 1, and hatches the entries at which it is fixed."""
    _draw_map(ax, chances, shown=free & visited, scale=Normalize(0, 1), extend="neither")
    for column, is_free in enumerate(free.T):
        runs = np.flatnonzero(np.diff(~is_free, prepend=False, append=False)).reshape(-1, 2)
        for first, end in runs:
            ax.add_patch(Rectangle((column - 0.5, first - 0.5), 1, end - first, **_FIXED))


def _draw_distribution(ax: Axes, distribution: _ByState, visited: _States) -> None:
    """Draws it on a logarithmic scale, down from its largest entry."""
    largest = distribution.max()
    scale = LogNorm(largest * 0.1**_DECADES, largest)
    _draw_map(ax, distribution, shown=visited, scale=scale, extend="min")


def _draw_map(ax: Axes, values: _ByState, shown: _States, scale: Normalize, extend: str) -> None:
    """Colours the `shown` states on a dotted ground. `extend` is the colour bar's open end."""
    image = ax.imshow(
        np.ma.masked_array(values, mask=~shown),
        cmap="Blues",
        norm=scale,
        origin="lower",
        aspect="auto",
        interpolation="none",
    )
    ax.figure.colorbar(image, extend=extend)
    ax.patch.set(**_UNVISITED)


def _label_panel(ax: Axes, net: Tabulated, title: str) -> None:
    """Names the panel and its axes. An unbounded queue has one row or column, marked "any"."""
    ax.set_title(title, fontsize="medium")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if not isinstance(net, Network):
        _label_axes_of_system(ax, net)
        return
    ax.set(xlabel="packets in the relay, $j$", ylabel="quanta in the battery, $i$")
    for axis, capacity in ((ax.xaxis, net.N), (ax.yaxis, net.M)):
        if capacity == math.inf:
            axis.set_ticks([0], ["any"])


def _label_axes_of_system(ax: Axes, system: Tabulated) -> None:
    """Each row is marked with its values of all but the last thing that is seen."""
    names = [wording.as_text(name) for name in system._axes]
    ax.set(xlabel="".join(names[-1:]), ylabel=", ".join(names[:-1]))
    if len(names) != 2:
        rows = list(np.ndindex(system.shape[:-1]))
        ticks = range(0, len(rows), math.ceil(len(rows) / _MOST_TICKS))
        ax.set_yticks(ticks, [", ".join(map(str, rows[tick])) for tick in ticks])
