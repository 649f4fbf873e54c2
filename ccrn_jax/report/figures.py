"""The paper's ten result figures, each with the numbers behind it."""

import concurrent.futures
import dataclasses
from collections.abc import Iterator
from math import inf
from pathlib import Path

from ccrn_jax.formats import export
from ccrn_jax.model.network import Network
from ccrn_jax.report import plots, styles
from ccrn_jax.search.api import region
from ccrn_jax.search.grid import Grid
from ccrn_jax.search.linear_program import LinearProgram
from ccrn_jax.search.method import Method
from ccrn_jax.search.results import Region
from ccrn_kernels.native import cores


@dataclasses.dataclass(frozen=True)
class _Curve:
    label: str
    net: Network
    method: Method | None = None
    points: int = 50


def _sized(
    M: float, N: float, method: Method | None = None, how: str = "", points: int = 50
) -> _Curve:
    label = f"$M = {M}$, $N = {N}${how}".replace("inf", r"\infty")
    return _Curve(label, Network(M, N), method, points)


def _harvests(M: float, N: float, *rates: float) -> list[_Curve]:
    return [_Curve(rf"$\delta = {delta}$", Network(M, N, delta=delta)) for delta in rates]


def _unlimited_energy(N: float) -> _Curve:
    return _Curve(
        f"unlimited energy, $N = {N}$".replace("inf", r"\infty"), Network(inf, N, delta=1)
    )


_RATES = (0.1, 0.3, 0.5, 0.7, 0.9)
# By the paper's label: a title and the curves.
_FIGURES = {
    3: (
        "Full and identical grid searches",
        [
            _sized(M, N, grid, f", {grid.family}", points)
            for M, N, levels in ((1, 1, 11), (3, 1, 4), (1, 2, 4))
            for grid, points in ((Grid(101, "identical"), 50), (Grid(levels), 15))
        ],
    ),
    4: ("Harvesting rate, $M = N = 3$", _harvests(3, 3, *_RATES, 1)),
    8: ("Dominant system 1: battery size", [_sized(M, inf) for M in (1, 3, 10, 100, inf)]),
    9: ("Dominant system 1: harvesting rate, $M = 10$", _harvests(10, inf, *_RATES)),
    11: ("Dominant system 2: relay size", [_sized(inf, N) for N in (1, 3, 10, 30, inf)]),
    12: ("Dominant system 2: harvesting rate, $N = 10$", _harvests(inf, 10, *_RATES)),
    13: (
        "Dominant system 2, with and without the energy limit",
        [
            _sized(inf, 10),
            _sized(inf, 10, LinearProgram(energy_limited=True), ", energy-limited", points=30),
        ],
    ),
    14: ("Relay size with one quantum of battery", [_sized(1, N) for N in (1, 2, 3, 10, 30, inf)]),
    15: (
        "Battery size with one place in the relay",
        [*(_sized(M, 1) for M in (0, 1, 2, 3, 10, 30, inf)), _unlimited_energy(1)],
    ),
    17: (
        "All the systems",
        [
            *(_sized(M, N) for M, N in ((3, 3), (3, inf), (inf, 3), (inf, inf))),
            _unlimited_energy(inf),
        ],
    ),
}


def paths(folder: Path, suffix: str) -> list[tuple[Path, Path]]:
    """Each figure's picture and table."""
    return [(folder / f"fig{label}{suffix}", folder / f"fig{label}.csv") for label in _FIGURES]


def write(folder: Path, suffix: str) -> Iterator[tuple[Path, str]]:
    """Computes and saves the figures one by one, and yields each picture's path and its title."""
    for (title, curves), (picture, table) in zip(
        _FIGURES.values(), paths(folder, suffix), strict=True
    ):
        with concurrent.futures.ThreadPoolExecutor(cores()) as pool:  # grids compile side by side
            regions = list(pool.map(_solve, curves))
        if not all(each.complete for each in regions):
            raise ArithmeticError(f"a search for {picture.name} did not converge")
        ax = plots.plot_regions(regions, labels=[curve.label for curve in curves])
        for k, curve in enumerate(curves):
            if getattr(curve.method, "family", None) == "full":  # as rings on the line before
                ax.lines[k].set(
                    ls="none",
                    marker="o",
                    markevery=None,
                    mfc="none",
                    color=ax.lines[k - 1].get_color(),
                )
        styles.legend(ax)
        ax.set_title(title, fontsize="medium")
        export.write(table, "region", [each._cases()[0] for each in regions])
        styles.save(ax.figure, picture)
        yield picture, title.replace("$", "")


def _solve(curve: _Curve) -> Region:
    return region(curve.net, method=curve.method, points=curve.points)
