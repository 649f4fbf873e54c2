"""Every kind of result in one form, from which the tables, the plots and the files are made."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from jaxtyping import Float

from ccrn_jax.model.network import Network, is_default
from ccrn_jax.model.played.explored import Explored
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.tabulated import Tabulated

Value = TypeVar("Value")
Cell: TypeAlias = bool | int | float | str
# Values by name, as a saved file holds them. The name decides whether one is a number, a text, an
# array or a method's settings.
Named: TypeAlias = dict[str, Any]

# The fields of a result that hold a mean for each of a user's names, and the column of each name.
NAMED_MEANS = {"named_means": "mean_{}", "named_errors": "mean_{}_error"}
# The library's own columns. A field of a user's system that has such a name gets `system_` before.
_TAKEN_NAMES = re.compile(
    "system|system_.*|rules|format|kind|version|name|model|method|max_delay|a|b|distribution"
    "|lambda_p|lambda_p_max|stable|rho|mu_p|mu_s|primary_.*|delay_met|gap|converged|bound"
    "|evaluated|complete|solved|ruled_out|(compile_)?seconds|largest_gap|simulated_.*|seen_.*"
    "|levels|family|time_limit|within|seed|steps|starts|optimizer|tolerance|hops|learning_rate"
    "|warm_start|slots|runs|warmup|too_short|slots_needed|battery|wasted_energy|mean_.*|.*_error"
    "|(relay|secondary)_(queue|growing)|secondary_delay"
)


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """The results for one network, model and method.

    Attributes:
        network: what was asked about.
        settings: what else was asked, as the model and the method.
        summary: results that hold for all loads.
        columns: results of one shape, with an entry a load. The first is `lambda_p`, or else `rho`.
        policy: one for each load, or one for all.
        arrays: results of other shapes.
        means: for a user's system, those of `NAMED_MEANS` that it has. Each is like a column.
    """

    network: Tabulated
    settings: Named
    summary: Named
    columns: Named
    policy: Policy
    arrays: Named = dataclasses.field(default_factory=dict)
    means: dict[str, Named] = dataclasses.field(default_factory=dict)

    @property
    def all_columns(self) -> Named:
        """The columns, and then one for each of the means."""
        return self.columns | {
            NAMED_MEANS[field].format(name): values
            for field, by_name in self.means.items()
            for name, values in by_name.items()
        }

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of each column."""
        return np.shape(next(iter(self.columns.values())))

    @property
    def loads(self) -> int:
        """How many rows it has in a table."""
        return math.prod(self.shape)

    @property
    def labels(self) -> Named:
        """What was asked, as flat names and values."""
        settings = dict(self.settings)
        method_settings = dict(settings.pop("method", {}))
        settings["method"] = method_settings.pop("name", None)
        return present(parameters(self.network) | settings | method_settings)

    def by_state(self) -> dict[str, Float[np.ndarray, "loads *lattice"]]:
        """a, b and any distribution, written out for each load."""
        distribution = self.arrays.get("distribution")
        arrays = present({"a": self.policy.a, "b": self.policy.b, "distribution": distribution})
        lattice = self.network.shape
        return {
            name: np.broadcast_to(values, self.shape + lattice).reshape(self.loads, *lattice)
            for name, values in arrays.items()
        }

    def with_columns(self, **columns: object) -> "Case":
        """The same case with more columns, or with these in place of its own."""
        return dataclasses.replace(self, columns=self.columns | columns)


def parameters(system: Tabulated) -> Named:
    """What tells a system from others in a table: its parameters, and the name of a user's."""
    if not isinstance(system, Explored):
        return vars(system)
    return {"system": system._name} | {column_of(name): x for name, x in system.parameters.items()}


def column_of(field: str) -> str:
    """The column of a field of a user's system: its own name, unless the library uses that."""
    return f"system_{field}" if _TAKEN_NAMES.fullmatch(field) else field


def tidy(cases: Sequence[Case]) -> dict[str, list[Cell]]:
    """Columns with a row for each case and load: labels, results, and then the summary.

    What a case lacks is NaN.
    """
    labels = [case.labels for case in cases]
    columns = [case.all_columns for case in cases]
    summaries = [case.summary for case in cases]
    table: dict[str, list[Cell]] = {}
    for group in (labels, columns, summaries):
        for name in _names(group):
            table[name] = []
            for case, values in zip(cases, group, strict=True):
                cells = np.broadcast_to(values.get(name, math.nan), case.shape)
                table[name] += cells.ravel().tolist()
    return table


def in_file_order(names: Iterable[str], cases: Sequence[Case]) -> list[str]:
    """The names in the order of a file's columns.

    Users' scripts may read a column by its place, so the names that the oldest saved files lack
    go last. In those files only the grid has a `time_limit`.
    """
    added = ["solved", "ruled_out", "time_limit", "hops", "bound", "learning_rate"]
    added += ["p_fa", "p_md", "listen_cost", "f_rd", "too_short", "slots_needed", "warm_start"]
    if any(case.labels.get("method") == "grid" and "time_limit" in case.labels for case in cases):
        added.remove("time_limit")
    return sorted(names, key=lambda name: added.index(name) if name in added else -1)


def varying(labels: Sequence[Named]) -> list[str]:
    """The names on which some of these differ."""
    return [name for name in _names(labels) if len({each.get(name) for each in labels}) > 1]


def shared(cases: Sequence[Case]) -> Named:
    """What was asked of them all, less the defaults of what is beyond the paper."""
    differing = varying([case.labels for case in cases])
    is_network = isinstance(cases[0].network, Network)
    return {
        name: value
        for name, value in cases[0].labels.items()
        if name not in differing and not (is_network and is_default(name, value))
    }


def telling_apart(cases: Sequence[Case]) -> list[str]:
    """The labels that tell the cases apart, less settings that only follow a model or a method."""
    names = varying([case.labels for case in cases])
    if "name" not in names and "model" not in names:
        return names
    independent = "name", "model", "max_delay", *parameters(cases[0].network)
    return [name for name in names if name in independent]


def present(values: dict[str, Value | None]) -> dict[str, Value]:
    """The entries that are not None."""
    return {name: value for name, value in values.items() if value is not None}


def _names(group: Sequence[Named]) -> list[str]:
    """Every name that any of them has, in order of first appearance."""
    return list(dict.fromkeys(name for values in group for name in values))
