"""Results as text for a terminal."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ccrn_jax import text
from ccrn_jax.analysis.cases import Case, shared, telling_apart, tidy

_WIDEST = 14  # relay lengths in a table of states


def results(kind: str, cases: Sequence[Case]) -> str:
    """What all cases share, then the results, with a column for whatever tells the cases apart."""
    differing, table = telling_apart(cases), tidy(cases)
    shown = [name for name in table if any(name in case.columns for case in cases)]
    shown = [name for name in shown if name != "converged" or not all(table[name])]
    if not all(case.labels.get("method") == "branch" for case in cases):
        shown = [name for name in shown if name != "bound"]  # it says little beside the gap
    shown = [name for name in shown if name != "gap" or not np.isnan(table[name]).all()]
    columns = {name: table[name] for name in (*differing, *shown)}
    body = _estimates(columns) if kind == "simulate" else text.table(columns, len(differing) + 1)
    parts = [text.pairs(shared(cases)), body]
    if cases[0].summary:
        parts.append(_summaries(kind, cases, differing))
    if len(cases) == cases[0].loads == 1 and np.all(table["stable"]):
        if kind == "optimize":
            parts += [_policy(cases[0], name) for name in "ab"]
        if "distribution" in cases[0].arrays:
            parts.append(_by_state("distribution", cases[0].by_state()["distribution"][0]))
    return "\n\n".join(parts)


def _summaries(kind: str, cases: Sequence[Case], differing: list[str]) -> str:
    rows = []
    for case in cases:
        row = {name: case.labels.get(name, math.nan) for name in differing} | case.summary
        if kind == "compare":
            row["largest_gap"] = float(np.max(case.columns["gap"]))
        rows.append(row)
    if len(rows) == 1:
        return text.pairs(rows[0])
    return text.table(
        {
            name: [row.get(name, math.nan) for row in rows]
            for name in dict.fromkeys(k for row in rows for k in row)
        },
        len(differing),
    )


def _estimates(columns: Mapping[str, Sequence[Any]]) -> str:
    """A simulation has many quantities and few loads, so each quantity takes a line."""

    def cell(name: str, row: int) -> str:
        value = text.cell(name, columns[name][row])
        if columns["too_short"][row] and name == "stable" and columns[name][row]:
            return "not known: too few slots"
        errors = columns.get(f"{name}_error")
        return value if errors is None or value == "-" else f"{value} +- {errors[row]:.1e}"

    names = [name for name in columns if not name.endswith("_error") and name != "too_short"]
    names = [name for name in names if name != "slots_needed" or any(columns["too_short"])]
    blocks = [[cell(name, row) for name in names] for row in range(len(columns["lambda_p"]))]
    width = max(map(len, names))
    return "\n\n".join(
        "\n".join(f"{name:{width}}  {value}" for name, value in zip(names, block, strict=True))
        for block in blocks
    )


def _policy(case: Case, name: str) -> str:
    values, free = case.by_state()[name][0], case.network._free_entries()["ab".index(name)]
    choices = np.unique(values[free])
    if len(choices) == 0:
        return f"{name} has no free entries"
    if len(choices) == 1:
        return f"{name} = {choices[0]:.10g} wherever it is free"
    return _by_state(name, values)


def _by_state(name: str, values: np.ndarray) -> str:
    if values.shape[1] > _WIDEST or len(values) > 40:
        return f"{name} runs from {values.min():.6g} to {values.max():.6g}; -o saves it"
    columns = {f"j={j}": column.tolist() for j, column in enumerate(values.T)}
    return text.table({name: [f"i={i}" for i in range(len(values))]} | columns)
