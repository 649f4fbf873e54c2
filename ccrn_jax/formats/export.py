"""Results as JSON, CSV and MATLAB files. Numbers keep every bit, and a name stays text.

A result arrives as its `kind`, such as "region" or "simulate", and its cases: one `Case` for each
network, model and method. JSON keeps the cases whole, so that `load` can rebuild the result. CSV
and MATLAB files hold the tidy table, which has a row for each case and load.
"""

from __future__ import annotations

import csv
import io
import itertools
import json
import math
import operator
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

from ccrn_jax import checks, files
from ccrn_jax.analysis.cases import Case, in_file_order, tidy
from ccrn_jax.formats import latex
from ccrn_jax.formats.saved_systems import packed_table
from ccrn_jax.model.given import described
from ccrn_jax.model.played.explored import Explored
from ccrn_jax.model.tabulated import Tabulated

_Cell: TypeAlias = bool | int | float | str
_Table: TypeAlias = Mapping[str, Sequence[_Cell]]
# For a, b and any distribution, one matrix for each row of the tidy table.
_Matrices: TypeAlias = dict[str, list[Float[np.ndarray, "battery relay"]]]

SUFFIXES = (".csv", ".json", ".mat", ".tex")
# The most states, summed over all loads and cases, whose policies a file holds. `read_policy` takes
# any file within these.
_MOST_STATES = {".json": 5_000_000, ".mat": 10_000_000, ".csv": 1_000_000}
_KINDS_WITH_POLICY_IN_CSV = ("optimize", "queues")
_KINDS_ALWAYS_AS_CURVES = ("region", "compare")
_FORMULA_OPENERS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would run such a cell


def check_size(argument: str, suffix: str, kind: str, states: int) -> None:
    """Refuses, before any work, a file whose policies would have too many `states` in all.

    The error blames `argument`, the name under which the user asked for the file.
    """
    if suffix == ".tex":
        return
    holds_policies = suffix != ".csv" or kind in _KINDS_WITH_POLICY_IN_CSV
    most = _MOST_STATES[suffix]
    if holds_policies and states > most:
        raise checks.BadValue(
            argument,
            f"would hold policies with {states:,} states in all, and the limit for {suffix} is "
            f"{most:,}; use fewer loads, or save a region as .csv",
        )


def write(path: Path, kind: str, cases: Sequence[Case], swept: bool = False) -> None:
    """Saves a result in the format of the path's suffix. `swept` is as in `document`."""
    suffix = path.suffix.lower()
    if suffix == ".json":
        content = f"{document(kind, cases, swept)}\n".encode()
    else:
        encode = {".csv": _csv_file, ".mat": _mat_file, ".tex": latex.tabular}[suffix]
        content = encode(kind, cases)
    files.replace(path, content)


def document(kind: str, cases: Sequence[Case], swept: bool = False) -> str:
    """A result as the text of strict JSON.

    One case stands at the top level. Several, and any region or comparison, are listed as `curves`,
    and the top level sums up what was asked of them. `swept` says that the result is a `Sweep`,
    which one case alone would not show.
    """
    # A parameter that any case sets is written for all of them.
    parameters = {name for case in cases for name in described(case.network)}
    records = [_record(case, parameters) for case in cases]
    if len(records) > 1 or kind in _KINDS_ALWAYS_AS_CURVES:
        asked = ("network", *cases[0].settings)
        body = {name: _merged([record[name] for record in records]) for name in asked}
        body["curves"] = records
    else:
        body = records[0]
    if swept and len(records) == 1:
        body["sweep"] = True
    return json.dumps(files.header(kind) | body, allow_nan=False)


def _record(case: Case, parameters: set[str]) -> dict[str, object]:
    """One case as a JSON object, whose network shows at least these parameters."""
    fields = {
        "network": described(case.network, parameters),
        **case.settings,
        **case.columns,
        **case.summary,
        "policy": vars(case.policy),
        **case.arrays,
        **case.means,
    }
    record = {name: _json_value(value) for name, value in fields.items()}
    if isinstance(case.network, Explored):
        record["axes"] = case.network._axes
        record["table_of_moves"] = packed_table(case.network)
    return record


def _json_value(value: object) -> object:
    """The value in Python's own types, with None for NaN and "inf" for infinity."""
    if isinstance(value, dict):
        return {name: _json_value(each) for name, each in value.items()}
    if isinstance(value, str | int):
        return value
    array = np.asarray(value)
    if array.dtype.kind != "f" or np.isfinite(array).all():
        return array.tolist()
    entries = array.astype(object)
    entries[np.isnan(array)] = None
    entries[np.isinf(array)] = "inf"
    return entries.tolist()


def _merged(values: Sequence[object]) -> object:
    """The one value that all share, or else the list of those that occur.

    Dictionaries with the same keys are merged key by key, as in {"M": [1, 3], "N": 3}.
    """
    mappings = [value for value in values if isinstance(value, dict)]
    if len(mappings) == len(values) and all(each.keys() == mappings[0].keys() for each in mappings):
        return {name: _merged([each[name] for each in mappings]) for name in mappings[0]}
    distinct = []
    for value in values:
        if value not in distinct:
            distinct.append(value)
    return distinct[0] if len(distinct) == 1 else distinct


