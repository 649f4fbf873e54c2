"""A policy in two sheets named a and b: a row for each battery level, a column for each relay's.

Three things can stand between the cells and the matrices.

- A header row may number the columns, and an index column the rows, as pandas writes them. From
  0, 1, 2 on those are plain to see, but 0 and 0, 1 could be probabilities too.
- The fixed entries, a's last column and b's first, may be blank.
- A matrix may start in any cell, so a blank first column could be a margin too.

So every reading that the cells allow is listed. If more than one is left, the network picks.
"""

from __future__ import annotations

import functools
import itertools
import re
import warnings
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from ccrn_jax.formats import contents, spreadsheets
from ccrn_jax.formats.candidates import Candidate, of_arrays
from ccrn_jax.formats.contents import Unreadable
from ccrn_jax.formats.spreadsheets import Row
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.tabulated import Tabulated

_CORNERS = ("", "i", "i\\j", "i/j", "battery")  # where the header row meets the index column
_NO_FIXED_ENTRIES = (
    "the last column of a is not 0 or the first of b is not 1. They are fixed entries, and are "
    "ignored; if those were left out, add them"
)

_Verdict = Literal["no", "maybe", "yes"]


class _Block(NamedTuple):
    """A rectangle of cells, with the place that its rows and columns have in the sheet."""

    name: str  # a or b
    cells: Shaped[np.ndarray, "rows columns"]  # of str
    row_numbers: list[int]  # from 1
    columns: list[int]  # from 0, which is column A


class _Reading(NamedTuple):
    """One way to take the sheets, with what it assumes beyond the plainest, if anything."""

    candidate: Candidate
    assumption: str


def candidate(a_rows: list[Row], b_rows: list[Row]) -> Candidate:
    """The policy in the rows of the sheets a and b."""
    a, b = _without_spacers(_block("a", a_rows), _block("b", b_rows))
    readings = _readings(a, b)
    sizes = []
    for axis in (0, 1):
        shown = {reading.candidate.shape[axis] for reading in readings} - {1}
        sizes.append(shown.pop() if len(shown) == 1 else 1)
    doubt = next((reading.assumption for reading in readings if reading.assumption), "")
    policy = functools.partial(_policy, readings)
    return Candidate({}, (sizes[0], sizes[1]), policy, doubt, readings[0].candidate.caveat)


def _policy(readings: list[_Reading], net: Tabulated) -> Policy:
    """The policy of the first reading that fits the network, with a note of what it assumes."""
    refusals = []
    for reading in readings:
        try:
            policy = reading.candidate.policy(net)
        except Unreadable as refusal:
            refusals.append(refusal)
            continue
        if reading.assumption:
            sizes = f"M = {net.M}, N = {net.N}" if isinstance(net, Network) else net.shape
            message = f"to fit {sizes}, it is assumed that {reading.assumption}"
            warnings.warn(message, stacklevel=4)
        return policy
    raise Unreadable(
        f"{refusals[0]}. That shape counts a blank column of fixed entries, and leaves out a "
        "header row or an index column that counts from 0"
    )


def _block(name: str, rows: list[Row]) -> _Block:
    """The smallest rectangle around the cells of a sheet, without titles and blank rows."""
    rows = [row for row in rows if spreadsheets.has_data(_without_margin(row))]
    if rows and all(len(row.cells) == 1 for row in rows):
        rows = _split_pasted_text(rows)
    if not rows:
        raise Unreadable(f"has no numbers in its sheet {name}")
    titles = next((count for count, row in enumerate(rows) if not _is_title(row)), 0)
    if len(_without_margin(rows[titles]).cells) > 1:  # above one column, words may be a bad entry
        rows = rows[titles:]

    used = [column for row in rows for column, cell in enumerate(row.cells) if cell]
    columns = list(range(min(used), max(used) + 1))
    contents.check_items(len(rows) * len(columns))
    cells = np.full((len(rows), len(columns)), "", object)
    for position, row in enumerate(rows):
        own = row.cells[columns[0] : columns[-1] + 1]
        cells[position, : len(own)] = own
    return _Block(name, cells, [row.number for row in rows], columns)


def _without_margin(row: Row) -> Row:
    """The row from its first cell that is not blank."""
    return Row(row.number, list(itertools.dropwhile(lambda cell: not cell, row.cells)))


