"""A command's figure: which one it is, and that it can be drawn. This imports Matplotlib."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any

from ccrn_jax import checks
from ccrn_jax.analysis import models
from ccrn_jax.analysis.cases import Case
from ccrn_jax.cli import flags, values
from ccrn_jax.model.parameters import FIELDS
from ccrn_jax.report import plots, policy_plots, styles, sweep_plots

_POINT = ["rho", "mu_p", "mu_s", "primary_delay"]
_SEARCH = [*_POINT, "gap", "bound", "max_delay"]
_LENGTHS = ["primary_queue", "relay_queue", "battery"]
_SIMULATED = ["primary_throughput", "secondary_queue", "secondary_delay", "wasted_energy"]
_RESULTS = {
    "region": [*_SEARCH, "lambda_p_max"],
    "optimize": _SEARCH,
    "compare": _SEARCH,
    "evaluate": _POINT,
    "queues": _LENGTHS,
    "simulate": [*_POINT, *_LENGTHS, *_SIMULATED],
}


@dataclasses.dataclass(frozen=True)
class Drawing:
    kind: str
    given: flags.Plots

    def check(self, model_names: Sequence[str]) -> None:
        for argument, name in self._axes().items():
            if name and not (self.kind == "queues" and name.startswith("primary_above_")):
                checks.one_of(argument, name, [*FIELDS, "lambda_p", *_RESULTS[self.kind]])
            delays = self.kind == "simulate" or any(models.named(k).has_delay for k in model_names)
            if name in ("primary_delay", "max_delay") and not delays:
                raise checks.BadValue(argument, f"{name} needs --model {models.WITH_DELAY}")
        with self._styled():
            if self.given.title is not None:
                styles.check_title(self.given.title)

    def save(self, result: Any, cases: Sequence[Case]) -> None:
        assert self.given.plot
        with self._styled():
            styles.save(self._figure(result, cases), self.given.plot)

    def _figure(self, result: Any, cases: Sequence[Case]) -> Any:
        usual, title = not any(self._axes().values()), self.given.title
        if usual and self.kind == "optimize" and len(cases) == cases[0].loads == 1:
            return policy_plots.policy_figure(result[0], title)
        if usual and self.kind == "compare":
            figure = plots.comparison_figure(result)
        elif usual and self.kind == "region" and cases[0].loads > 1:
            figure = plots.regions_figure(list(result), cases)
        else:
            figure = sweep_plots.draw(cases, **self._axes()).figure
        styles.set_title(figure, title, sweep_plots.title(cases))
        return figure

    def _axes(self) -> dict[str, Any]:
        return {k: x and x.replace("-", "_") for k, x in (("x", self.given.x), ("y", self.given.y))}

    def _styled(self) -> Any:
        size: Any = self.given.size
        if size is not None:
            size = tuple(
                values.one("size", part) for part in re.split(r"\s*[x×]\s*|[, ]", size.strip())
            )
        return styles.plot_style((self.given.style or "default").lower(), size)
