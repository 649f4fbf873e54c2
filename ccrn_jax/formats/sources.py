"""A file that may hold a policy, opened according to its format."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, TypeAlias

from ccrn_jax.formats import contents, matlab, npz, octave_text, workbooks
from ccrn_jax.formats.contents import Json, Unreadable
from ccrn_jax.formats.spreadsheets import Row
from ccrn_jax.formats.variables import Variables

_SAVE_AS_V7 = "use save('policy.mat', 'a', 'b', '-v7')"
_REFUSED_SIGNATURES = {
    b"\x93NUMPY": "holds one array; use numpy.savez('policy.npz', a=a, b=b)",
    b"Octave-1-": f"is in Octave's binary format; {_SAVE_AS_V7}",
    b"\x1f\x8b": f"is compressed with gzip, as from save -zip; unpack it, or {_SAVE_AS_V7}",
}


class Document(NamedTuple):
    """JSON."""

    fields: dict[str, Json]


class Workspace(NamedTuple):
    """A MATLAB, Octave or NumPy file. Octave's text is never a saved result."""

    variables: Variables
    may_be_result: bool = True


class Workbook(NamedTuple):
    sheets: dict[str, list[Row]]


class Text(NamedTuple):
    """Delimited text, such as CSV."""

    text: str


Source: TypeAlias = Document | Workspace | Workbook | Text


def opened(path: Path) -> Source:
    """The content of a file, whose first bytes show its format."""
    content = contents.read(path)
    for signature, reason in _REFUSED_SIGNATURES.items():
        if content.startswith(signature):
            raise Unreadable(reason)
    with damage_explained():
        if matlab.is_mat_file(content):
            return Workspace(matlab.read(content))
        if content.startswith(contents.ZIP_SIGNATURE):
            return _of_archive(content)
        # Octave counts a string in bytes, so its file is decoded only if an editor re-encoded it.
        if not octave_text.is_octave_text(content):
            text = contents.text(content)
            content = text.encode()
        if octave_text.is_octave_text(content):
            return Workspace(octave_text.read(content), may_be_result=False)
    if text.lstrip().startswith("{") or path.suffix.lower() == ".json":
        return Document(contents.json_document(text))
    return Text(text)


@contextlib.contextmanager
def damage_explained() -> Iterator[None]:
    """SciPy, zipfile and openpyxl have no one error for a damaged file, so this takes any."""
    try:
        yield
    except Unreadable:
        raise
    except Exception as error:
        raise Unreadable(f"is damaged: {str(error) or type(error).__name__}") from None


def _of_archive(content: bytes) -> Workspace | Workbook:
    """A ZIP archive, which both .npz and .xlsx are."""
    archive = contents.archive(content)
    members = archive.namelist()
    if any(name.endswith(".npy") for name in members):
        return Workspace(npz.read(archive))
    if "[Content_Types].xml" in members:
        return Workbook(workbooks.read(content))
    raise Unreadable("is neither .npz nor .xlsx; unpack it, or save a workbook as .xlsx or CSV")