def _is_title(row: Row) -> bool:
    """Whether a row is one cell of words, which a formula and its error are not."""
    first, *rest = _without_margin(row).cells
    return not any(rest) and first[0].isalpha() and spreadsheets.number(first) is None


def _split_pasted_text(rows: list[Row]) -> list[Row]:
    """The rows of one column, split into cells if they are whole lines such as "0.5 0.25 0"."""
    lines = [row.cells[0] for row in rows]
    if all(spreadsheets.number(line) is not None for line in lines):
        return rows
    split = spreadsheets.numbers_in_text("\n".join(lines))
    if split is None or len(split) != len(rows):
        return rows
    return [Row(row.number, parts.cells) for row, parts in zip(rows, split, strict=True)]


def _without_spacers(a: _Block, b: _Block) -> tuple[_Block, _Block]:
    """The blocks without the columns that are blank inside both, which only space out the rest."""
    spacers = _blank_columns(a) & _blank_columns(b)

    def without(block: _Block) -> _Block:
        kept = [column not in spacers for column in block.columns]
        columns = list(itertools.compress(block.columns, kept))
        return block._replace(cells=block.cells[:, kept], columns=columns)

    return without(a), without(b)


def _blank_columns(block: _Block) -> set[int]:
    return set(itertools.compress(block.columns, (block.cells == "").all(axis=0)))


def _readings(a: _Block, b: _Block) -> list[_Reading]:
    """Every reading of the blocks that gives probabilities, with the plainest first."""
    headers = _choices(_has_header(a), _has_header(b))
    indices = _choices(_has_index(a), _has_index(b))
    if len(headers) > 1 and _only_first_row_breaks_fixed_entries(a, b):
        headers = headers[1:]

    readings = []
    refusals = []
    for header, index in itertools.product(headers, indices):
        assumed = []
        if header != headers[0]:
            assumed.append("the first row is a header")
        if index != indices[0]:
            assumed.append("the first column is an index")
        bare_a = _without_labels(a, header[0], index[0])
        bare_b = _without_labels(b, header[1], index[1])
        # A header shows where each matrix starts and ends, and an index where it starts.
        a_may_end_early = not header[0]
        b_may_start_late = not header[1] and not index[1]
        alignments = _alignments(bare_a, bare_b, a_may_end_early, b_may_start_late)
        for full_a, full_b, margin in alignments:
            try:
                found = of_arrays({}, _probabilities(full_a), _probabilities(full_b))
            except Unreadable as refusal:
                refusals.append(refusal)
                continue
            if not _has_fixed_entries(full_a.cells, full_b.cells):
                found = found._replace(caveat=_NO_FIXED_ENTRIES)
            readings.append(_Reading(found, " and ".join(assumed + margin)))
    if not readings:
        raise refusals[0]
    if readings[0].assumption and len(readings) == 1:  # the cells ruled out the others
        return [readings[0]._replace(assumption="")]
    return readings


def _choices(in_a: _Verdict, in_b: _Verdict) -> list[tuple[bool, bool]]:
    """The ways in which a and b may have one kind of label, as (whether a does, whether b does).

    A sheet that leaves it open follows the other, if that one is clear.
    """
    if in_a == in_b == "maybe":
        return [(False, False), (True, True)]
    if "no" in (in_a, in_b):
        return [(in_a == "yes", in_b == "yes")]
    return [(True, True)]


def _has_header(block: _Block) -> _Verdict:
    """Whether the first row numbers the columns."""
    return "yes" if _has_corner(block) else _is_numbering(block.cells, "j")


def _has_index(block: _Block) -> _Verdict:
    """Whether the first column numbers the rows."""
    return "yes" if _has_corner(block) else _is_numbering(block.cells.T, "i")


def _has_corner(block: _Block) -> bool:
    """Whether the block has both a header and an index, which meet in a cell with no number."""
    corner = block.cells[0, 0].lower().replace(" ", "")
    return (
        corner in _CORNERS
        and _is_numbering(block.cells[:, 1:], "j") != "no"
        and _is_numbering(block.cells[1:].T, "i") != "no"
    )


def _is_numbering(cells: Shaped[np.ndarray, "lines entries"], letter: str) -> _Verdict:
    """Whether the first of several lines counts from 0, as 0, 1, 2 or as j=0, j=1, j=2."""
    if len(cells) < 2 or cells.size == 0:
        return "no"
    labels = cells[0].tolist()
    for count, label in enumerate(labels):
        if not re.fullmatch(rf"({letter} *[=_]? *)?{count}(\.0)?", label.lower()):
            return "no"
    could_be_probabilities = len(labels) <= 2 and spreadsheets.number(labels[0]) is not None
    return "maybe" if could_be_probabilities else "yes"


