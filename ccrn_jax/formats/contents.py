"""The bytes, the text and the JSON of a user's file, read within the limits on size."""

import codecs
import collections
import io
import json
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from ccrn_jax import checks, files

MAX_BYTES = 256 << 20  # of a file, and of all that it unpacks to
MAX_ITEMS = 25_000_000  # numbers and cells, since a few bytes can stand for very many
ZIP_SIGNATURE = b"PK\3\4"

Json: TypeAlias = "dict[str, Json] | list[Json] | str | float | bool | None"

_USERS_NAMES = "parameters", "named_means", "named_errors"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_BYTE_ORDER_MARKS = {  # UTF-32 comes first, since its mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Unreadable(Exception):
    """What is wrong with a file, in words that follow its name, such as "is empty"."""


def as_path(path: object) -> Path:
    """The argument `path` as a `Path`. Anything but a string or a path is refused."""
    if not isinstance(path, str | os.PathLike):
        raise checks.BadValue("path", f"must be a path; got {path!r:.60}")
    return Path(path)


def read(path: Path) -> bytes:
    """The bytes of a file that is neither empty nor larger than `MAX_BYTES`."""
    too_large = Unreadable(f"is larger than {MAX_BYTES >> 20} MiB, the limit")
    try:
        with path.open("rb") as file:
            if path.stat().st_size > MAX_BYTES:
                raise too_large
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise Unreadable(f"cannot be read: {error.strerror}") from None
    if len(content) > MAX_BYTES:  # a pipe states no size
        raise too_large
    if not content:
        raise Unreadable("is empty")
    return content


def text(content: bytes) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a code page.

    Names and numbers are ASCII, so a code page need not be identified. Its other letters, which
    occur only in titles and notes, become U+FFFD.
    """
    decoded = content.decode(_encoding(content), "replace")
    if "\0" in decoded or content.startswith((ZIP_SIGNATURE, _XLS_SIGNATURE)):
        raise Unreadable("is not text; save a workbook as .xlsx or CSV")
    return decoded.strip("\ufeff\x1a")  # a second byte order mark, and DOS's end of file


def _encoding(content: bytes) -> str:
    """The codec that the byte order mark names, or else the one that the zero bytes suggest."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:4096]
    if b"\0" not in start:
        return "utf-8"
    high_byte_is_second = start[1::2].count(0) > start[::2].count(0)
    return "utf-16-le" if high_byte_is_second else "utf-16-be"


def plain_name(name: str) -> str:
    """The name of a key, column or sheet in lower case, without quotes or comment marks."""
    return name.strip().strip("\"'#%").strip().lower()


def check_unpacked(size: int) -> None:
    """Refuses a file that unpacks to this many bytes, if that is past the limit."""
    if size > MAX_BYTES:
        raise Unreadable(f"unpacks to more than {MAX_BYTES >> 20} MiB, the limit")


def check_items(count: int) -> None:
    """Refuses a file that holds this many numbers or cells, if that is past the limit."""
    if count > MAX_ITEMS:
        raise Unreadable(f"holds more than {MAX_ITEMS:,} items, the limit")


def check_format(found: object) -> None:
    """Refuses a saved result whose format number is not the one that this version reads."""
    if found != files.FORMAT:
        raise Unreadable(f"has format {found!r:.40}; this version reads format {files.FORMAT}")


def archive(content: bytes) -> zipfile.ZipFile:
    """The opened ZIP archive, if its members are within the limit in all.

    Their stated sizes suffice, since `zipfile` never unpacks more than a member states.
    """
    opened = zipfile.ZipFile(io.BytesIO(content))
    check_unpacked(sum(member.file_size for member in opened.infolist()))
    return opened


def json_document(text: str) -> dict[str, Json]:
    """The JSON object in `text`, with its keys in lower case. Any other JSON gives `{}`.

    The keys of an object in `_USERS_NAMES` are a user's own names, and stay as they are.
    """
    check_items(sum(text.count(opener) for opener in ",[{"))
    objects = _Objects()
    try:
        document = json.loads(text, object_pairs_hook=objects.read)
    except json.JSONDecodeError as error:
        where = f"row {error.lineno}, column {error.colno}"
        raise Unreadable(f"{where}: it is not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise Unreadable("is nested too deeply, or has a number that is too long") from None
    for key in objects.repeated_keys():
        raise Unreadable(f"has the key {key!r:.40} twice")
    if not isinstance(document, dict):
        return {}
    if document.get("kind") == "checkpoint":
        raise Unreadable("is a checkpoint; run its search with -o to get a result")
    check_format(document.get("format", files.FORMAT))
    return document


class _Objects:
    """Reads the objects of a document, from the inside out. `json` lets a repeated key win."""

    def __init__(self) -> None:
        # The pairs of each object whose keys were changed or repeated, by its `id`.
        self._as_written: dict[int, tuple[dict[str, Json], list[tuple[str, Json]]]] = {}

    def read(self, pairs: list[tuple[str, Json]]) -> dict[str, Json]:
        """The object with plain names as keys."""
        fields = {plain_name(key): value for key, value in pairs}
        for key in _USERS_NAMES:
            if id(fields.get(key)) in self._as_written:
                _, own_pairs = self._as_written.pop(id(fields[key]))
                fields[key] = dict(own_pairs)
        if list(fields) != [key for key, _ in pairs]:
            self._as_written[id(fields)] = fields, pairs
        return fields

    def repeated_keys(self) -> Iterator[str]:
        for _, pairs in self._as_written.values():
            counts = collections.Counter(plain_name(key) for key, _ in pairs)
            yield from (key for key, count in counts.items() if count > 1)
