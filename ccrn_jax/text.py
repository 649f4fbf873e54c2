"""Numbers and tables as text that fits a terminal."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ccrn_jax.model.parameters import FIELDS

WIDTH = 80
_AS_TYPED = {*FIELDS, "max_delay", "time_limit", "within", "tolerance", "lambda_s", "seed"}


def cell(name: str, value: Any) -> str:
    """Settings as they were given, and results to six decimals unless that would hide them."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, int):
        return str(value) if name in _AS_TYPED else f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "-"
    if name in _AS_TYPED:
        return f"{value:.6g}"
    if name == "lambda_p" and 1e-12 < round(value, 6) - value < 1e-8:
        return f"{value - 5e-7:.6f}"  # just inside a limit, which rounding would reach
    if name == "slots_needed":
        return f"{value:,.0f}"
    if name.endswith("seconds"):
        return f"{value:.3f}"
    if name.endswith("gap"):
        return f"{value:.1e}" if value else "0"
    return f"{value:.6f}" if value == 0 or 1e-4 <= value < 1e4 else f"{value:.2e}"


def pairs(values: Mapping[str, Any]) -> str:
    joined = ", ".join(f"{name}\0=\0{cell(name, value)}" for name, value in values.items())
    return textwrap.fill(joined, WIDTH, break_on_hyphens=False).replace("\0", " ")


def table(columns: Mapping[str, Sequence[Any]], keys: int = 1) -> str:
    """Columns that do not fit go in further blocks, each of which repeats the first `keys`."""
    cells = [[name, *(cell(name, value) for value in column)] for name, column in columns.items()]
    padded = [[each.rjust(width) for each in c] for c in cells for width in [max(map(len, c))]]
    blocks = [padded[:keys]]
    for column in padded[keys:]:
        used = sum(len(each[0]) + 2 for each in blocks[-1])
        if used + len(column[0]) > WIDTH and len(blocks[-1]) > keys:
            blocks.append(padded[:keys])
        blocks[-1].append(column)
    return "\n\n".join("\n".join(map("  ".join, zip(*block, strict=True))) for block in blocks)
