"""The networks for which a result was saved, in any of its formats."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from ccrn_jax import checks
from ccrn_jax.formats import policy_tables, saved, sources, spreadsheets
from ccrn_jax.formats.contents import Unreadable
from ccrn_jax.formats.variables import Numeric
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import BEYOND_THE_PAPER, FIELDS
from ccrn_jax.model.tabulated import Tabulated

_OF_THE_PAPER = [name for name in FIELDS if name not in BEYOND_THE_PAPER]


def saved_networks(path: Path) -> list[Tabulated]:
    """Each once, in the file's order. Only JSON holds a user's system.

    Raises:
        BadValue: if the file cannot be read, or is no saved result.
    """
    try:
        source = sources.opened(path)
        if isinstance(source, sources.Document):
            found = [case.network for case in saved.as_cases(saved.load(path))[1]]
        else:
            found = [_network(row) for row in _rows(source)]
        if not found:
            needed = ", ".join([*_OF_THE_PAPER, "lambda_p", "stable"])
            raise Unreadable(f"is no saved result, which has the columns {needed}")
    except Unreadable as reason:
        raise checks.BadValue("network", f"{path} {reason}") from None
    except checks.BadValue as error:
        problem = error.problem if error.argument == "path" else f"{path}: {error}"
        raise checks.BadValue("network", problem) from None
    return list(dict.fromkeys(found))


def _network(row: Mapping[str, float]) -> Network:
    """NaN stands for a parameter that only other rows have."""
    return Network(**{name: value for name, value in row.items() if not math.isnan(value)})


def _rows(source: sources.Source) -> Iterator[dict[str, float]]:
    """The parameters in each distinct row of a result's table."""
    columns = _columns(source)
    if "system" in columns:
        raise Unreadable("was saved for a system, which only its .json holds; or use --system")
    if set(_OF_THE_PAPER) <= set(columns):
        names = [name for name in FIELDS if name in columns]
        for row in dict.fromkeys(zip(*(columns[name] for name in names), strict=False)):
            yield {name: _number(name, cell) for name, cell in zip(names, row, strict=True)}


def _columns(source: sources.Source) -> dict[str, list[str]]:
    """The cells of each column that holds a parameter, and a key for any system."""
    wanted = {name.lower(): name for name in (*FIELDS, "system")}
    if isinstance(source, sources.Workspace):
        with sources.damage_explained():
            variables = {name: x for name, x in source.variables.items() if name.lower() in wanted}
            return {
                name: [*map(str, np.ravel(x.load()))] if isinstance(x, Numeric) else []
                for name, x in variables.items()
            }
    if not isinstance(source, sources.Text):
        return {}
    table = spreadsheets.table_in_text(source.text, ("lambda_p", "stable"))
    if table is None:
        return {}
    places = {wanted[name]: k for k, name in enumerate(table.header) if name in wanted}
    rows = [row.cells for row in policy_tables.full_rows(table, known=())]
    return {name: [cells[k] for cells in rows] for name, k in places.items()}


def _number(name: str, cell: str) -> float:
    number = math.nan if cell.lower() == "nan" else spreadsheets.number(cell)
    if number is None or (math.isnan(number) and name in _OF_THE_PAPER):
        raise Unreadable(f"has {spreadsheets.quoted(cell)} for {name}, which is no number")
    return number
