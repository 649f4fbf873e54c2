"""Numbers and tables as text that fits a terminal. The name of a quantity decides its format."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ccrn_jax.model.parameters import FIELDS

WIDTH = 80  # characters
MISSING = "-"  # stands for NaN
ROUNDING = 1e-12  # a smaller gap is shown as 0

Columns: TypeAlias = dict[str, list[str]]  # the cells of each, by its name

# What users type themselves, and so expect to see with no padding zeros or commas.
_SETTINGS = {*FIELDS, "max_delay", "time_limit", "within", "tolerance", "lambda_s", "seed"}
_BETWEEN_COLUMNS = "  "
_UNBREAKABLE = "\0"  # stands for a space at which no line may end


def cell(name: str, value: object) -> str:
    """One value of the quantity `name`, as text."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int):
        return str(value) if name in _SETTINGS else f"{value:,}"
    if isinstance(value, float):
        return _float_cell(name, value)
    return str(value)


def setting(value: object) -> str:
    """A value that the user gave, under any name, as they would have typed it."""
    return cell("seed", value)


def _float_cell(name: str, value: float) -> str:
    """A setting as it was given, and a result to six decimals unless that would hide it."""
    if math.isnan(value):
        return MISSING
    if name in _SETTINGS:
        return f"{value:.6g}"
    if name == "slots_needed":
        return f"{value:,.0f}"
    if name.endswith("seconds"):
        return f"{value:.3f}"
    if name.endswith("gap"):
        return "0" if abs(value) < ROUNDING else f"{value:.1e}"
    if value == 0 or 1e-4 <= value < 1e4:
        return f"{value:.6f}"
    return f"{value:.2e}"


def pairs(values: Mapping[str, object], as_typed: bool = False, frame: str = "{}") -> str:
    """Text such as "M = 3, N = 3", wrapped so that a name stays on the line of its value.

    `frame` has any words that go before and after it, with {} between them.
    """
    equals = f"{_UNBREAKABLE}={_UNBREAKABLE}"
    cells = {
        name: setting(x) if as_typed and isinstance(x, float) else cell(name, x)
        for name, x in values.items()
    }
    joined = ", ".join(f"{name}{equals}{shown}" for name, shown in cells.items())
    wrapped = textwrap.fill(frame.format(joined), WIDTH, break_on_hyphens=False)
    return wrapped.replace(_UNBREAKABLE, " ")


def table(columns: Mapping[str, Sequence[object]], keys: int = 1) -> str:
    """The columns side by side, under their names.

    Those that do not fit go in further blocks below. Each block repeats the first `keys` columns,
    which say what a row is.
    """
    aligned = [_aligned(name, values) for name, values in columns.items()]
    key_columns = aligned[:keys]
    block = list(key_columns)
    blocks = [block]
    for column in aligned[keys:]:
        has_results = len(block) > keys
        if has_results and _width([*block, column]) > WIDTH:
            block = list(key_columns)
            blocks.append(block)
        block.append(column)
    return "\n\n".join(_side_by_side(block) for block in blocks)


def sentences(*each: str) -> str:
    """A paragraph of those that are not empty."""
    return textwrap.fill(" ".join(filter(None, each)), WIDTH, break_on_hyphens=False)


def html_table(columns: Columns, caption: str, footer: str = "") -> str:
    """The same table for a notebook."""

    def row(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{html.escape(each)}</{tag}>' for each in cells)}</tr>"

    body = "".join(row("td", cells) for cells in zip(*columns.values(), strict=True))
    whole = f"<table><caption>{html.escape(caption)}</caption>{row('th', [*columns])}{body}</table>"
    return f"{whole}<p>{html.escape(footer)}</p>" if footer else whole


def _aligned(name: str, values: Sequence[object]) -> list[str]:
    """A column's heading and cells, padded on the left to one width."""
    cells = [name, *(cell(name, value) for value in values)]
    width = max(len(each) for each in cells)
    return [each.rjust(width) for each in cells]


def _width(columns: list[list[str]]) -> int:
    """The characters that a line of these aligned columns takes."""
    return len(_BETWEEN_COLUMNS.join(column[0] for column in columns))


def _side_by_side(columns: list[list[str]]) -> str:
    """The lines of these aligned columns."""
    rows = zip(*columns, strict=True)
    return "\n".join(_BETWEEN_COLUMNS.join(row) for row in rows)
