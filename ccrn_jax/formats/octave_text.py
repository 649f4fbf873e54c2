"""The variables in Octave's text format, which its `save` writes by default.

A variable is a line `# name:`, a line `# type:`, the keywords of that type and then its data:

    # name: a
    # type: matrix
    # rows: 1
    # columns: 2
     0.5 0

Nothing marks the end of a struct, a cell array or a function handle. Each states how many
variables follow inside it, and a string how many bytes, so the file is parsed by those counts.
"""

from __future__ import annotations

import codecs
import functools
import math
import re

import numpy as np
from jaxtyping import Float, Inexact

from ccrn_jax.formats import contents, variables
from ccrn_jax.formats.contents import Unreadable
from ccrn_jax.formats.variables import Container, Numeric, Other, Value, Variables

_FIRST_VARIABLE = re.compile(rb"(?<![^\r\n])[#%] name: [^\r\n]*\s+[#%] type: ")
_NAME_LINE = re.compile(rb"^[#%] name: ", re.MULTILINE)
_NEXT_KEYWORD = re.compile(rb"\s*[#%] (\w+):(.*)\n?")
_NEXT_LINE = re.compile(rb"\s*(.*)\n?")
_KEYWORD_LINE = re.compile(r"^[#%] (\w+): (.*?)\s*$", re.MULTILINE)
_COMMENT_LINE = re.compile(r"^[#%].*", re.MULTILINE)

_STRING_TYPES = ("string", "sq_string", "null_string", "null_sq_string")
_NUMERIC_TYPE = re.compile(r"bool|(.* )?(scalar|matrix)|null_matrix|(double_)?range")
_RANGE_TOLERANCE = 3 * np.finfo(float).eps  # Octave's own, for whether a range reaches its limit


def is_octave_text(content: bytes) -> bool:
    """Whether a variable begins near the start of the content, which is in ASCII or UTF-8."""
    return bool(_FIRST_VARIABLE.search(content[:4096]))


def read(content: bytes) -> Variables:
    """The variables by name. As in Octave, the last of a name wins, after `save -append`.

    A `Numeric` parses its numbers only when it is loaded, so damage to them raises `Unreadable`
    then, and any other damage here. A `Container` holds further values, and an `Other` only says
    what was passed over.
    """
    content = content.removeprefix(codecs.BOM_UTF8)
    # A string may hold any line ending, so only the file's own, that of its first line, is changed.
    line_ending = re.search(rb"\r\n|\r|\n", content)
    if line_ending:
        content = content.replace(line_ending[0], b"\n")
    # Refuses too large a file before parsing it. A space or a newline goes with each number.
    contents.check_items(content.count(b" ") + content.count(b"\n"))
    return _Parser(content).variables()


