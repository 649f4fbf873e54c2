"""Time and memory of `service_rates` against M, N and the batch. Draws scaling.png."""

import functools
from pathlib import Path

import numpy as np

import ccrn_jax as ccrn
from ccrn_jax.model.state_order import band_width
from ccrn_jax.model.tabulated import states
from measure import afresh, fastest, peak_memory, table

# For each panel: what grows, then M, N and the batch.
PANELS = {
    "M = N, batch 32": [(n, (n, n, 32)) for n in (10, 20, 30, 60, 100, 200, 300)],
    "M, with N = 3, batch 256": [(n, (n, 3, 256)) for n in (100, 1000, 10_000, 100_000)],
    "N, with M = 3, batch 256": [(n, (3, n, 256)) for n in (100, 1000, 10_000, 100_000)],
    "batch, with M = N = 3": [(n, (3, 3, n)) for n in (10**4, 10**5, 10**6, 10**7)],
}


def run() -> None:
    from matplotlib.figure import Figure

    from ccrn_jax.report import styles

    figure, rows = Figure((4.2 * len(PANELS), 6.4), layout="constrained"), []
    for (name, points), (top, bottom) in zip(
        PANELS.items(), figure.subplots(2, len(PANELS)).T, strict=True
    ):
        x, cases = zip(*points, strict=True)
        seconds, memory, policies = np.transpose([afresh(_measure, *case)[0] for case in cases])
        work = np.array(
            [
                n * states(ccrn.Network(M, N)) * band_width(ccrn.Network(M, N)) ** 2
                for M, N, n in cases
            ]
        )
        top.loglog(x, seconds, "o-", label="measured")
        top.loglog(x, work * seconds[-1] / work[-1], "k:", label="∝ batch × states × width²")
        bottom.loglog(x, np.maximum(memory, 1), "o-", label="used by the call (floor 1 MB)")
        bottom.loglog(x, policies, "k:", label="the policies passed in")
        top.tick_params(which="minor", labelbottom=False)
        bottom.tick_params(which="minor", labelbottom=False)
        top.set(ylabel="seconds")
        bottom.set(xlabel=name, ylabel="MB")
        rows += [
            [*case, s, 1e9 * s / w, m]
            for case, s, w, m in zip(cases, seconds, work, memory, strict=True)
        ]
    for ax in (figure.axes[0], figure.axes[len(PANELS)]):
        ax.legend()
    styles.save(figure, Path("scaling.png"))
    table(["M", "N", "batch", "s", "ns / (batch × states × width²)", "MB used by the call"], rows)


def _measure(M: int, N: int, batch: int) -> tuple[float, float, float]:
    net, rng = ccrn.Network(M, N), np.random.default_rng(0)
    ccrn.service_rates(ccrn.Network(1, 1), ccrn.Policy(1, 0), 0.5)
    values = rng.random((2, batch, *net.shape))
    call = functools.partial(ccrn.service_rates, net, ccrn.Policy(*values), 0.45)
    before = peak_memory()
    return fastest({"call": call}, 3)["call"], peak_memory() - before, values.nbytes / 1e6