def _csv_file(kind: str, cases: Sequence[Case]) -> bytes:
    """The tidy table as CSV. Where it holds the policy, each row becomes one for each state."""
    table = tidy(cases)
    header = list(table)
    rows = _csv_rows(table)
    if kind in _KINDS_WITH_POLICY_IN_CSV:
        matrices = _matrices(cases)
        axes = [axis_columns(case.network) for case in cases for _ in range(case.loads)]
        axis_names = list(dict.fromkeys(itertools.chain(*axes)))
        header += [*axis_names, *matrices]
        rows = _rows_by_state(rows, axes, axis_names, matrices)

    places = [header.index(name) for name in in_file_order(header, cases)]
    reordered = operator.itemgetter(*places)
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_csv_cell, reordered(header)))
    writer.writerows(map(reordered, rows))
    return text.getvalue().encode()


def _csv_rows(table: _Table) -> Iterator[list[_Cell]]:
    """The table's rows, ready to write."""
    for row in zip(*table.values(), strict=True):
        yield [_csv_cell(value) for value in row]


def axis_columns(system: Tabulated) -> list[str]:
    """The names of the columns that say to which entry of a policy a row belongs."""
    return [f"seen_{name}" for name in system._axes] if isinstance(system, Explored) else ["i", "j"]


def _rows_by_state(
    rows: Iterator[list[_Cell]], axes: list[list[str]], axis_names: list[str], matrices: _Matrices
) -> Iterator[list[_Cell]]:
    """Each row once for every entry, followed by that entry's place and its value in each matrix.

    `axes` has the names of each row's own axes. It is NaN in the other columns of `axis_names`.
    """
    for row, own_axes, *own_matrices in zip(rows, axes, *matrices.values(), strict=True):
        shape = own_matrices[0].shape
        places = dict(zip(own_axes, np.indices(shape), strict=True))
        by_axis = [places.get(name, np.full(shape, math.nan)) for name in axis_names]
        columns = [matrix.ravel().tolist() for matrix in (*by_axis, *own_matrices)]
        for state in zip(*columns, strict=True):
            yield [*row, *map(_csv_cell, state)]


def _csv_cell(value: _Cell) -> _Cell:
    """The value in a form that MATLAB, pandas and R all read."""
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, str) and value.startswith(_FORMULA_OPENERS):
        return f"'{value}"  # users name methods and parameters, and a name is no formula
    if isinstance(value, float) and math.isnan(value):
        return "NaN"
    return value


def _mat_file(kind: str, cases: Sequence[Case]) -> bytes:
    """A MATLAB file with a column vector for each column of the tidy table.

    a, b and any distribution are matrices if the table has one row, and else cell arrays of them.
    """
    from scipy.io import savemat  # slow to import

    variables = files.header(kind)
    variables["format"] = float(files.FORMAT)
    for name, column in tidy(cases).items():
        variables[_mat_name(name, variables)] = _mat_column(name, column)
    for name, matrices in _matrices(cases).items():
        variables[name] = matrices[0] if len(matrices) == 1 else _cell_array(matrices)
    content = io.BytesIO()
    savemat(content, variables, oned_as="column", do_compression=True)
    return content.getvalue()


def _mat_name(name: str, taken: Collection[str]) -> str:
    """A name that MATLAB allows, and that is not taken. A user's own may need changing."""
    plain = re.sub(r"\W", "_", name, flags=re.ASCII)[:56]
    plain = plain if plain[:1].isalpha() else f"x{plain}"
    numbered = (f"{plain}_{number}" for number in itertools.count(2))
    return next(each for each in itertools.chain([plain], numbered) if each not in taken)


def _mat_column(name: str, column: Sequence[_Cell]) -> Shaped[np.ndarray, "rows"]:
    """A column in the type that suits MATLAB: a cell array of text, logicals or doubles."""
    if any(isinstance(cell, str) for cell in column):
        return _cell_array(["" if cell != cell else str(cell) for cell in column])  # "" for NaN
    if name == "seed" and np.nanmax(np.array(column)) >= 2**53:  # a double would lose its last bits
        seeds = [cell if isinstance(cell, int) else -1 for cell in column]  # -1 for no seed
        return np.array(seeds, np.int64)
    if all(isinstance(cell, bool) for cell in column):
        return np.array(column, bool)
    # Counts too, since an integer type would make MATLAB round whatever is computed from them.
    return np.array(column, float)


def _matrices(cases: Sequence[Case]) -> _Matrices:
    """The policy and any distribution at each load of each case, in the order of the tidy table."""
    by_case = [case.by_state() for case in cases]
    matrices: _Matrices = {name: [] for name in by_case[0]}
    for stacks in by_case:
        for name in matrices:
            matrices[name].extend(stacks[name])
    return matrices


def _cell_array(items: Sequence[object]) -> Shaped[np.ndarray, "items"]:
    """An array of objects, which SciPy saves as cells. `np.array` would stack equal matrices."""
    return np.fromiter(items, dtype=object, count=len(items))