class _Parser:
    """Reads a file by recursive descent. Each method consumes what it returns."""

    def __init__(self, content: bytes) -> None:
        self._content = content
        self._position = 0

    def variables(self) -> Variables:
        """All the variables at the top of the file."""
        found: Variables = {}
        self._up_to_next_variable()
        while self._position < len(self._content):
            name, value = self._variable(depth=0)
            found[name] = value
        return found

    def _variable(self, depth: int) -> tuple[str, Value]:
        """The name and the value of the next variable, which is inside `depth` others."""
        if depth > variables.MAX_DEPTH:
            raise Unreadable("is nested too deeply")
        name = self._required("name")
        type_name = self._required("type").removeprefix("global ")
        value: Value
        if _NUMERIC_TYPE.fullmatch(type_name):
            data = self._up_to_next_variable()
            return name, Numeric(functools.partial(_array, name, type_name, data))
        if type_name in _STRING_TYPES:
            value = self._string()
        elif type_name == "cell":
            value = self._cell_array(depth)
        elif type_name == "scalar struct":
            value = variables.struct(self._fields(depth))
        elif type_name in ("struct", "class"):
            value = self._struct_array(depth)
        elif type_name == "function handle":
            value = self._function_handle(depth)
        elif type_name == "lazy_index":  # what `find` returns: a wrapper of one matrix
            _, value = self._variable(depth + 1)
        else:
            value = Other(f"a value of Octave's type {type_name!r:.40}")

        # Pass over the rest of this variable. A `type` or `length` in that may announce variables
        # inside it, which would then be taken for its neighbours.
        if re.search(rb"^[#%] (type|length):", self._up_to_next_variable(), re.MULTILINE):
            raise Unreadable(
                f"leaves in doubt where its variable {name}, of type {type_name!r:.40}, ends; "
                "use save('policy.txt', 'a', 'b')"
            )
        return name, value

    def _string(self) -> Other:
        """Passes over text by its length, since it may hold lines that look like keywords."""
        if shape := self._dimensions():
            self._skip_text(math.prod(shape))
        else:
            rows = self._optional("elements") or "1"
            for _ in range(self._count(rows)):
                self._skip_text(self._count(self._required("length")))
        return Other("text")

    def _cell_array(self, depth: int) -> Container:
        """A cell array. After its shape, each element is saved as a variable, column by column."""
        shape = self._dimensions()
        if not shape:
            shape = [self._count(self._required(keyword)) for keyword in ("rows", "columns")]
        elements = [self._variable(depth + 1) for _ in range(math.prod(shape))]
        return variables.cell_array(value for _, value in elements)

    def _fields(self, depth: int) -> Variables:
        """The fields of a struct or of an object."""
        self._optional("classname")
        self._dimensions()
        count = self._count(self._required("length"))
        return dict(self._variable(depth + 1) for _ in range(count))

    def _struct_array(self, depth: int) -> Container:
        """An array of structs or objects. Each field is saved as a cell array over the elements."""
        elements: dict[str, Variables] = {}
        for field, column in self._fields(depth).items():
            by_position = column.members if isinstance(column, Container) else {"1": column}
            for position, value in by_position.items():
                elements.setdefault(position, {})[field] = value
        return variables.struct_array(variables.struct(fields) for fields in elements.values())

    def _function_handle(self, depth: int) -> Other:
        """Passes over a handle, with the variables that it captured or the list of its parents."""
        self._optional("octaveroot")
        self._optional("path")
        subtype = self._optional("subtype")
        if self._peek_keyword() != "name":  # of a nested function, Octave saves nothing at all
            if self._line() == "@<anonymous>":
                self._line()  # its expression
                for _ in range(self._count(self._optional("length") or "0")):
                    self._variable(depth + 1)
            elif subtype == "scopedfunction":
                self._cell_array(depth)
        return Other("a function handle")

    def _dimensions(self) -> list[int]:
        """The shape that follows the keyword `ndims`, or [] if that is not next."""
        if self._optional("ndims") is None:
            return []
        return [self._count(word) for word in self._line().split()]

    def _peek_keyword(self) -> str | None:
        """The keyword of the next line, if it has one. The line is not consumed."""
        match = _NEXT_KEYWORD.match(self._content, self._position)
        return match[1].decode() if match else None

    def _optional(self, keyword: str) -> str | None:
        """The value of the next line if that is `# keyword: value`, and otherwise None."""
        if self._peek_keyword() != keyword:
            return None
        return self._line().partition(":")[2].strip()

    def _required(self, keyword: str) -> str:
        """The value of the next line, which must be `# keyword: value`."""
        value = self._optional(keyword)
        if value is None:
            raise self._damaged(f"a line '# {keyword}:' must follow")
        return value

    def _line(self) -> str:
        """The next line that is not blank, or "" at the end of the file."""
        match = _NEXT_LINE.match(self._content, self._position)
        assert match, "the pattern matches the empty string too"
        self._position = match.end()
        return match[1].decode(errors="replace").strip()

    def _skip_text(self, length: int) -> None:
        """Passes over `length` bytes, and over the rest of the line in which they end."""
        end = self._position + length
        if end > len(self._content):
            raise self._damaged("the file ends inside a string")
        newline = self._content.find(b"\n", end)
        self._position = len(self._content) if newline < 0 else newline + 1

    def _up_to_next_variable(self) -> bytes:
        """All that is left before the next line `# name:`, or before the end of the file."""
        start = self._position
        match = _NAME_LINE.search(self._content, start)
        self._position = match.start() if match else len(self._content)
        return self._content[start : self._position]

    def _count(self, word: str) -> int:
        """A size that the file states."""
        if not word.isdecimal():
            raise self._damaged(f"{word!r:.40} is no size")
        return int(word)

    def _damaged(self, cause: str) -> Unreadable:
        """The error to raise, which names the line that the parser has reached."""
        row = self._content.count(b"\n", 0, self._position)
        return Unreadable(f"is damaged: after row {row}, {cause}")


