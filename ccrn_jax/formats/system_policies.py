"""The policies that a file holds for a user's system, whose a and b may have any number of axes.

A table has a column for each thing that the system sees, named as in `sees` or with `seen_` before
that, and the columns a and b. It may leave out entries that are no choice.
"""

from __future__ import annotations

import collections
import functools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ccrn_jax.analysis import cases
from ccrn_jax.formats import (
    policy_json,
    policy_matrices,
    policy_sheets,
    policy_tables,
    policy_variables,
    spreadsheets,
)
from ccrn_jax.formats.candidates import Candidate, real_array
from ccrn_jax.formats.contents import Json, Unreadable, plain_name
from ccrn_jax.formats.sources import Document, Source, Text, Workbook, Workspace, damage_explained
from ccrn_jax.formats.spreadsheets import Row, Table
from ccrn_jax.formats.variables import Numeric
from ccrn_jax.model.played.exploring import MAX_ENTRIES
from ccrn_jax.model.policy import Policy, check_values, fitted
from ccrn_jax.model.tabulated import Tabulated

_Labels: TypeAlias = dict[str, float | str]  # by the name of their column, in lower case

_SEEN = "seen_"


class Stored(NamedTuple):
    """One policy in a file, with the parameters and the load that were saved with it.

    Attributes:
        a, b: as they were saved. From a table, they are NaN where it has no row or a blank.
        axes: the name of each of their axes, from a table. None from arrays, which may broadcast.
    """

    labels: _Labels
    a: Float[np.ndarray, "..."]
    b: Float[np.ndarray, "..."]
    axes: tuple[str, ...] | None = None


def is_result_of_system(source: Source) -> bool:
    """Whether the file is a result that was saved for a user's system."""
    match source:
        case Document(fields):
            network = fields.get("network")
            return isinstance(network, dict) and "rules" in network
        case Workspace(variables):
            return {"format", "kind", "system", "a", "b"} <= set(variables)
    table = _table(source)
    return (
        table is not None
        and {"system", "lambda_p"} <= set(table.header)
        and "i" not in table.header
    )


def candidates(source: Source, system: Tabulated | None, path: object) -> list[Candidate]:
    """Those that were saved for this system, or else, with a note, those of its shape."""
    if isinstance(source, Workbook) and (sheets := policy_sheets.a_and_b(source.sheets)):
        if system is None or len(system.shape) != 2:
            raise Unreadable("has the sheets a and b, which hold two axes; use one table instead")
        return [policy_matrices.candidate(*sheets)]

    found = list(_stored(source, system))
    if not found:
        raise Unreadable("holds no policy")
    if system is not None:
        found = _for_system(found, system, path)
    return [
        Candidate(
            labels={"lambda_p": float(each.labels.get("lambda_p", math.nan))},
            shape=np.broadcast_shapes(each.a.shape, each.b.shape),
            policy=functools.partial(_policy, each),
        )
        for each in found
    ]


def _for_system(found: list[Stored], system: Tabulated, path: object) -> list[Stored]:
    wanted = _as_labels(cases.parameters(system))

    def differences(stored: Stored) -> list[str]:
        return [name for name, value in wanted.items() if stored.labels.get(name, value) != value]

    fewest = min(len(differences(each)) for each in found)
    nearest = [each for each in found if len(differences(each)) == fewest]
    if fewest:
        spelt = {name.lower(): name for name in cases.parameters(system)}
        changes = [
            f"{spelt[name]} = {_text(nearest[0].labels[name])}, not {_text(wanted[name])}"
            for name in differences(nearest[0])
        ]
        saved_for = f"was saved for {'; '.join(changes)}"
        try:
            _policy(nearest[0], system)
        except Unreadable as misfit:
            raise Unreadable(f"{saved_for}, and {misfit}") from None
        warnings.warn(f"{path} {saved_for}", stacklevel=5)
    return nearest


