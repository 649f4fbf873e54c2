"""The table of a result as people are shown it: in a terminal, in a notebook or in LaTeX.

Its cells are text. It has a row for each case and load, and leaves out columns that say nothing.
Files and DataFrames hold `cases.tidy` instead, which has everything.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccrn_jax import text
from ccrn_jax.analysis.cases import Case, Cell, telling_apart, tidy
from ccrn_jax.model.network import Network

# A user's system has its own means in place of these.
_ONLY_OF_A_NETWORK = {
    *("battery", "wasted_energy", "secondary_queue", "secondary_delay"),
    *("relay_growing", "secondary_growing"),
}
_JUST_BELOW = 1e-8  # a load this far under a limit would be rounded to it

_Table = dict[str, list[Cell]]


class Shown(NamedTuple):
    """Columns of text, of which the first `keys` say what a row is."""

    columns: text.Columns
    keys: int


def by_load(cases: Sequence[Case]) -> Shown:
    """What tells the cases apart, and then their results. An estimate has its standard error."""
    table = tidy(cases)
    differing = telling_apart(cases)
    columns = {name: [text.setting(value) for value in table[name]] for name in differing}
    for name in _results_to_show(cases, table):
        columns[name] = [_cell(table, name, row) for row in range(len(table[name]))]
    return Shown(columns, keys=len(differing) + 1)


def at_loads(case: Case, loads: Sequence[int] | np.ndarray) -> Case:
    """The case with only the rows of these loads. It is for showing, since its policy is whole."""
    columns = {
        name: np.broadcast_to(column, case.shape).flat[loads]
        for name, column in case.all_columns.items()
    }
    return dataclasses.replace(case, columns=columns, means={})


def _results_to_show(cases: Sequence[Case], table: _Table) -> list[str]:
    """The names of the columns that hold a result for each load, less those that say nothing."""
    hidden = {f"{name}_error" for name in table}  # each stands beside its estimate
    if all(table.get("converged", ())):
        hidden.add("converged")
    if not any(_has_own_bound(case) for case in cases):
        hidden.add("bound")  # it says little beside the gap
    if not any(table.get("too_short", ())):
        hidden.add("slots_needed")
    if all("delay_met" in case.columns for case in cases):
        hidden.add("stable")  # which is false too for a policy that is only too slow
    if not isinstance(cases[0].network, Network):
        hidden |= _ONLY_OF_A_NETWORK
    for name in ("gap", "primary_delay", "secondary_delay", "secondary_queue"):
        if np.isnan(np.array(table.get(name, ()), float)).all():
            hidden.add(name)
    by_load = {name for case in cases for name in case.all_columns}
    return [name for name in table if name in by_load and name not in hidden]


def _has_own_bound(case: Case) -> bool:
    return case.labels.get("method") == "branch"


def _cell(table: _Table, name: str, row: int) -> str:
    def beside(other: str) -> Cell:
        return table[other][row] if other in table else math.nan

    value = table[name][row]
    if name == "stable" and value and beside("too_short") is True:
        return "not known"
    if name == "stable" and beside("delay_met") is False:
        return text.MISSING
    if name == "lambda_p" and _is_just_below_limit(float(value), float(beside("lambda_p_max"))):
        return f"<{value:.6f}"
    cell = text.cell(name, value)
    error = float(beside(f"{name}_error"))
    return cell if cell == text.MISSING or math.isnan(error) else f"{cell} +- {error:.1e}"


def _is_just_below_limit(load: float, known_limit: float) -> bool:
    """Whether a load is just under the limit of stability, and would be printed as that.

    With no known limit, the load as it would be printed stands in for one.
    """
    limit = round(load, 6) if math.isnan(known_limit) else known_limit
    return 1e-12 < limit - load < _JUST_BELOW