def _only_first_row_breaks_fixed_entries(a: _Block, b: _Block) -> bool:
    """Whether a first row of 0, 1 is a header by the evidence of the rows below it.

    As data it would have a full relay admit and an empty one send, which no other row does.
    """
    has_two_columns = a.columns == b.columns and len(a.columns) == 2
    return has_two_columns and _has_fixed_entries(a.cells[1:], b.cells[1:])


def _has_fixed_entries(a: Shaped[np.ndarray, "_ _"], b: Shaped[np.ndarray, "_ _"]) -> bool:
    """Whether the cells of a's last column are 0 or blank, and those of b's first 1 or blank.

    A single column stands for every level of the relay, so it has no fixed entries to show.
    """
    a_is_fixed = all(not cell or spreadsheets.number(cell) == 0 for cell in a[:, -1])
    b_is_fixed = all(not cell or spreadsheets.number(cell) == 1 for cell in b[:, 0])
    return (a_is_fixed or a.shape[1] == 1) and (b_is_fixed or b.shape[1] == 1)


def _without_labels(block: _Block, has_header: bool, has_index: bool) -> _Block:
    top = int(has_header)
    left = int(has_index)
    cells = block.cells[top:, left:]
    return _Block(block.name, cells, block.row_numbers[top:], block.columns[left:])


def _alignments(
    a: _Block, b: _Block, a_may_end_early: bool, b_may_start_late: bool
) -> list[tuple[_Block, _Block, list[str]]]:
    """The blocks with any blank column of fixed entries put back, and what each way assumes."""
    a_ends_early = a_may_end_early and a.columns[-1] == b.columns[-1] - 1
    b_starts_late = b_may_start_late and b.columns[0] == a.columns[0] + 1
    full_a = _with_blank_column(a, len(a.columns), a.columns[-1] + 1)
    full_b = _with_blank_column(b, 0, b.columns[0] - 1)
    with_margin = (a, b, ["the blank column left of b is a margin"])

    if a_ends_early and b_starts_late:
        # Two whole matrices, of which b was put a column further right, would look the same.
        if _has_fixed_entries(a.cells, b.cells):
            return [(full_a, full_b, []), with_margin]
        return [(full_a, full_b, [])]
    # A single column stands for every level of the relay, so it lacks none.
    if b_starts_late and len(a.columns) == 1:
        return [(a, full_b, []), with_margin]
    if a_ends_early and a.columns[0] == b.columns[0] and len(a.columns) > 1:
        return [(full_a, b, [])]
    if b_starts_late and a.columns[-1] == b.columns[-1] and len(b.columns) > 1:
        return [(a, full_b, [])]
    return [(a, b, [])]


def _with_blank_column(block: _Block, position: int, column: int) -> _Block:
    """The block with the sheet's `column`, which is blank, inserted at `position`."""
    columns = [*block.columns[:position], column, *block.columns[position:]]
    return block._replace(cells=np.insert(block.cells, position, "", axis=1), columns=columns)


def _probabilities(block: _Block) -> Float[np.ndarray, "rows columns"]:
    """The numbers in a block. A fixed entry may be blank, and is then 0."""
    from openpyxl.utils import get_column_letter  # slow to import

    width = len(block.columns)
    fixed_column = width - 1 if block.name == "a" else 0
    values = np.zeros(block.cells.shape)
    for (row, column), cell in np.ndenumerate(block.cells):
        if not cell and column == fixed_column and width > 1:
            continue
        value = spreadsheets.number(cell)
        if value is not None and 0 <= value <= 1:
            values[row, column] = value
            continue
        address = f"{get_column_letter(block.columns[column] + 1)}{block.row_numbers[row]}"
        got = spreadsheets.quoted(cell) if cell else "a blank, which only a fixed entry may be"
        problem = f"sheet {block.name}, cell {address}: it must be a number from 0 to 1; got {got}"
        if (row == 0 or column == 0) and not cell.startswith(("=", "#")):
            problem += ". Any header must count j from 0, and any index must count i from 0"
        raise Unreadable(problem)
    return values
