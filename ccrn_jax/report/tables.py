"""Results as text for a terminal.

A result arrives as its `kind`, such as "optimize" or "simulate", and its cases: one `Case` for each
network, model and method. Their tidy table has a row for each case and load.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from ccrn_jax import text
from ccrn_jax.analysis.cases import Case, shared, telling_apart, tidy
from ccrn_jax.model.network import Network

_Table: TypeAlias = Mapping[str, Sequence[object]]
_ByState: TypeAlias = Float[np.ndarray, "*shape"]

# The largest table of states that is printed.
_MOST_ROWS = 40
_MOST_COLUMNS = 14
# A user's system has its own means in place of these.
_ONLY_OF_A_NETWORK = {
    *("battery", "wasted_energy", "secondary_queue", "secondary_delay"),
    *("relay_growing", "secondary_growing"),
}


def results(kind: str, cases: Sequence[Case]) -> str:
    """All that a command prints of a result, in paragraphs.

    They are what all cases share, the results at each load, and any results that hold for all
    loads. A single stable point also shows its best policy or its distribution.
    """
    table = tidy(cases)
    differing = telling_apart(cases)
    columns = {name: table[name] for name in (*differing, *_results_to_show(cases, table))}

    paragraphs = [text.pairs(shared(cases), as_typed=True)]
    if kind == "simulate":
        paragraphs.append(_estimates(_as_typed(columns, differing)))
    else:
        paragraphs.append(text.table(_as_typed(columns, differing), keys=len(differing) + 1))
    if cases[0].summary:
        paragraphs.append(_summaries(kind, cases, differing))
    is_one_point = len(cases) == 1 and cases[0].loads == 1
    if is_one_point and all(table["stable"]):
        paragraphs += _state_paragraphs(kind, cases[0])
    return "\n\n".join(paragraphs)


def _results_to_show(cases: Sequence[Case], table: _Table) -> list[str]:
    """The names of the columns that hold a result for each load, less those that say nothing."""
    hidden = set()
    if all(table.get("converged", ())):
        hidden.add("converged")
    if any(case.labels.get("method") != "branch" for case in cases):
        hidden.add("bound")  # it says little beside the gap
    if np.isnan(np.array(table.get("gap", ()), float)).all():
        hidden.add("gap")
    if not isinstance(cases[0].network, Network):
        hidden |= {*_ONLY_OF_A_NETWORK, *(f"{name}_error" for name in _ONLY_OF_A_NETWORK)}
    by_load = {name for case in cases for name in case.all_columns}
    return [name for name in table if name in by_load and name not in hidden]


def _summaries(kind: str, cases: Sequence[Case], differing: list[str]) -> str:
    """The results that hold for all loads: a line for one case, or a table with a row for each."""
    rows = []
    for case in cases:
        row = {name: case.labels.get(name, math.nan) for name in differing}
        row.update(case.summary)
        if kind == "compare":
            row["largest_gap"] = float(np.max(case.columns["gap"]))
        rows.append(row)
    if len(rows) == 1:
        return text.pairs(rows[0])
    names = dict.fromkeys(name for row in rows for name in row)  # each once, in order
    columns = {name: [row.get(name, math.nan) for row in rows] for name in names}
    return text.table(_as_typed(columns, differing), keys=len(differing))


def _as_typed(columns: _Table, settings: Sequence[str]) -> _Table:
    """The columns, with those of the settings as text that has no padding zeros."""
    return {**columns, **{name: [*map(text.setting, columns[name])] for name in settings}}


def _estimates(columns: _Table) -> str:
    """A simulation's results. It has many quantities and few loads, so each row is a paragraph."""
    hidden = {"too_short"} if any(columns["too_short"]) else {"too_short", "slots_needed"}
    hidden |= {f"{name}_error" for name in columns}
    names = [name for name in columns if name not in hidden]
    width = max(len(name) for name in names)
    paragraphs = []
    for row in range(len(columns["lambda_p"])):
        lines = [f"{name:{width}}  {_estimate(columns, name, row)}" for name in names]
        paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs)


def _estimate(columns: _Table, name: str, row: int) -> str:
    """One simulated quantity as text, with its standard error if it has one."""
    value = columns[name][row]
    if name == "stable" and value and columns["too_short"][row]:
        return "not known: too few slots"
    cell = text.cell(name, value)
    errors = columns.get(f"{name}_error")
    if errors is None or cell == text.MISSING:
        return cell
    return f"{cell} +- {errors[row]:.1e}"


def _state_paragraphs(kind: str, case: Case) -> list[str]:
    """For a case with one load: the policy, if it was searched for, and any distribution."""
    axes = ("i", "j") if isinstance(case.network, Network) else case.network._axes
    paragraphs = []
    if kind == "optimize":
        policy = case.by_state()
        a_is_free, b_is_free = case.network._free_entries()
        paragraphs.append(_policy_matrix("a", policy["a"][0], a_is_free, axes))
        paragraphs.append(_policy_matrix("b", policy["b"][0], b_is_free, axes))
    if "distribution" in case.arrays:
        distribution = case.by_state()["distribution"][0]
        paragraphs.append(_matrix("distribution", distribution, axes))
    return paragraphs


def _policy_matrix(
    name: str, values: _ByState, free: Bool[np.ndarray, "*shape"], axes: Sequence[str]
) -> str:
    """a or b as text: a sentence if its free entries are all the same, or a table of them."""
    distinct = np.unique(values[free])
    if len(distinct) == 0:
        return f"{name} has no free entries"
    if len(distinct) == 1:
        return f"{name} = {distinct[0]:.10g} wherever it is free"
    return _matrix(name, np.where(free, values, np.nan), axes)


def _matrix(name: str, values: _ByState, axes: Sequence[str]) -> str:
    """A table with a column for each place on the last axis, or its range if it is too large."""
    if not axes:
        return text.pairs({name: float(values)})
    *row_shape, width = values.shape
    if math.prod(row_shape) > _MOST_ROWS or width > _MOST_COLUMNS:
        return f"{name} runs from {np.nanmin(values):.6g} to {np.nanmax(values):.6g}; -o saves it"
    *row_axes, last_axis = axes
    rows = (zip(row_axes, row, strict=True) for row in np.ndindex(*row_shape))
    columns = {name: [" ".join(f"{axis}={k}" for axis, k in row) for row in rows]}
    for k in range(width):
        columns[f"{last_axis}={k}"] = values[..., k].ravel().tolist()
    return text.table(columns)
