"""Every kind of result in one form, from which the tables, the plots and the files are made."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ccrn_jax.model.network import Network, is_default
from ccrn_jax.model.policy import Policy


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """The results for one network, model and method."""

    network: Network
    settings: dict[str, Any]  # what else was asked
    summary: dict[str, Any]  # results that hold for all loads
    columns: dict[str, Any]  # results of one shape. The first is `lambda_p`, or else `rho`.
    policy: Policy  # one for each load, or one for all
    arrays: dict[str, Any] = dataclasses.field(default_factory=dict)  # results of other shapes

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(next(iter(self.columns.values())))

    @property
    def loads(self) -> int:
        return math.prod(self.shape)

    @property
    def labels(self) -> dict[str, Any]:
        """What was asked, as flat names and values."""
        settings = dict(self.settings)
        method = dict(settings.pop("method", {}))
        settings |= {"method": method.pop("name", None)} | method
        return present(vars(self.network) | settings)

    def by_state(self) -> dict[str, np.ndarray]:
        """a, b and any distribution, as (loads, M + 1, N + 1)."""
        arrays = present(vars(self.policy) | {"distribution": self.arrays.get("distribution")})
        grid = self.network.shape
        return {
            k: np.broadcast_to(x, self.shape + grid).reshape(-1, *grid) for k, x in arrays.items()
        }

    def with_columns(self, **columns: Any) -> "Case":
        return dataclasses.replace(self, columns=self.columns | columns)


def tidy(cases: Sequence[Case]) -> dict[str, list]:
    """Columns with a row for each case and load. What a case lacks is NaN."""
    parts = [(case.labels, case.columns, case.summary) for case in cases]
    table: dict[str, list] = {}
    for group in zip(*parts, strict=True):
        for name in dict.fromkeys(name for values in group for name in values):
            table[name] = [
                cell
                for case, values in zip(cases, group, strict=True)
                for cell in np.broadcast_to(values.get(name, math.nan), case.shape).ravel().tolist()
            ]
    return table


def in_file_order(names: Iterable[str], cases: Sequence[Case]) -> list[str]:
    """Columns added since the first release go last, so that every column keeps its place."""
    added = ["solved", "ruled_out", "time_limit", "hops", "bound", "learning_rate"]
    added += ["p_fa", "p_md", "listen_cost", "f_rd", "too_short", "slots_needed"]
    if any(case.labels.get("method") == "grid" and "time_limit" in case.labels for case in cases):
        added.remove("time_limit")
    return sorted(names, key=lambda name: added.index(name) if name in added else -1)


def varying(labels: Sequence[dict[str, Any]]) -> list[str]:
    """The names on which some of these differ."""
    names = dict.fromkeys(name for each in labels for name in each)
    return [name for name in names if len({each.get(name) for each in labels}) > 1]


def shared(cases: Sequence[Case]) -> dict[str, Any]:
    """What was asked of them all, less the defaults of what is beyond the paper."""
    differing, labels = varying([case.labels for case in cases]), cases[0].labels
    return {k: x for k, x in labels.items() if k not in differing and not is_default(k, x)}


def telling_apart(cases: Sequence[Case]) -> list[str]:
    """The names that do so, without the settings that only follow a model or a method."""
    names = varying([case.labels for case in cases])
    if "name" in names or "model" in names:
        return [k for k in names if k in ("name", "model", "max_delay", *vars(cases[0].network))]
    return names


def present(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