def _policy(stored: Stored, system: Tabulated | None) -> Policy:
    """The policy for a system, or with none, as it was saved."""
    try:
        if system is None:
            return Policy(np.nan_to_num(stored.a), np.nan_to_num(stored.b))
        if stored.axes is None:
            a, b = (_shaped(values, system) for values in (stored.a, stored.b))
        else:
            a, b = _of_whole_table(stored, system)
        policy = fitted(system, Policy(a, b))
        check_values(policy)
    except ValueError as error:
        raise Unreadable(f"is no policy for this system: {error}") from None
    return policy


def _shaped(values: Float[np.ndarray, "..."], system: Tabulated) -> Float[np.ndarray, "..."]:
    """An array with at most the system's axes. MATLAB adds and drops those of length 1."""
    if values.squeeze().shape == tuple(length for length in system.shape if length > 1):
        return values.reshape(system.shape)
    if values.ndim > len(system.shape) and values.size > 1:
        raise ValueError(f"it has the shape {values.shape}, and the system needs {system.shape}")
    return values.reshape(()) if values.size == 1 else values


def _of_whole_table(stored: Stored, system: Tabulated) -> Float[np.ndarray, "a_or_b *shape"]:
    """a and b of a table, which must have every free entry of the system and none beyond it."""
    axes = [plain_name(name) for name in system._axes]
    assert stored.axes is not None
    if sorted(stored.axes) != sorted(axes):
        raise ValueError(f"it has the columns {', '.join(stored.axes)}, and not {', '.join(axes)}")
    order = [stored.axes.index(name) for name in axes]
    given = np.stack([stored.a.transpose(order), stored.b.transpose(order)])
    for name, length, most in zip(system._axes, given.shape[1:], system.shape, strict=True):
        if length > most:
            raise ValueError(f"{name} reaches {length - 1} there, and here only {most - 1}")

    whole = np.full((2, *system.shape), np.nan)
    whole[tuple(map(slice, given.shape))] = given
    for which, *place in np.argwhere(np.isnan(whole) & system._free_entries())[:1].tolist():
        entry = ", ".join(f"{name} = {k}" for name, k in zip(system._axes, place, strict=True))
        raise ValueError(f"it has no {'ab'[which]} for {entry or 'the one entry'}")
    return np.nan_to_num(whole)


# Each format.


def _stored(source: Source, system: Tabulated | None) -> Iterator[Stored]:
    match source:
        case Document(fields):
            return _of_json(fields)
        case Workspace():
            with damage_explained():
                return iter([*_of_workspace(source)])
    table = _table(source)
    axes = () if system is None else system._axes
    if table is None:
        raise Unreadable(f"has no header row with the columns {', '.join([*axes, 'a', 'b'])}")
    return _of_table(table, [plain_name(name) for name in axes])


def _of_json(document: dict[str, Json]) -> Iterator[Stored]:
    for curve in policy_json.curves(document):
        network = curve.get("network")
        network = network if isinstance(network, dict) else {}
        fields = network.get("parameters", network)
        named = (
            {cases.column_of(k): x for k, x in fields.items()} if isinstance(fields, dict) else {}
        )
        labels = _as_labels({"system": network.get("system")} | named)
        saved_axes = curve.get("axes")
        rank = len(saved_axes) if isinstance(saved_axes, list) else 2
        for load, a, b in policy_json.by_load(curve, rank):
            yield Stored(labels | {"lambda_p": load}, real_array("a", a), real_array("b", b))


def _of_workspace(source: Workspace) -> Iterator[Stored]:
    variables = source.variables
    if not (source.may_be_result and {"format", "kind", "lambda_p", "a", "b"} <= set(variables)):
        a, b = policy_variables.own_arrays(variables)
        yield Stored({}, real_array("a", a), real_array("b", b))
        return
    names = [name for name, value in variables.items() if isinstance(value, Numeric)]
    columns = [name for name in names if name not in ("a", "b", "distribution", "format")]
    for labels, a, b in policy_variables.rows_of_result(variables, columns):
        yield Stored(_as_labels(labels), real_array("a", a), real_array("b", b))


