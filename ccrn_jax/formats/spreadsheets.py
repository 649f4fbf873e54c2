"""Rows of cells, and how text splits into them as editors and spreadsheets save it."""

import csv
import io
import itertools
import re
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from ccrn_jax.formats import contents
from ccrn_jax.formats.contents import Unreadable

MAX_ROWS = 1_000_000

_HEADER_WITHIN = 200  # rows
_LONGEST_LINE = 100_000  # characters
_NUMBER = re.compile(r"[+-]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]+)?|inf)", re.IGNORECASE)
_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_ERROR_VALUE = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")  # of a failed formula, such as #DIV/0!


class Row(NamedTuple):
    """A row's number, from 1, and the text of its cells. A blank cell is "" and keeps its place."""

    number: int
    cells: list[str]


class Table(NamedTuple):
    """A header, and the rows below it.

    Attributes:
        header: the names of the columns, in lower case.
        rows: those that are neither blank nor comments. A row may be shorter than the header.
        delimiter: what splits the cells of a text, or None in a workbook.
    """

    header: list[str]
    rows: Iterator[Row]
    delimiter: str | None


def number(cell: str) -> float | None:
    """The number in a cell, with a decimal point or comma, or None if it holds anything else."""
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    return _TRUTH_VALUES.get(cell.lower())


def quoted(cell: str) -> str:
    """A cell that should be a number, as an error shows it."""
    if cell.startswith("="):
        return (
            f"the formula {cell!r:.40} with no saved value; recalculate the file in a spreadsheet "
            "program, and save it"
        )
    return f"{cell!r:.40}"


def has_data(row: Row) -> bool:
    """Whether a row is neither blank nor a comment, which starts with # or %."""
    first = next(filter(None, row.cells), "")
    if first.startswith(("#", "%")) and first == row.cells[0]:
        return bool(_ERROR_VALUE.fullmatch(first))
    return bool(first)


def table_in_sheet(rows: list[Row], needed: Collection[str]) -> Table | None:
    """The table below the first row that names the needed columns, or None if no row does."""
    for position, row in enumerate(rows[:_HEADER_WITHIN]):
        if header := _header(row, needed):
            return Table(header, filter(has_data, rows[position + 1 :]), None)
    return None


def table_in_text(text: str, needed: Collection[str]) -> Table | None:
    """The table below the first line that names the needed columns, or None if no line does.

    The header shows the delimiter. Each line above it is split alone, so that a stray quotation
    mark in a title does not swallow the table.
    """
    lines = _lines(text)
    for row_number, line in enumerate(itertools.islice(lines, _HEADER_WITHIN), 1):
        # NumPy writes a header after "# ". A mark that is a cell of its own stays.
        uncommented = re.sub(r"^[#%]+ +(?=[^\s,;|])", "", line)
        for delimiter in ",;\t| ":
            row = next(_split([uncommented], delimiter, row_number - 1))
            if header := _header(row, needed):
                rows = _split(lines, delimiter, row_number)
                return Table(header, filter(has_data, rows), delimiter)
    return None


def numbers_in_text(text: str) -> list[Row] | None:
    """The rows of a text with no header, or None if no delimiter splits it into numbers."""
    # A comma comes late, since it may be a decimal one. Alone, as in "1,0", it splits two cells.
    for delimiter in ";\t|, ":
        if delimiter not in text and delimiter != " ":
            continue
        lines = ("" if line.lstrip().startswith(("#", "%")) else line for line in _lines(text))
        rows = numbers_in_rows(_split(map(_without_open_quote, lines), delimiter, 0))
        if rows and (delimiter == " " or any(len(row.cells) > 1 for row in rows)):
            return rows
    return None


def numbers_in_rows(rows: Iterable[Row]) -> list[Row] | None:
    """The rows below any title, or None unless all their cells are numbers or blank."""
    found: list[Row] = []
    for row in itertools.dropwhile(_is_title, filter(has_data, rows)):
        if any(cell and number(cell) is None for cell in row.cells):
            return None
        if len(found) == MAX_ROWS:
            raise Unreadable(f"has more than {MAX_ROWS:,} rows, the limit")
        found.append(row)
    return found or None


def _is_title(row: Row) -> bool:
    """Whether a row starts with words, and not with a number."""
    first = next(filter(None, row.cells))
    return not first[0].isdigit() and number(first) is None


def _without_open_quote(line: str) -> str:
    """A line that can be split alone: an unpaired quotation mark would run on to the next."""
    return line.replace('"', "") if line.count('"') % 2 else line


def _header(row: Row, needed: Collection[str]) -> list[str] | None:
    """The names in a row, up to its last, if the needed ones are among them."""
    names = [contents.plain_name(cell) for cell in row.cells]
    if not set(needed) <= set(names):
        return None
    for name in needed:
        if names.count(name) > 1:
            raise Unreadable(f"row {row.number}: two columns are named {name}")
    while not names[-1]:
        names.pop()
    return names


def _lines(text: str) -> Iterator[str]:
    """The lines of a text, whichever line ending it has."""
    for row_number, line in enumerate(io.StringIO(text, newline=None), 1):
        if len(line) > _LONGEST_LINE:
            raise Unreadable(f"row {row_number}: it is longer than {_LONGEST_LINE:,} characters")
        yield line


def _split(lines: Iterable[str], delimiter: str, rows_above: int) -> Iterator[Row]:
    """The cells of each line. The delimiter " " stands for any run of white space."""
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield Row(rows_above + reader.line_num, [cell.strip() for cell in cells])
    except csv.Error as error:
        raise Unreadable(f"row {rows_above + reader.line_num}: {error}") from None
