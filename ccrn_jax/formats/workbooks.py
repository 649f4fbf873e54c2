"""The sheets of an .xlsx workbook, each as rows of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import NamedTuple

from ccrn_jax.formats import contents
from ccrn_jax.formats.spreadsheets import Row


class _Cell(NamedTuple):
    """A cell that the file holds. Its row and column count from 0."""

    sheet: str
    row: int
    column: int
    text: str
    data_type: str  # openpyxl's: "f" for a formula, "n" for a number or nothing, and others


def read(content: bytes) -> dict[str, list[Row]]:
    """The rows of each sheet that is not blank, by the sheet's name.

    A number keeps every bit in its text. A formula gives the value that was saved with it, or else
    its own text, which starts with "=".
    """
    sheets: dict[str, list[Row]] = {}
    formulas: set[tuple[str, int, int]] = set()
    for cell in _cells(content, saved_values=False):
        if not cell.text:
            continue
        rows = sheets.setdefault(cell.sheet, [])
        rows.extend(Row(above + 1, []) for above in range(len(rows), cell.row + 1))
        cells = rows[cell.row].cells
        cells.extend([""] * (cell.column - len(cells)))
        cells.append(cell.text)
        if cell.data_type == "f":
            formulas.add((cell.sheet, cell.row, cell.column))

    for cell in _saved_values(content, formulas):
        sheets[cell.sheet][cell.row].cells[cell.column] = cell.text
    return sheets


def _saved_values(content: bytes, formulas: set[tuple[str, int, int]]) -> list[_Cell]:
    """The values of the formulas at these places, as far as a spreadsheet program computed them.

    A library that writes a formula cannot compute it. It saves no value, as openpyxl does, or saves
    0 and asks for the workbook to be recalculated, as XlsxWriter does.
    """
    if not formulas:
        return []
    values = [
        cell
        for cell in _cells(content, saved_values=True)
        if (cell.sheet, cell.row, cell.column) in formulas
        and (cell.text or cell.data_type == "str")  # the value "" is a blank that was computed
    ]
    if all(cell.text == "0" for cell in values) and _asks_to_be_recalculated(content):
        return []
    return values


def _asks_to_be_recalculated(content: bytes) -> bool:
    """Whether the workbook sets `fullCalcOnLoad`, which openpyxl reports as set if it is absent."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = [name for name in archive.namelist() if name.endswith("workbook.xml")]
        return any(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(name)) for name in parts)


def _cells(content: bytes, saved_values: bool) -> Iterator[_Cell]:
    """Every cell, row by row. openpyxl gives either the formulas or their saved values."""
    import openpyxl  # slow to import

    items = 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles and extensions that it does not keep
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=saved_values)
        for sheet in book:
            sheet.reset_dimensions()  # what a sheet says of its size may be wrong
            for row, cells in enumerate(sheet.iter_rows()):
                items += len(cells) + 1
                contents.check_items(items)
                for column, cell in enumerate(cells):
                    text = _text(cell.value, cell.data_type)
                    yield _Cell(sheet.title, row, column, text, cell.data_type)


def _text(value: object, data_type: str) -> str:
    """The text of a cell's value, which is "" for a blank."""
    if data_type == "f" and not isinstance(value, str):  # a formula over a range of cells
        return getattr(value, "text", None) or "="
    return "" if value is None else str(value).strip()
