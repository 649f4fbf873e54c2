"""Text and tables as editors and spreadsheets save them, in any encoding and locale."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

_MARKS = {  # longest first, since one starts with another
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DELIMITERS = ",;\t| "
_HEADER_WITHIN = 200  # lines
_LONGEST_LINE, _MOST_ROWS = 100_000, 1_000_000
_NUMBER = re.compile(r"[+-]?(([0-9]+[.,]?[0-9]*|[.,][0-9]+)(e[+-]?[0-9]+)?|inf)", re.IGNORECASE)


class Unreadable(Exception):
    """Says what is wrong with a file, in words that follow its name."""


class NoHeader(Unreadable):
    pass


def decoded(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in (start := content[:4096]):
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    # All that matters is ASCII, so in any code page a title or a note may come out as it likes.
    text = content.decode(encoding, "replace")
    if "\0" in text or content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise Unreadable("is not text; save a workbook as .xlsx or CSV")
    return text.strip("\ufeff\x1a")


def name(cell: str) -> str:
    return cell.strip().strip("\"'#%").strip().lower()


def number(cell: str) -> float | None:
    """With a decimal point or a decimal comma. None if the cell holds anything else."""
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def table(text: str, needed: Collection[str]) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """The first header with the needed names, and the rows below it, each with its line number."""
    lines = _lines(text)
    for above, line in enumerate(itertools.islice(lines, _HEADER_WITHIN), 1):
        for delimiter in _DELIMITERS:
            header = [
                name(cell) for cell in next(_reader(iter([_uncommented(line)]), delimiter), [])
            ]
            if set(needed) <= set(header):
                if twice := [each for each in needed if header.count(each) > 1]:
                    raise Unreadable(f"row {above}: two columns are named {twice[0]}")
                while not header[-1]:
                    header.pop()
                return header, _rows(lines, delimiter, header, above)
    raise NoHeader(f"has no header row with the columns {', '.join(needed)}")


def matrix(text: str) -> np.ndarray:
    """Rows of numbers alone, all of one length."""
    lines = [line for line in _lines(text) if line.strip(_DELIMITERS + "\n")[:1] not in "#%"]
    if len(lines) > _MOST_ROWS:
        raise Unreadable(f"has more than {_MOST_ROWS:,} rows, the limit")
    for delimiter in ";\t|, ":
        with contextlib.suppress(csv.Error):
            rows = (filter(None, map(str.strip, row)) for row in _reader(iter(lines), delimiter))
            cells = [[number(cell) for cell in row] for row in rows]
            if len({len(row) for row in cells}) == 1 and not any(None in row for row in cells):
                return np.array(cells)
    raise Unreadable("is no matrix of numbers")


def _uncommented(line: str) -> str:
    """NumPy writes a header after "# ". A mark that is a cell of its own stays."""
    return re.sub(r"^[#%]+ +(?=[^\s,;|])", "", line)


def _lines(text: str) -> Iterator[str]:
    for row, line in enumerate(io.StringIO(text, newline=None), 1):
        if len(line) > _LONGEST_LINE:
            raise Unreadable(f"row {row}: it is longer than {_LONGEST_LINE:,} characters")
        yield line


def _reader(lines: Iterator[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _rows(
    lines: Iterator[str], delimiter: str, header: list[str], above: int
) -> Iterator[tuple[int, list[str]]]:
    reader = _reader(lines, delimiter)
    try:
        for raw in reader:
            row, cells = above + reader.line_num, [cell.strip() for cell in raw]
            if any(cells[len(header) :]):
                hint = "; with decimal commas, use semicolons between cells" * (delimiter == ",")
                raise Unreadable(f"row {row}: it has more cells than the header{hint}")
            if any(cells) and not cells[0].startswith(("#", "%")):
                yield row, cells + [""] * (len(header) - len(cells))
    except csv.Error as error:
        raise Unreadable(f"row {above + reader.line_num}: {error}") from None
