"""Policies in a table with the columns i, j, a and b, and one row for each state."""

from __future__ import annotations

import array
import collections
import functools
import itertools
import math
from collections.abc import Collection, Iterator

import numpy as np
from jaxtyping import Float, Int

from ccrn_jax.formats import contents, spreadsheets
from ccrn_jax.formats.candidates import Candidate, label_names, lone_matrix
from ccrn_jax.formats.contents import Unreadable
from ccrn_jax.formats.spreadsheets import MAX_ROWS, Row, Table
from ccrn_jax.model.network import MAX_STATES, Network
from ccrn_jax.model.policy import Policy

COLUMNS = ("i", "j", "a", "b")

_SETTINGS = ("model", "max_delay")  # besides the labels, these tell a saved result's policies apart
_NO_HEADER = f"has no header row with the columns {', '.join(COLUMNS)}"


def of_text(text: str) -> list[Candidate]:
    """The policies in CSV or in other delimited text."""
    if table := spreadsheets.table_in_text(text, COLUMNS):
        return with_header(table)
    return [without_header(spreadsheets.numbers_in_text(text))]


def with_header(table: Table) -> list[Candidate]:
    """The policies in a table: one, or in a saved result one for each network, setting and load."""
    header = table.header
    labels = label_names(header)
    if all(name.lower() in header for name in labels):
        key_names = [*labels, *(name for name in _SETTINGS if name in header)]
    else:
        labels = []
        key_names = []
    key_places = [header.index(name.lower()) for name in key_names]
    places = {name: header.index(name) for name in COLUMNS}

    # For each policy, the row number, i, j, a and b of one row after another.
    groups: dict[tuple[str, ...], array.array[float]]
    groups = collections.defaultdict(lambda: array.array("d"))
    for row_number, cells in full_rows(table, COLUMNS):
        group = groups[tuple(cells[place] for place in key_places)]
        group.append(row_number)
        group.extend(value(row_number, name, cells[place]) for name, place in places.items())
    if not groups:
        raise Unreadable("has no rows below its header")

    found = []
    for key, group in groups.items():
        records = np.reshape(group, (-1, 1 + len(COLUMNS)))
        row_numbers = records[:, 0].astype(int)
        label_cells = zip(labels, key, strict=False)  # the settings follow the labels
        values = {name: value(row_numbers[0], name, cell) for name, cell in label_cells}
        found.append(_candidate(values, row_numbers, records[:, 1:]))
    return found


def without_header(rows: list[Row] | None) -> Candidate:
    """The policy in rows of bare numbers, if its fixed entries show that they are i, j, a and b."""
    if rows is None:
        raise Unreadable(_NO_HEADER)
    if [cell for cell in rows[0].cells if cell] == ["0", "1", "2", "3"] and rows[1:]:
        rows = rows[1:]  # pandas' header for columns with no names
    values = _matrix(rows)
    if values.shape[1] == 5 and np.array_equal(values[:, 0], np.arange(len(values))):
        values = values[:, 1:]  # pandas' index

    states = values[:, :2]
    lists_states = (
        values.shape[1] == len(COLUMNS)
        and np.array_equal(states, states.round())
        and len(np.unique(states, axis=0)) == len(states)
    )
    if not lists_states:
        raise lone_matrix(values.shape) if rows[0].number <= 1 else Unreadable(_NO_HEADER)

    is_complete = (
        np.nanmin(values) >= 0
        and len(states) == math.prod((states.max(axis=0) + 1).tolist())
        and not (values[:, 2:] > 1).any()
    )
    orders = [
        (j, a, b)
        for j, (a, b) in itertools.product((0, 1), [(2, 3), (3, 2)])
        if _has_fixed_entries(values[:, j], values[:, a], values[:, b])
    ]
    if not is_complete or orders != [(1, 2, 3)]:
        raise Unreadable(
            f"{_NO_HEADER}, and its numbers leave their order in doubt; add the line i,j,a,b"
        )
    return _candidate({}, np.array([row.number for row in rows]), values)


def _matrix(rows: list[Row]) -> Float[np.ndarray, "rows columns"]:
    """The numbers in the rows, with NaN for a blank, and without the columns that are all blank."""
    filled = [[cell for cell in row.cells if cell] for row in rows]
    if all(len(cells) == len(COLUMNS) for cells in filled):  # any blanks only line the columns up
        return np.array([[spreadsheets.number(cell) for cell in cells] for cells in filled])
    width = max(len(row.cells) for row in rows)
    contents.check_items(len(rows) * width)
    values = np.full((len(rows), width), np.nan)
    for position, row in enumerate(rows):
        values[position, : len(row.cells)] = [spreadsheets.number(cell) for cell in row.cells]
    return values[:, ~np.isnan(values).all(axis=0)]


def _has_fixed_entries(
    j: Float[np.ndarray, "rows"], a: Float[np.ndarray, "rows"], b: Float[np.ndarray, "rows"]
) -> bool:
    """Whether a is 0 or blank wherever the relay is full, and b is 1 or blank where it is empty."""
    a_when_full = np.nan_to_num(a[j == j.max()], nan=0)
    b_when_empty = np.nan_to_num(b[j == 0], nan=1)
    return bool((a_when_full == 0).all() and (b_when_empty == 1).all())


