"""A picture of one policy, and of where it keeps the battery and the relay.

Each panel is a map of the states (i, j): i quanta in the battery, upwards, and j packets in the
relay, to the right. A colour shows a probability. A hatch shows a state in which the policy has no
choice, and dots show one that is never visited.
"""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ccrn_jax.analysis import models
from ccrn_jax.model.network import Network
from ccrn_jax.report import styles, sweep_plots
from ccrn_jax.search.results import Optimum

_ByState: TypeAlias = Float[np.ndarray, "battery relay"]
_States: TypeAlias = Bool[np.ndarray, "battery relay"]

_NEVER = 1e-100  # a state with less mass has it only from the kernel's restart
_DECADES = 5  # that the colours of the distribution cover
_FIXED: styles.Options = {"facecolor": "0.8", "edgecolor": "0.45", "hatch": "////", "linewidth": 0}
_UNVISITED: styles.Options = {
    "facecolor": "0.9",
    "edgecolor": "0.45",
    "hatch": "..",
    "linewidth": 0,
}


def policy_figure(best: Optimum, title: str | None = None) -> Figure:
    """A figure of the optimum at one load: a, b and, if it is stable, its model's distribution.

    The default title gives what was asked, and μs.
    """
    net = best.network
    if best.stable:
        model = models.for_evaluation(best.network, best.model)
        distribution = np.asarray(model.distribution(net, best.policy, best.lambda_p, best.rho))
        visited = distribution > _NEVER
        a_ax, b_ax, distribution_ax = styles.new_axes(3)
        outcome = rf"$\mu_s = {best.mu_s:.6f}$"
    else:
        visited = np.ones(net.shape, bool)
        a_ax, b_ax = styles.new_axes(2)
        outcome = "no stable policy"

    a_is_free, b_is_free = net._free_entries()
    _draw_choice(a_ax, np.asarray(best.policy.a), a_is_free, visited)
    _label_panel(a_ax, net, "$a$: chance to admit a primary packet")
    _draw_choice(b_ax, np.asarray(best.policy.b), b_is_free, visited)
    _label_panel(b_ax, net, "$b$: chance to send an own packet")
    if best.stable:
        _draw_distribution(distribution_ax, distribution, visited)
        _label_panel(distribution_ax, net, "share of slots in each state")

    figure = styles.figure_of(a_ax)
    keys = []
    if not a_is_free.all():
        keys.append(Patch(label="fixed: no choice", **_FIXED))
    if not visited.all():
        keys.append(Patch(label="never visited", **_UNVISITED))
    if keys:
        figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)
    asked = sweep_plots.title(best._cases())
    styles.set_title(figure, title, automatic=f"{asked}:  {outcome}")
    return figure


def _draw_choice(ax: Axes, chances: _ByState, free: _States, visited: _States) -> None:
    """Draws a or b on a scale from 0 to 1, and hatches the relay lengths at which it is fixed."""
    _draw_map(ax, chances, shown=free & visited, scale=Normalize(0, 1), extend="neither")
    for relay_length in np.flatnonzero(~free[0]):  # what is fixed is so at every battery level
        ax.axvspan(relay_length - 0.5, relay_length + 0.5, **_FIXED)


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


def _label_panel(ax: Axes, net: Network, title: str) -> None:
    """Names the panel and its axes. An unbounded queue has one row or column, marked "any"."""
    ax.set(xlabel="packets in the relay, $j$", ylabel="quanta in the battery, $i$")
    ax.set_title(title, fontsize="medium")
    for axis, capacity in ((ax.xaxis, net.N), (ax.yaxis, net.M)):
        axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if capacity == math.inf:
            axis.set_ticks([0], ["any"])
