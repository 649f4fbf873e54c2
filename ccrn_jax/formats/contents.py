"""Reading a user's file within the limits, and the JSON in it."""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

from ccrn_jax import checks, files
from ccrn_jax.formats import spreadsheets
from ccrn_jax.formats.spreadsheets import Unreadable

MAX_BYTES = 256 << 20  # of a file, and of all that it unpacks to
MAX_ITEMS = 25_000_000  # where a few bytes can stand for many more

text = spreadsheets.decoded


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise checks.BadValue("path", f"must be a path; got {path!r:.60}")
    return Path(path)


def read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > MAX_BYTES else file.read(MAX_BYTES + 1)
            if max(path.stat().st_size, len(content)) > MAX_BYTES:
                raise Unreadable(f"is larger than {MAX_BYTES >> 20} MiB, the limit")
    except OSError as error:
        raise Unreadable(f"cannot be read: {error.strerror}") from None
    if not content:
        raise Unreadable("is empty")
    return content


def check_unpacked(size: int) -> None:
    if size > MAX_BYTES:
        raise Unreadable(f"unpacks to more than {MAX_BYTES >> 20} MiB, the limit")


def check_items(count: int) -> None:
    if count > MAX_ITEMS:
        raise Unreadable(f"holds more than {MAX_ITEMS:,} items, the limit")


def archive(content: bytes) -> zipfile.ZipFile:
    """No member gives more than the size that it states."""
    opened = zipfile.ZipFile(io.BytesIO(content))
    check_unpacked(sum(member.file_size for member in opened.infolist()))
    return opened


def json_document(text: str) -> dict[str, Any]:
    """With its keys in lower case. It is empty if the JSON is no object."""
    check_items(sum(map(text.count, ",[{")))
    try:
        document = json.loads(text, object_pairs_hook=keys_once)
    except json.JSONDecodeError as error:
        where = f"row {error.lineno}, column {error.colno}"
        raise Unreadable(f"{where}: it is not valid JSON: {error.msg}") from None
    except (RecursionError, ValueError):
        raise Unreadable("is nested too deeply, or has a number that is too long") from None
    if not isinstance(document, dict):
        return {}
    if document.get("kind") == "checkpoint":
        raise Unreadable("is a checkpoint; run its search with -o to get a result")
    check_format(document.get("format", files.FORMAT))
    return document


def keys_once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if (key := spreadsheets.name(key)) in fields:
            raise Unreadable(f"has the key {key!r:.40} twice")
        fields[key] = value
    return fields


def check_format(found: object) -> None:
    if found != files.FORMAT:
        raise Unreadable(f"has format {found!r:.40}; this version reads format {files.FORMAT}")
