"""A command's figure: which one it is, and that it can be drawn. This imports Matplotlib."""

import contextlib
import dataclasses
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, cast

from matplotlib.figure import Figure

from ccrn_jax import checks
from ccrn_jax.analysis import models
from ccrn_jax.analysis.base_result import Result
from ccrn_jax.analysis.cases import Case, parameters
from ccrn_jax.cli import flags, values
from ccrn_jax.model.played.explored import Explored
from ccrn_jax.report import comparison_plots, plots, policy_plots, styles, sweep_plots
from ccrn_jax.search.results import Optimum, Region
from ccrn_jax.search.sweeps import Combination

if TYPE_CHECKING:  # optax is slow to import
    from ccrn_jax.search.comparison import Comparison

# What a command found: a result for each case, or from `compare`, one for each method.
Results: TypeAlias = "Sequence[Result] | Mapping[str, Comparison]"

# The results that an axis may show, for each command.
_POINT = ["rho", "mu_p", "mu_s", "primary_delay"]
_SEARCH = [*_POINT, "gap", "bound", "max_delay"]
_LENGTHS = ["primary_queue", "relay_queue", "battery"]
_SIMULATED = ["primary_throughput", "secondary_queue", "secondary_delay", "wasted_energy"]
_AXIS_RESULTS = {
    "region": [*_SEARCH, "lambda_p_max"],
    "optimize": _SEARCH,
    "compare": _SEARCH,
    "evaluate": _POINT,
    "queues": _LENGTHS,
    "simulate": [*_POINT, *_LENGTHS, *_SIMULATED, "lambda_s"],
}
_SIZE_SEPARATOR = re.compile(r"\s*[x×]\s*|[, ]")


@dataclasses.dataclass(frozen=True)
class Drawing:
    """The figure that the flags ask of one command. `kind` is that command's name."""

    kind: str
    given: flags.Plots

    def check(self, cases: Sequence[Combination]) -> None:
        """Raises `BadValue` for an axis that these cases lack, or a bad style, size or title."""
        has_delays = self.kind == "simulate" or any(
            models.named(case.model).has_delay for case in cases
        )
        system = cases[0].net
        allowed = [*parameters(system), "lambda_p", *_AXIS_RESULTS[self.kind]]
        if isinstance(system, Explored) and self.kind in ("queues", "simulate"):
            names = system._listing.scalars() | system._listing.counts
            allowed += [f"mean_{name}" for name in names]
        for axis, text in (("x", self.given.x), ("y", self.given.y)):
            column = _column(text)
            if not column:
                continue
            is_tail = self.kind == "queues" and column.startswith("primary_above_")
            if not is_tail:
                checks.one_of(axis, column, allowed)
            if column in ("primary_delay", "max_delay") and not has_delays:
                raise checks.BadValue(axis, f"{column} needs --model {models.WITH_DELAY}")
        with self._style():  # which checks the style and the size
            if self.given.title is not None:
                styles.check_title(self.given.title)

    def save(self, results: Results, cases: Sequence[Case], path: Path) -> None:
        with self._style():
            styles.save(self._figure(results, cases), path)

    def _figure(self, results: Results, cases: Sequence[Case]) -> Figure:
        """The command's own figure, if it has one and no axis was chosen. Else that of a sweep."""
        default_axes = not self.given.x and not self.given.y
        loads = cases[0].loads
        if default_axes and self.kind == "optimize" and len(cases) == 1 and loads == 1:
            (best,) = cast(Sequence[Optimum], results)
            return policy_plots.plot_policy(best, self.given.title)
        if default_axes and self.kind == "compare":
            parts = cast("Mapping[str, Comparison]", results)
            return comparison_plots.plot_comparison(parts, self.given.title)

        if default_axes and self.kind == "region" and loads > 1:
            figure = plots.regions_figure(list(cast(Sequence[Region], results)), cases)
        else:
            axes = sweep_plots.draw(cases, x=_column(self.given.x), y=_column(self.given.y))
            figure = styles.figure_of(axes)
        styles.set_title(figure, self.given.title, sweep_plots.title(cases))
        return figure

    def _style(self) -> contextlib.AbstractContextManager[None]:
        """A context in which figures have the look of --style and --size."""
        size = None if self.given.size is None else _width_and_height(self.given.size)
        style = self.given.style or "default"
        return styles.plot_style(style.lower(), size)


def _column(text: str | None) -> str | None:
    """The name of the column that --x or --y means, which a user may spell like a flag."""
    return None if text is None else text.replace("-", "_")


def _width_and_height(text: str) -> tuple[float, float]:
    """The numbers in text such as "3.5x2.5". `plot_style` refuses any count but two."""
    parts = _SIZE_SEPARATOR.split(text.strip())
    return cast(tuple[float, float], tuple(values.one("size", part) for part in parts))