def _array(name: str, type_name: str, data: bytes) -> Inexact[np.ndarray, "..."]:
    """The full array of a numeric variable, from all that follows its line `# type:`."""
    text = data.decode(errors="replace")
    keywords = dict(_KEYWORD_LINE.findall(text))
    try:
        entries = _entries(_COMMENT_LINE.sub("", text), is_complex="complex" in type_name)
        array = _arranged(type_name, keywords, entries)
    except KeyError as keyword:
        raise Unreadable(f"is damaged: its variable {name} lacks the keyword {keyword}") from None
    except (ValueError, IndexError, OverflowError) as error:
        raise Unreadable(f"is damaged: in its variable {name}, {error}") from None
    if type_name.startswith("float") and "complex" not in type_name:
        with np.errstate(over="ignore"):
            return array.astype(np.float32)  # the digits stand for the nearest single
    return array


def _entries(text: str, is_complex: bool) -> Inexact[np.ndarray, "entries"]:
    """The numbers in the text. A complex one is written `(real,imaginary)`."""
    words = text.replace("NA", "NaN").split()  # NA is Octave's mark of a missing value
    if not is_complex:
        return np.array(words, float)
    return np.array([complex(*map(float, word.strip("()").split(","))) for word in words], complex)


def _arranged(
    type_name: str, keywords: dict[str, str], entries: Inexact[np.ndarray, "entries"]
) -> Inexact[np.ndarray, "..."]:
    """The full array, from the keywords and the numbers that Octave saves for this type."""
    if type_name.endswith("range"):
        base, limit, increment = entries.tolist()
        return _range(base, limit, increment)[np.newaxis]

    if type_name == "permutation matrix":
        # The entries give the row of the 1 in each column, or the reverse unless `orient` is "c".
        size = int(keywords["size"])
        matrix = _zeros(size, size, entries.dtype)
        matrix[_indices(entries.reshape(size), size), np.arange(size)] = 1
        return matrix if keywords["orient"] == "c" else matrix.T

    if "ndims" in keywords:
        # The shape comes first among the entries, and then the values, column by column.
        axes = int(keywords["ndims"])
        shape = [int(size) for size in entries[:axes].real]
        return entries[axes:].reshape(shape, order="F")

    rows = int(keywords.get("rows", 1))
    columns = int(keywords.get("columns", 1))
    if "diagonal" in type_name:
        matrix = _zeros(rows, columns, entries.dtype)
        np.fill_diagonal(matrix, entries.reshape(min(rows, columns)))
        return matrix
    if "sparse" in type_name:
        row, column, values = entries.reshape(int(keywords["nnz"]), 3).T
        matrix = _zeros(rows, columns, entries.dtype)
        matrix[_indices(row, rows), _indices(column, columns)] = values
        return matrix
    return entries.reshape(rows, columns)


def _zeros(rows: int, columns: int, dtype: np.dtype) -> Inexact[np.ndarray, "rows columns"]:
    """A matrix of zeros. Raises `Unreadable` if it has more entries than a file may hold."""
    contents.check_items(rows * columns)
    return np.zeros((rows, columns), dtype)


def _indices(from_one: Inexact[np.ndarray, "entries"], size: int) -> list[int]:
    """Octave's indices along an axis of this size, counted from 0."""
    if not np.isin(from_one, np.arange(1, size + 1)).all():
        raise ValueError(f"an index is not from 1 to {size}")
    return [int(index) - 1 for index in from_one.real]


def _range(base: float, limit: float, increment: float) -> Float[np.ndarray, "entries"]:
    """The entries of `base:increment:limit`, as Octave computes them."""
    if increment == 0:  # a constant row, whose length is saved in place of the limit
        contents.check_items(int(limit))
        return np.full(int(limit), base)

    steps = (limit - base) / increment
    if steps < 0:
        return np.empty(0)
    count = math.floor((limit - base + increment) / increment * (1 + _RANGE_TOLERANCE))
    if math.isclose(base + count * increment, limit, rel_tol=_RANGE_TOLERANCE):
        count += 1  # the subtraction lost more digits than the tolerance allows for
    contents.check_items(count)
    entries = base + np.arange(count) * increment
    return np.clip(entries, min(base, limit), max(base, limit))  # rounding never passes the limit
