"""A 50-point region by `Exact`, beside the linear programs on a sample of its loads."""

import functools
import math

import ccrn_jax as ccrn
from measure import afresh, agree, table, timed

SIZES = ((3, 3), (30, 30), (100, 100), (10_000, 3), (math.inf, 30))


def run() -> None:
    runs = {size: afresh(_region_seconds, *size) for size in SIZES}
    rows = ([f"M={M:,}, N={N}", *runs[M, N][0], runs[M, N][1]] for M, N in SIZES)
    table(["Exact, 50 loads", "first call, s", "later call, s", "peak MB"], rows)
    programs = linear_programs_seconds(30, sample=2)
    first, later = runs[30, 30][0]
    header = ["linear programs at M=N=30, s", "/ Exact's first call", "/ a later call"]
    table(header, [[programs, programs / first, programs / later]])


@functools.cache
def linear_programs_seconds(size: int, sample: int) -> float:
    """For 50 loads: the search for the feasible range once, and 50 times a sampled load's work."""
    net, method = ccrn.Network(size, size), ccrn.LinearProgram()
    loads = ccrn.region(net).lambda_p[25 // sample :: 50 // sample]
    _, shared = timed(ccrn.optimize, net, 1.0, method)
    best, seconds = timed(ccrn.optimize, net, loads, method)
    agree(best.gap, 0, 1e-6)
    return shared + seconds * 50 / len(loads)


def _region_seconds(M: float, N: float) -> list[float]:
    """The later call is on another network, so that nothing is remembered."""
    runs = [timed(ccrn.region, ccrn.Network(M, N, delta=delta)) for delta in (0.5, 0.500001)]
    agree([region.complete for region, _ in runs], True, 0)
    return [seconds for _, seconds in runs]
