"""Results as text for a terminal. Columns are never wrapped or cut, so the text can be piped."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ccrn_jax.formats.cases import Case, tidy, varying
from ccrn_jax.model.network import is_default
from ccrn_jax.model.parameters import FIELDS
from ccrn_jax.model.policy import free_entries

_SWEPT = (*FIELDS, "max_delay")
_SETTINGS = {*_SWEPT, "time_limit", "within", "tolerance", "lambda_s"}
_WIDEST = 12  # relay lengths in a table of states


def results(kind: str, cases: Sequence[Case]) -> str:
    """What all cases share, then the results, with a column for whatever tells the cases apart."""
    differing = varying([case.labels for case in cases])
    shared = {
        name: value
        for name, value in cases[0].labels.items()
        if name not in differing and not is_default(name, value)
    }
    if "name" in differing or "model" in differing:  # the method and its settings go with these
        differing = [name for name in differing if name in ("name", "model", *_SWEPT)]

    table = tidy(cases)
    shown = [name for name in table if any(name in case.columns for case in cases)]
    shown = [name for name in shown if name != "converged" or not all(table[name])]
    if not any(case.labels.get("method") == "branch" for case in cases):
        shown = [name for name in shown if name != "bound"]  # it says little beside the gap
    columns = {name: table[name] for name in (*differing, *shown)}
    parts = [_pairs(shared), _estimates(columns) if kind == "simulate" else aligned(columns)]
    if cases[0].summary:
        parts.append(_summaries(kind, cases, differing))
    if len(cases) == cases[0].loads == 1 and np.all(table["stable"]):
        if kind == "optimize":
            parts += [_policy(cases[0], name) for name in "ab"]
        if cases[0].distribution is not None:
            parts.append(_by_state("distribution", cases[0].by_state()["distribution"][0]))
    return "\n\n".join(parts)


def aligned(columns: Mapping[str, Sequence[Any]]) -> str:
    cells = [[name, *(_text(name, value) for value in column)] for name, column in columns.items()]
    padded = [[cell.rjust(width) for cell in c] for c in cells for width in [max(map(len, c))]]
    return "\n".join("  ".join(row) for row in zip(*padded, strict=True))


def _text(name: str, value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int):
        return str(value) if name in _SETTINGS else f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    if name in _SETTINGS:
        return f"{value:.10g}"
    if name == "lambda_p" and 1e-12 < round(value, 6) - value < 1e-8:  # just inside a limit
        return f"{value:.10f}"
    if name == "slots_needed":
        return f"{value:,.0f}"
    if name.endswith("seconds"):
        return f"{value:.3f}"
    if name.endswith("gap"):
        return f"{value:.1e}" if value else "0"
    return f"{value:.6f}" if value == 0 or 1e-4 <= value < 1e6 else f"{value:.2e}"


def _pairs(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {_text(name, value)}" for name, value in values.items())


def _summaries(kind: str, cases: Sequence[Case], differing: list[str]) -> str:
    rows = []
    for case in cases:
        row = {name: case.labels.get(name, math.nan) for name in differing} | case.summary
        if kind == "compare":
            row["largest_gap"] = float(np.max(case.columns["gap"]))
        rows.append(row)
    if len(rows) == 1:
        return _pairs(rows[0])
    return aligned({name: [row.get(name, math.nan) for row in rows] for name in rows[0]})


def _estimates(columns: Mapping[str, Sequence[Any]]) -> str:
    """A simulation has many quantities and few loads, so each quantity takes a line."""

    def cell(name: str, row: int) -> str:
        text = _text(name, columns[name][row])
        if columns["too_short"][row] and name == "stable" and columns[name][row]:
            return "not known: too few slots"
        errors = columns.get(f"{name}_error")
        return text if errors is None or text == "-" else f"{text} +- {errors[row]:.1e}"

    names = [name for name in columns if not name.endswith("_error") and name != "too_short"]
    names = [name for name in names if name != "slots_needed" or any(columns["too_short"])]
    blocks = [[cell(name, row) for name in names] for row in range(len(columns["lambda_p"]))]
    width = max(map(len, names))
    return "\n\n".join(
        "\n".join(f"{name:{width}}  {text}" for name, text in zip(names, block, strict=True))
        for block in blocks
    )


def _policy(case: Case, name: str) -> str:
    values, free = case.by_state()[name][0], free_entries(case.network)["ab".index(name)]
    choices = np.unique(values[free])
    if len(choices) == 0:
        return f"{name} has no free entries"
    if len(choices) == 1:
        return f"{name} = {choices[0]:.10g} wherever it is free"
    return _by_state(name, values)


def _by_state(name: str, values: np.ndarray) -> str:
    if values.shape[1] > _WIDEST or len(values) > 3 * _WIDEST:
        return f"{name} runs from {values.min():.6g} to {values.max():.6g}; -o saves it"
    columns = {f"j={j}": column.tolist() for j, column in enumerate(values.T)}
    return aligned({name: [f"i={i}" for i in range(len(values))]} | columns)