def _table(source: Source) -> Table | None:
    """The one table in the file that has the columns a and b."""
    if isinstance(source, Text):
        return spreadsheets.table_in_text(source.text, ("a", "b"))
    assert isinstance(source, Workbook)
    return policy_sheets.only_table(source.sheets, ("a", "b"))


def _of_table(table: Table, axes: list[str]) -> Iterator[Stored]:
    """One policy, or in a saved result one for each system and load."""
    header = table.header
    place_of = {
        name.removeprefix(_SEEN): k for k, name in enumerate(header) if name.startswith(_SEEN)
    }
    if not place_of:
        names = ["i", "j"] if len(axes) == 2 and not set(axes) <= set(header) else axes
        for name in set(names) - set(header):
            raise Unreadable(
                f"has no column {name}; its header needs {', '.join([*axes, 'a', 'b'])}"
            )
        place_of = {axis: header.index(name) for axis, name in zip(axes, names, strict=True)}

    is_result = {"lambda_p", "stable"} <= set(header)
    by_entry = {
        *place_of.values(),
        *(k for k, name in enumerate(header) if name in ("a", "b", "distribution")),
    }
    key_places = [k for k in range(len(header)) if is_result and k not in by_entry]
    groups: dict[tuple[str, ...], list[Row]] = collections.defaultdict(list)
    for row in policy_tables.full_rows(table, known=[header[k] for k in by_entry]):
        groups[tuple(row.cells[k] for k in key_places)].append(row)

    for key, rows in groups.items():
        labels = _as_labels(
            {header[k]: cell.removeprefix("'") for k, cell in zip(key_places, key, strict=True)}
        )
        own_places = {name: k for name, k in place_of.items() if rows[0].cells[k] != "NaN"}
        a, b = _arrays(rows, own_places, [header.index("a"), header.index("b")])
        yield Stored(labels, a, b, tuple(own_places))


def _arrays(
    rows: list[Row], axes: Mapping[str, int], a_and_b: Sequence[int]
) -> Float[np.ndarray, "a_or_b *shape"]:
    """a and b from the rows of one policy, given the columns of those and of each axis."""
    row_of: dict[tuple[int, ...], Row] = {}
    for row in rows:
        entry = tuple(_index(row, name, row.cells[k]) for name, k in axes.items())
        if row_of.setdefault(entry, row) is not row:
            raise Unreadable(
                f"row {row.number}: its entry is repeated from row {row_of[entry].number}"
            )
    shape = [max(along) + 1 for along in zip(*row_of, strict=True)]
    if math.prod(shape) > MAX_ENTRIES:
        raise Unreadable(f"has a policy of shape {tuple(shape)}, past {MAX_ENTRIES:,} entries")
    values = np.full((2, *shape), np.nan)
    for entry, row in row_of.items():
        for which, k in enumerate(a_and_b):
            values[(which, *entry)] = policy_tables.value(row.number, "ab"[which], row.cells[k])
    return values


def _index(row: Row, name: str, cell: str) -> int:
    number = spreadsheets.number(cell)
    if number is None or number < 0 or not number.is_integer():
        problem = f"{name} must be a whole number from 0; got {spreadsheets.quoted(cell)}"
        raise Unreadable(f"row {row.number}: {problem}")
    return int(number)


def _as_labels(values: Mapping[str, object]) -> _Labels:
    """The values that are set, each as a number if it is one in any format."""
    labels: _Labels = {}
    for name, value in values.items():
        if value is not None and str(value).lower() != "nan":
            number = spreadsheets.number(str(value))
            labels[name.lower()] = str(value) if number is None else number
    return labels


def _text(label: float | str) -> str:
    return label if isinstance(label, str) else f"{label:g}"
