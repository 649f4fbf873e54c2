"""`Branch` on two levels, each in a new process, and how far `Gradient` falls from its answer."""

import numpy as np

import ccrn_jax as ccrn
from measure import afresh, table, timed

CASES = (
    ("coupled", 5, np.linspace(0, 0.3 * (1 - 2e-9), 20)),
    ("coupled", 7, [0.1, 0.2]),
    ("coupled", 10, [0.2]),
    ("coupled", 10, [0.1]),
    ("decoupled", 30, [0.2]),
)


def run() -> None:
    header = "model", "M=N", "loads", "policies", "bound - μs", "s", "peak MB", "μs - Gradient's"
    table(header, (_row(*case) for case in CASES))


def _row(model: str, size: int, loads: np.ndarray) -> list:
    net = ccrn.Network(size, size)
    (best, seconds), peak = afresh(timed, ccrn.optimize, net, loads, ccrn.Branch(2, 300), model)
    short = np.max(best.mu_s - ccrn.optimize(net, loads, ccrn.Gradient(), model).mu_s)
    named = len(loads) if len(loads) > 2 else " and ".join(map(str, loads))
    left = "proved" if best.complete else f"{np.max(best.bound - best.mu_s):.1e}"
    return [model, size, named, f"2^{2 * (size + 1) * size}", left, seconds, peak, f"{short:.0e}"]
