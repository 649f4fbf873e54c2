"""`compare` on 20 loads, from the smallest network to one with 1,860 free probabilities."""

from collections.abc import Iterator

import ccrn_jax as ccrn
from measure import table


def run() -> None:
    table(["M=N", "method", "policies", "largest gap", "s", "compiling, s"], _rows())


def _rows() -> Iterator[list]:
    for size in (1, 2, 3, 10, 30):
        for name, part in ccrn.compare(ccrn.Network(size, size)).items():
            region = part.region
            name += (
                f", {region.method.levels} levels" if isinstance(region.method, ccrn.Grid) else ""
            )
            name += "" if region.complete else " (not converged)"
            gap = f"{region.gap.max():.0e}" if region.gap.max() > 0 else "0"
            yield [size, name, region.evaluated, gap, part.seconds, round(part.compile_seconds, 1)]
