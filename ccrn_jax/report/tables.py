"""Results as text for a terminal.

A result arrives as its `kind`, such as "optimize" or "simulate", and its cases: one `Case` for each
network, model and method.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from ccrn_jax import text
from ccrn_jax.analysis import findings, shown, standings
from ccrn_jax.analysis.cases import Case, shared, telling_apart
from ccrn_jax.model.network import Network

_ByState: TypeAlias = Float[np.ndarray, "*shape"]

# The largest table of states that is printed.
_MOST_ROWS = 40
_MOST_COLUMNS = 14
# How many loads a short table shows: of one region, and of each of several or of a comparison.
_LOADS_OF_ONE = 11
_LOADS_OF_EACH = 6
_MOST_REGIONS = 4  # that get a table each


def results(kind: str, cases: Sequence[Case], every_load: bool = True) -> str:
    """All that a command prints of a result: what was asked, and then paragraphs of results.

    Unless `every_load`, a region or a comparison shows only some of its loads.
    """
    asked = shared(cases)
    if kind == "compare":
        paragraphs = _comparison(cases, every_load)
    elif kind == "region":
        paragraphs = _regions(cases, every_load)
    elif kind == "simulate":
        paragraphs = _estimates(shown.by_load(cases).columns)
    else:
        paragraphs = _points(kind, cases)
    return "\n\n".join([text.pairs(asked, as_typed=True), *paragraphs])


def _comparison(cases: Sequence[Case], every_load: bool) -> list[str]:
    """The summary, and then each method's μs."""
    loads = _some_loads(cases[0], cases[0].loads if every_load else _LOADS_OF_EACH)
    each = [shown.by_load([shown.at_loads(case, loads)]).columns for case in cases]
    mu_s = {standings.name_of(case): own["mu_s"] for case, own in zip(cases, each, strict=True)}
    by_load = text.table({"lambda_p": each[0]["lambda_p"], **mu_s})
    return [
        text.table(standings.as_text(standings.standings(cases))),
        findings.of_comparison(cases),
        f"mu_s at {_how_many(loads, cases[0])}\n{by_load}",
    ]


def _regions(cases: Sequence[Case], every_load: bool) -> list[str]:
    """A table and a finding for each of a few regions, or a row for each of many."""
    if len(cases) > _MOST_REGIONS:
        tables = [text.table(*shown.by_load(cases))] if every_load else []
        return [*tables, _summaries(cases)]

    differing = telling_apart(cases)
    most_loads = _LOADS_OF_ONE if len(cases) == 1 else _LOADS_OF_EACH
    paragraphs = []
    for case in cases:
        loads = _some_loads(case, case.loads if every_load else most_loads)
        own = {name: value for name, value in case.labels.items() if name in differing}
        heading = ", ".join(filter(None, [text.pairs(own, as_typed=True), _how_many(loads, case)]))
        table = text.table(*shown.by_load([shown.at_loads(case, loads)]))
        paragraphs += [f"{heading}\n{table}", findings.of_region(case)]
    return paragraphs


def _some_loads(case: Case, most: int) -> Int[np.ndarray, "loads"]:
    """Up to so many loads, evenly spread from end to end. Those that were simulated come first."""
    simulated = np.flatnonzero(~np.isnan(case.columns.get("simulated_mu_s", math.nan)))
    if len(simulated) and most < case.loads:
        return simulated
    return np.unique(np.linspace(0, case.loads - 1, most).round().astype(int))


def _how_many(loads: Int[np.ndarray, "loads"], case: Case) -> str:
    if len(loads) < case.loads:
        return f"{len(loads)} of {case.loads:,} loads (-o and --json have them all):"
    return "1 load:" if case.loads == 1 else f"{case.loads:,} loads:"


def _points(kind: str, cases: Sequence[Case]) -> list[str]:
    """The results at each load. A single stable point also shows its policy or distribution."""
    paragraphs = [text.table(*shown.by_load(cases))]
    if cases[0].summary:
        paragraphs.append(_summaries(cases))
    is_one_point = len(cases) == 1 and cases[0].loads == 1
    if is_one_point and cases[0].columns["stable"].all():
        paragraphs += _state_paragraphs(kind, cases[0])
    return paragraphs


def _summaries(cases: Sequence[Case]) -> str:
    """The results that hold for all loads: a line for one case, or a table with a row for each."""
    differing = telling_apart(cases)
    rows = []
    for case in cases:
        row = {name: text.setting(case.labels.get(name, math.nan)) for name in differing}
        if "lambda_p_max" in case.summary:
            row["highest_mu_s"] = text.cell("mu_s", float(np.max(case.columns["mu_s"])))
            row["largest_gap"] = text.cell("gap", float(np.max(case.columns["gap"])))
        rows.append(row | {name: text.cell(name, value) for name, value in case.summary.items()})
    if len(rows) == 1:
        return text.pairs(rows[0])
    names = dict.fromkeys(name for row in rows for name in row)  # each once, in order
    columns = {name: [row.get(name, text.MISSING) for row in rows] for name in names}
    return text.table(columns, keys=len(differing))


def _estimates(columns: text.Columns) -> list[str]:
    """A simulation's results. It has many quantities and few loads, so each row is a paragraph."""
    names = [name for name in columns if name != "too_short"]
    width = max(len(name) for name in names)
    paragraphs = []
    for row in range(len(columns["lambda_p"])):
        cells = {name: columns[name][row] for name in names}
        if cells["stable"] == "not known":
            cells["stable"] += ": too few slots"
        paragraphs.append("\n".join(f"{name:{width}}  {cell}" for name, cell in cells.items()))
    return paragraphs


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