def full_rows(table: Table, known: Collection[str]) -> Iterator[Row]:
    """The rows, each with a cell for every column of the header.

    Spaces cannot mark a blank cell, so the cells after one move to the left. That ends in an error
    of its own unless a column not `known` has numbers that can take their place.
    """
    width = len(table.header)
    other_places = [place for place, name in enumerate(table.header) if name not in known]
    first_row_of_length: dict[int, int] = {}
    has_other_numbers = False
    for count, (row_number, cells) in enumerate(table.rows):
        if count == MAX_ROWS:
            raise Unreadable(f"has more than {MAX_ROWS:,} rows, the limit")
        if any(cells[width:]):
            hint = "; with decimal commas, use semicolons between cells"
            problem = f"row {row_number}: it has more cells than the header"
            raise Unreadable(problem + hint if table.delimiter == "," else problem)
        padded = cells + [""] * (width - len(cells))
        if table.delimiter == " ":
            first_row_of_length.setdefault(len(cells), row_number)
            others = (spreadsheets.number(padded[place]) for place in other_places)
            has_other_numbers = has_other_numbers or any(value is not None for value in others)
            if has_other_numbers and len(first_row_of_length) > 1:
                raise Unreadable(
                    f"row {first_row_of_length[min(first_row_of_length)]}: a cell is blank, and "
                    "spaces do not show which; fill it in, or put commas between cells"
                )
        yield Row(row_number, padded)


def value(row_number: int, name: str, cell: str) -> float:
    """The number in a cell of the column `name`. A blank a or b is NaN, as it may be fixed."""
    if not cell and name in ("a", "b"):
        return math.nan
    number = spreadsheets.number(cell)
    if name in ("i", "j", "M", "N"):
        allowed = "a whole number from 0"
        if number is not None and number >= 0 and (number.is_integer() or number == math.inf):
            return number
    else:
        allowed = "a number from 0 to 1"
        if number is not None and 0 <= number <= 1:
            return number
    raise Unreadable(f"row {row_number}: {name} must be {allowed}; got {spreadsheets.quoted(cell)}")


def _candidate(
    labels: dict[str, float],
    row_numbers: Int[np.ndarray, "rows"],
    values: Float[np.ndarray, "rows 4"],
) -> Candidate:
    """The candidate whose rows hold these values of i, j, a and b."""
    last_i, last_j = values[:, :2].max(axis=0)
    shape = (int(last_i) + 1, int(last_j) + 1) if max(last_i, last_j) < MAX_STATES else (1, 1)
    return Candidate(labels, shape, functools.partial(_policy, row_numbers, values))


def _policy(
    row_numbers: Int[np.ndarray, "rows"], values: Float[np.ndarray, "rows 4"], net: Network
) -> Policy:
    """The policy in rows of i, j, a and b, which must give each state of the network once."""
    _check_within(net, row_numbers, values[:, :2])
    i = values[:, 0].astype(int)
    j = values[:, 1].astype(int)
    row_of_state = _row_of_each_state(net, row_numbers, i, j)

    a_and_b = np.empty((2, *net.shape))
    a_and_b[:, i, j] = values[:, 2:].T
    for name, entries, is_free in zip("ab", a_and_b, net._free_entries(), strict=True):
        is_missing = np.isnan(entries) & is_free
        if is_missing.any():
            raise Unreadable(f"row {row_of_state[is_missing].min()}: {name} is blank")
    return Policy(*np.nan_to_num(a_and_b))


def _check_within(
    net: Network, row_numbers: Int[np.ndarray, "rows"], states: Float[np.ndarray, "rows 2"]
) -> None:
    """Refuses a row whose i or j is beyond the network's battery or relay."""
    for name, capacity, index, size in zip("ij", "MN", states.T, net.shape, strict=True):
        is_beyond = index >= size
        if not is_beyond.any():
            continue
        first = is_beyond.argmax()
        cause = f"{capacity} = {getattr(net, capacity)} allows 0 to {size - 1}"
        if index.min() == 1 and index.max() == size:
            cause = f"{name} seems to start at 1, and must start at 0: {cause}"
        raise Unreadable(f"row {row_numbers[first]}: {name} = {index[first]:g}, but {cause}")


def _row_of_each_state(
    net: Network,
    row_numbers: Int[np.ndarray, "rows"],
    i: Int[np.ndarray, "rows"],
    j: Int[np.ndarray, "rows"],
) -> Int[np.ndarray, "battery relay"]:
    """The number of the row that gives each state. A repeated or a missing state is refused."""
    row_of_state = np.zeros(net.shape, int)  # 0 where no row gives the state
    present, first_places = np.unique(np.ravel_multi_index((i, j), net.shape), return_index=True)
    row_of_state.flat[present] = row_numbers[first_places]

    first_rows = row_of_state[i, j]
    is_repeated = first_rows != row_numbers
    if is_repeated.any():
        place = is_repeated.argmax()
        raise Unreadable(
            f"row {row_numbers[place]}: state i = {i[place]}, j = {j[place]} is repeated from row "
            f"{first_rows[place]}"
        )
    if not row_of_state.all():
        missing_i, missing_j = np.argwhere(row_of_state == 0)[0]
        raise Unreadable(
            f"is incomplete: state i = {missing_i}, j = {missing_j} is missing; its rows reach "
            f"i = {i.max()}, j = {j.max()}, and M = {net.M}, N = {net.N}"
        )
    return row_of_state
