"""Policies in a table with the columns i, j, a and b: one row for each state."""

import array
import collections
import functools
import itertools
import re

import numpy as np

from ccrn_jax.formats import spreadsheets
from ccrn_jax.formats.candidates import LABELS, Candidate, lone_matrix
from ccrn_jax.formats.spreadsheets import NoHeader, Unreadable
from ccrn_jax.model.network import MAX_STATES, Network
from ccrn_jax.model.parameters import BEYOND_THE_PAPER
from ccrn_jax.model.policy import Policy, free_entries

_COLUMNS = ("i", "j", "a", "b")
_CASES = ("model", "max_delay")  # these too tell a saved result's policies apart


def has_header(text: str) -> bool:
    try:
        return bool(spreadsheets.table(text, _COLUMNS))
    except NoHeader:
        return False


def candidates(text: str) -> list[Candidate]:
    try:
        header, rows = spreadsheets.table(text, _COLUMNS)
    except NoHeader as reason:
        return [_with_no_header(text, reason)]
    labels = tuple(name for name in LABELS if name in header or name not in BEYOND_THE_PAPER)
    labels = labels if {label.lower() for label in labels} <= set(header) else ()
    keys = [
        header.index(name.lower())
        for name in (*labels, *_CASES)
        if labels and name.lower() in header
    ]
    places = [header.index(name) for name in _COLUMNS]

    groups: dict[tuple, array.array] = collections.defaultdict(lambda: array.array("d"))
    for count, (row, cells) in enumerate(rows):
        if count == MAX_STATES:
            raise Unreadable(f"has more than {MAX_STATES:,} rows, the limit")
        values = (_value(row, name, cells[k]) for name, k in zip(_COLUMNS, places, strict=True))
        groups[tuple(cells[k] for k in keys)].extend((row, *values))
    if not groups:
        raise Unreadable("has no rows below its header")
    return [
        _candidate(
            {k: _value(int(group[0]), k, cell) for k, cell in zip(labels, key, strict=False)},
            np.reshape(group, (-1, 5)),
        )
        for key, group in groups.items()
    ]


def _candidate(labels: dict[str, float], table: np.ndarray) -> Candidate:
    """From the row number, i, j, a and b of each row."""
    ends = table[:, 1:3].max(0)
    shape = tuple(int(end) + 1 for end in ends) if ends.max() < MAX_STATES else ()
    return Candidate(labels, shape, functools.partial(_policy, table))


def _with_no_header(text: str, reason: NoHeader) -> Candidate:
    """Only if the fixed entries show that the columns are i, j, a and b, and in no other order."""
    first = re.search(r"(?<![^\r\n])[\s\"]*[0-9]", text)  # any title above that is left out
    try:
        table = spreadsheets.matrix(text[first.start() if first else 0 :])
    except Unreadable:
        raise reason from None
    if (
        table.shape[1] != 4
        or (table[:, :2] % 1).any()
        or len(np.unique(table[:, :2], axis=0)) < len(table)
    ):
        raise reason if first and text[: first.start()].strip() else lone_matrix(table.shape)

    def fits(j: int, a: int) -> bool:
        relay = table[:, j]
        return bool(
            (table[relay == relay.max(), a] == 0).all() and (table[relay == 0, 5 - a] == 1).all()
        )

    whole = (
        table.min() >= 0
        and len(table) == np.prod(table[:, :2].max(0) + 1)
        and table[:, 2:].max() <= 1
    )
    if not whole or [order for order in itertools.product((0, 1), (2, 3)) if fits(*order)] != [
        (1, 2)
    ]:
        raise Unreadable(
            f"{reason}, and its numbers leave their order in doubt; add the line i,j,a,b"
        )
    return _candidate({}, np.column_stack([1 + np.arange(len(table)), table]))


def _value(row: int, name: str, cell: str) -> float:
    if not cell and name in ("a", "b"):
        return np.nan  # allowed where the entry is fixed
    value = spreadsheets.number(cell)
    if name in ("i", "j", "M", "N"):
        if value is None or value < 0 or (value % 1 > 0):
            raise Unreadable(f"row {row}: {name} must be a whole number from 0; got {cell!r:.40}")
    elif value is None or not 0 <= value <= 1:
        raise Unreadable(f"row {row}: {name} must be a number from 0 to 1; got {cell!r:.40}")
    return value


def _policy(table: np.ndarray, net: Network) -> Policy:
    rows, indices = table[:, 0].astype(int), table[:, 1:3].T
    for name, queue, index, size in zip("ij", "MN", indices, net.shape, strict=True):
        if (beyond := index >= size).any():
            first = beyond.argmax()
            cause = f"{queue} = {getattr(net, queue)} allows 0 to {size - 1}"
            if (index.min(), index.max()) == (1, size):
                cause = f"{name} seems to start at 1, and must start at 0: {cause}"
            raise Unreadable(f"row {rows[first]}: {name} = {index[first]:g}, but {cause}")

    i, j = indices.astype(int)
    source = np.zeros(net.shape, int)  # the first row of each state, or 0
    present, firsts = np.unique(i * net.shape[1] + j, return_index=True)
    source.flat[present] = rows[firsts]
    if (repeated := source[i, j] != rows).any():
        k = repeated.argmax()
        state = f"state i = {i[k]}, j = {j[k]}"
        raise Unreadable(f"row {rows[k]}: {state} is repeated from row {source[i[k], j[k]]}")
    if not source.all():
        state = "state i = {}, j = {} is missing".format(*np.argwhere(source == 0)[0])
        reach = f"its rows reach i = {i.max()}, j = {j.max()}, and M = {net.M}, N = {net.N}"
        raise Unreadable(f"is incomplete: {state}; {reach}")

    arrays = np.empty((2, *net.shape))
    arrays[:, i, j] = table[:, 3:].T
    for name, values, free in zip("ab", arrays, free_entries(net), strict=True):
        if (blank := np.isnan(values) & free).any():
            raise Unreadable(f"row {source[blank].min()}: {name} is blank")
    return Policy(*np.nan_to_num(arrays))
