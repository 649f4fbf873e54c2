"""The paper's ten result figures, each with the numbers behind it.

Each figure is a set of stable throughput regions. M is the battery's capacity, N the relay's and δ
the harvesting rate, and all other parameters have their defaults. The paper's dominant system 1 has
N = inf, and its dominant system 2 has M = inf.
"""

import concurrent.futures
import dataclasses
from collections.abc import Iterator, Sequence
from math import inf
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from ccrn_jax.formats import export
from ccrn_jax.model.network import Network
from ccrn_jax.report import plots, styles
from ccrn_jax.search.api import region
from ccrn_jax.search.grid import Grid
from ccrn_jax.search.linear_program import LinearProgram
from ccrn_jax.search.method import Method
from ccrn_jax.search.results import Region
from ccrn_kernels.execution.cores import cores
from ccrn_kernels.execution.threads import with_current_device

_POINTS = 50  # the loads on a curve, unless its method is slow


@dataclasses.dataclass(frozen=True)
class _Curve:
    """One region of a figure: how to compute it, and how to show it."""

    label: str
    net: Network
    method: Method | None = None  # None for the exact optimum
    points: int = _POINTS
    as_rings: bool = False  # drawn as rings on the curve before it, to compare the two


class _PaperFigure(NamedTuple):
    title: str
    curves: list[_Curve]


def _capacity(size: float) -> str:
    """M or N in TeX."""
    return r"\infty" if size == inf else str(size)


def _capacities(M: float, N: float) -> str:
    """A label that gives both."""
    return f"$M = {_capacity(M)}$, $N = {_capacity(N)}$"


def _exact(M: float, N: float) -> _Curve:
    """The exact region at these capacities."""
    return _Curve(_capacities(M, N), Network(M, N))


def _both_grids(M: int, N: int, full_levels: int) -> list[_Curve]:
    """A fine grid of policies that are the same in every state, and a coarse grid of them all."""
    label = _capacities(M, N)
    net = Network(M, N)
    return [
        _Curve(f"{label}, identical", net, Grid(101, "identical")),
        _Curve(f"{label}, full", net, Grid(full_levels), points=15, as_rings=True),
    ]


def _energy_limited(M: float, N: float) -> _Curve:
    """The linear program's region under μp ≥ λp / (1 - δ), so that the battery empties."""
    label = f"{_capacities(M, N)}, energy-limited"
    return _Curve(label, Network(M, N), LinearProgram(energy_limited=True), points=30)


def _by_harvesting_rate(M: float, N: float, rates: Sequence[float]) -> list[_Curve]:
    """The exact region at each δ."""
    return [_Curve(rf"$\delta = {delta}$", Network(M, N, delta=delta)) for delta in rates]


def _unlimited_energy(N: float) -> _Curve:
    """The exact region of a secondary user that never lacks a quantum."""
    return _Curve(f"unlimited energy, $N = {_capacity(N)}$", Network(inf, N, delta=1))


_RATES = (0.1, 0.3, 0.5, 0.7, 0.9)
# The key is the number in the paper's \label{fig:...}.
_FIGURES = {
    3: _PaperFigure(
        "Full and identical grid searches",
        [
            *_both_grids(M=1, N=1, full_levels=11),
            *_both_grids(M=3, N=1, full_levels=4),
            *_both_grids(M=1, N=2, full_levels=4),
        ],
    ),
    4: _PaperFigure(
        "Harvesting rate, $M = N = 3$",
        _by_harvesting_rate(M=3, N=3, rates=(*_RATES, 1)),
    ),
    8: _PaperFigure(
        "Dominant system 1: battery size",
        [_exact(M, N=inf) for M in (1, 3, 10, 100, inf)],
    ),
    9: _PaperFigure(
        "Dominant system 1: harvesting rate, $M = 10$",
        _by_harvesting_rate(M=10, N=inf, rates=_RATES),
    ),
    11: _PaperFigure(
        "Dominant system 2: relay size",
        [_exact(M=inf, N=N) for N in (1, 3, 10, 30, inf)],
    ),
    12: _PaperFigure(
        "Dominant system 2: harvesting rate, $N = 10$",
        _by_harvesting_rate(M=inf, N=10, rates=_RATES),
    ),
    13: _PaperFigure(
        "Dominant system 2, with and without the energy limit",
        [_exact(M=inf, N=10), _energy_limited(M=inf, N=10)],
    ),
    14: _PaperFigure(
        "Relay size with one quantum of battery",
        [_exact(M=1, N=N) for N in (1, 2, 3, 10, 30, inf)],
    ),
    15: _PaperFigure(
        "Battery size with one place in the relay",
        [*(_exact(M, N=1) for M in (0, 1, 2, 3, 10, 30, inf)), _unlimited_energy(N=1)],
    ),
    17: _PaperFigure(
        "All the systems",
        [
            _exact(M=3, N=3),
            _exact(M=3, N=inf),
            _exact(M=inf, N=3),
            _exact(M=inf, N=inf),
            _unlimited_energy(N=inf),
        ],
    ),
}


def paths(folder: Path, suffix: str) -> list[tuple[Path, Path]]:
    """For each figure, the files that `write` makes: its picture and its CSV table."""
    return [(folder / f"fig{number}{suffix}", folder / f"fig{number}.csv") for number in _FIGURES]


def write(folder: Path, suffix: str) -> Iterator[tuple[Path, str]]:
    """Computes and saves the figures one by one, and yields each picture's path and its title.

    Raises:
        ArithmeticError: if a search does not converge. That figure is then not saved.
    """
    for figure, (picture, table) in zip(_FIGURES.values(), paths(folder, suffix), strict=True):
        with concurrent.futures.ThreadPoolExecutor(cores()) as pool:  # grids compile side by side
            regions = list(pool.map(with_current_device(_solve), figure.curves))
        if not all(each.complete for each in regions):
            raise ArithmeticError(f"a search for {picture.name} did not converge")
        drawing = _draw(figure, regions)
        export.write(table, "region", [each._cases()[0] for each in regions])
        styles.save(drawing, picture)
        yield picture, figure.title.replace("$", "")


def _solve(curve: _Curve) -> Region:
    return region(curve.net, method=curve.method, points=curve.points)


def _draw(figure: _PaperFigure, regions: Sequence[Region]) -> Figure:
    """The picture of a figure, given the region of each of its curves."""
    ax = plots.plot_regions(regions, labels=[curve.label for curve in figure.curves])
    for index, curve in enumerate(figure.curves):
        if curve.as_rings:
            ax.lines[index].set(
                linestyle="none",
                marker="o",
                markevery=None,
                markerfacecolor="none",
                color=ax.lines[index - 1].get_color(),
            )
    styles.legend(ax)  # again, to show the rings
    ax.set_title(figure.title, fontsize="medium")
    return styles.figure_of(ax)
