"""A region by `Gradient`, beside the linear programs."""

import ccrn_jax as ccrn
from measure import afresh, agree, table, timed
from parts.exact import linear_programs_seconds


def run() -> None:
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


def _region_seconds() -> list[float]:
    method = ccrn.Gradient()
    runs = [timed(ccrn.region, ccrn.Network(10, 10), method=method) for _ in range(2)]
    agree(runs[0][0].gap, 0, 1e-6)
    return [seconds for _, seconds in runs]
