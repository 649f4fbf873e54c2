"""What a gradient costs beside its value, and a gradient region beside the linear programs."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import ccrn_jax as ccrn
from measure import afresh, agree, fastest, table, timed
from parts.exact import linear_programs_seconds

BATCHES = {3: 1 << 14, 10: 1 << 11, 30: 1 << 7}


def run() -> None:
    rows = (
        [analysis.__name__, *(_cost(analysis, size, x) for size in BATCHES)]
        for analysis, x in ((ccrn.evaluate, 0.25), (ccrn.service_rates, 0.5))
    )
    table(["time of value and gradient / value", *(f"M=N={size}" for size in BATCHES)], rows)
    (first, later), _ = afresh(_region_seconds)
    programs = linear_programs_seconds(10, sample=10)
    table(
        ["50 loads at M=N=10", "s", "linear programs / this"],
        [
            ["Gradient, first call", first, programs / first],
            ["Gradient, later call", later, programs / later],
            ["linear programs", programs, ""],
        ],
    )


def _cost(analysis: Callable[..., Any], size: int, x: float) -> float:
    net = ccrn.Network(size, size)
    values = np.random.default_rng(0).uniform(0.1, 0.9, (2, BATCHES[size], *net.shape))

    def total(policy: ccrn.Policy) -> Any:
        return analysis(net, policy, x).mu_s.sum()

    with jax.enable_x64():
        policy = jax.device_put(ccrn.Policy(*values))
        value, both = jax.jit(total), jax.jit(jax.value_and_grad(total))
        agree(value(policy), both(policy)[0], 1e-9)
        seconds = fastest(
            {
                "value": lambda: jax.block_until_ready(value(policy)),
                "both": lambda: jax.block_until_ready(both(policy)),
            }
        )
    return seconds["both"] / seconds["value"]


def _region_seconds() -> list[float]:
    method = ccrn.Gradient()
    runs = [timed(ccrn.region, ccrn.Network(10, 10), method=method) for _ in range(2)]
    agree(runs[0][0].gap, 0, 1e-6)
    return [seconds for _, seconds in runs]
