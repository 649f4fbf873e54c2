"""Results as JSON, CSV and MATLAB files. Numbers keep every bit, and a name stays text."""

import csv
import io
import itertools
import json
import math
import operator
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ccrn_jax import checks, files
from ccrn_jax.analysis.cases import Case, in_file_order, tidy
from ccrn_jax.model.network import described

SUFFIXES = (".csv", ".json", ".mat")
# The most states, summed over all loads and cases, whose policies a file holds. `read_policy` takes
# any file within these.
_MOST_STATES = {".json": 5_000_000, ".mat": 10_000_000, ".csv": 1_000_000}
_ROW_A_STATE = ("optimize", "queues")  # the kinds whose CSV is also a policy table


def check_size(argument: str, suffix: str, kind: str, states: int) -> None:
    """Refuses, before any work, a result whose policies have too many states in all."""
    if (suffix != ".csv" or kind in _ROW_A_STATE) and states > (most := _MOST_STATES[suffix]):
        raise checks.BadValue(
            argument,
            f"would hold policies with {states:,} states in all, and the limit for {suffix} is "
            f"{most:,}; use fewer loads, or save a region as .csv",
        )


def write(path: Path, kind: str, cases: Sequence[Case], swept: bool = False) -> None:
    if path.suffix.lower() == ".json":
        return files.replace(path, f"{document(kind, cases, swept)}\n".encode())
    return files.replace(path, {".csv": _csv, ".mat": _mat}[path.suffix.lower()](kind, cases))


def document(kind: str, cases: Sequence[Case], swept: bool = False) -> str:
    """Strict JSON: one case at the top level, or several as `curves`, under what was asked."""
    parameters = {name for case in cases for name in described(case.network)}
    records = [_record(case, parameters) for case in cases]
    body = records[0]
    if len(records) > 1 or kind in ("region", "compare"):
        asked = ("network", *cases[0].settings)
        body = {name: _merged([record[name] for record in records]) for name in asked}
        body["curves"] = records
    if swept and len(records) == 1:
        body["sweep"] = True
    return json.dumps(files.header(kind) | body, allow_nan=False)


def _record(case: Case, parameters: set[str]) -> dict[str, Any]:
    fields = (
        {"network": described(case.network, parameters)}
        | case.settings
        | case.columns
        | case.summary
    )
    fields["policy"] = vars(case.policy)
    return dict(_plain(fields | case.arrays))


def _plain(value: Any) -> Any:
    """Python's own types, with null for NaN and "inf" for infinity."""
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if (array := np.asarray(value)).dtype.kind == "f" and not np.isfinite(array).all():
        plain = array.astype(object)
        plain[np.isnan(array)], plain[np.isinf(array)] = None, "inf"
        return plain.tolist()
    return array.tolist()


def _merged(values: list) -> Any:
    """The one value that all share, or else the list of those that occur."""
    if all(isinstance(value, dict) and value.keys() == values[0].keys() for value in values):
        return {name: _merged([value[name] for value in values]) for name in values[0]}
    distinct = [value for k, value in enumerate(values) if value not in values[:k]]
    return distinct if distinct[1:] else distinct[0]


def _csv(kind: str, cases: Sequence[Case]) -> bytes:
    """A row for each case and load, or for each state of those."""
    table = tidy(cases)
    rows: Any = ([*map(_cell, row)] for row in zip(*table.values(), strict=True))
    header = list(table)
    if kind in _ROW_A_STATE:
        header += ["i", "j", *(arrays := _by_state(cases))]
        rows = (
            [*row, *map(_cell, state)]
            for row, *own in zip(rows, *arrays.values(), strict=True)
            for state in zip(
                *(x.ravel().tolist() for x in (*np.indices(own[0].shape), *own)), strict=True
            )
        )
    places = [header.index(name) for name in in_file_order(header, cases)]
    text = io.StringIO()
    lines = map(operator.itemgetter(*places), itertools.chain([header], rows))
    csv.writer(text, lineterminator="\n").writerows(lines)
    return text.getvalue().encode()


def _cell(value: Any) -> Any:
    """As MATLAB, pandas and R all read it."""
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return f"'{value}"  # the name of a method in a comparison, which is no formula
    return "NaN" if isinstance(value, float) and math.isnan(value) else value


def _mat(kind: str, cases: Sequence[Case]) -> bytes:
    """A column vector for each column of the tidy table. With several rows, a and b are cells."""
    from scipy.io import savemat  # slow to import

    variables = files.header(kind) | {"format": float(files.FORMAT)}
    for name, column in tidy(cases).items():
        if any(isinstance(cell, str) for cell in column):
            variables[name] = _cells([cell if isinstance(cell, str) else "" for cell in column])
        elif name == "seed" and np.nanmax(column) >= 2**53:  # a double would lose its last bits
            variables[name] = np.array([x if isinstance(x, int) else -1 for x in column], np.int64)
        else:  # integer types would make MATLAB round whatever is computed from them
            logical = all(isinstance(cell, bool) for cell in column)
            variables[name] = np.array(column, bool if logical else float)
    for name, arrays in _by_state(cases).items():
        variables[name] = _cells(arrays) if arrays[1:] else arrays[0]
    content = io.BytesIO()
    savemat(content, variables, oned_as="column", do_compression=True)
    return content.getvalue()


def _by_state(cases: Sequence[Case]) -> dict[str, list[np.ndarray]]:
    """An array for each case and load."""
    each = [case.by_state() for case in cases]
    return {name: [array for arrays in each for array in arrays[name]] for name in each[0]}


def _cells(items: Sequence[Any]) -> np.ndarray:
    return np.fromiter(items, object, len(items))
