"""A picture of one policy, and of where it keeps the battery and the relay."""

import math
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from ccrn_jax.analysis import models
from ccrn_jax.report import styles, sweep_plots
from ccrn_jax.search.results import Optimum

_NEVER = 1e-100  # a state with less mass has it only from the kernel's restart
_DECADES = 5
_FIXED: Any = {"facecolor": "0.8", "edgecolor": "0.45", "hatch": "////", "linewidth": 0}
_UNVISITED: Any = {"facecolor": "0.9", "edgecolor": "0.45", "hatch": "..", "linewidth": 0}


def policy_figure(best: Optimum, title: str | None = None) -> Any:
    """a, b and the distribution under its model, for one load."""
    net, (room, backlog) = best.network, best.network._free_entries()
    panels = {
        "$a$: chance to admit a primary packet": (best.policy.a, room),
        "$b$: chance to send an own packet": (best.policy.b, backlog),
    }
    visited = np.ones(net.shape, bool)
    if best.stable:
        pi = models.for_evaluation(net, best.model).distribution(
            net, best.policy, best.lambda_p, best.rho
        )
        panels["share of slots in each state"], visited = (pi, visited), pi > _NEVER

    axes = styles.new_axes(len(panels))
    figure: Any = axes[0].figure
    for k, (ax, (name, (values, free))) in enumerate(zip(axes, panels.items(), strict=True)):
        top = values.max()
        scale: Any = (
            {"norm": LogNorm(top * 0.1**_DECADES, top)} if k == 2 else {"vmin": 0, "vmax": 1}
        )
        shown = np.ma.masked_array(values, ~(free & visited))
        image = ax.imshow(
            shown, "Blues", origin="lower", aspect="auto", interpolation="none", **scale
        )
        figure.colorbar(image, extend="min" if k == 2 else "neither")
        ax.patch.set(**_UNVISITED)
        for column in np.flatnonzero(~free[0]):
            ax.axvspan(column - 0.5, column + 0.5, **_FIXED)
        ax.set(xlabel="packets in the relay, $j$", ylabel="quanta in the battery, $i$")
        ax.set_title(name, fontsize="medium")
        for axis, size in ((ax.xaxis, net.N), (ax.yaxis, net.M)):
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
            if size == math.inf:
                axis.set_ticks([0], ["any"])
    keys = [Patch(label="fixed: no choice", **_FIXED)] * (not room.all())
    keys += [Patch(label="never visited", **_UNVISITED)] * (not visited.all())
    if keys:
        figure.legend(handles=keys, loc="outside lower center", ncols=2, frameon=False)
    outcome = rf"$\mu_s = {best.mu_s:.6f}$" if best.stable else "no stable policy"
    styles.set_title(figure, title, f"{sweep_plots.title(best._cases())}:  {outcome}")
    return figure
