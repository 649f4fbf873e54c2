"""JAX's cache of compiled programs on disk, kept small and mended.

An entry is one compressed file, named PROGRAM-HASH-cache. JAX writes it in place and never replaces
it, so one that was cut short would stay for ever. JAX's own limit on the size needs a second file
for each entry, and stops all writing if one is lost. So both jobs are done here.
"""

import atexit
import contextlib
import os
import platform
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TextIO

import platformdirs

MAX_BYTES = 256 << 20  # 256 MiB, over all machines

_FOLDER_VARIABLE = "JAX_COMPILATION_CACHE_DIR"
_JAX_WARNING = (
    r"Error (?P<action>reading|writing) persistent compilation cache entry for '(?P<program>[^']*)'"
)


def switch_on() -> None:
    """Gives JAX a folder for its cache, which is trimmed at exit. Call it before JAX is imported.

    Each machine has its own, as homes may be shared. If the user has chosen a folder, or none can
    be written, this does nothing.
    """
    if _FOLDER_VARIABLE in os.environ:
        return
    root = platformdirs.user_cache_path("ccrn-jax")
    folder = root / platform.node()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        os.environ[_FOLDER_VARIABLE] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
        atexit.register(_trim, root)


def mend_on_warning() -> None:
    """From here on, removes a damaged entry when JAX warns of it.

    JAX warns that it cannot read an entry before it compiles the program, so it then writes the
    entry anew. That warning is hidden, since nothing is left to do. All others are shown.
    """
    show = warnings.showwarning

    def mend_or_show(
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        complaint = re.match(_JAX_WARNING, str(message))
        if complaint:
            removed = _remove_damaged(complaint["program"])
            if removed and complaint["action"] == "reading":
                return
        show(message, category, filename, lineno, file, line)

    warnings.filterwarnings("always", _JAX_WARNING)
    warnings.showwarning = mend_or_show


def _remove_damaged(program: str) -> bool:
    """Removes this program's damaged entries, and returns whether there were any."""
    folder = Path(os.environ.get(_FOLDER_VARIABLE, os.devnull))
    from ccrn_kernels.primitive.internals import unpack_cache_entry  # it imports JAX

    decompress = unpack_cache_entry
    removed = False
    for entry in folder.glob(f"{program}-*-cache"):
        with contextlib.suppress(OSError):  # another process may be doing the same
            if not _is_whole(entry.read_bytes(), decompress):
                entry.unlink()
                removed = True
    return removed


def _is_whole(content: bytes, decompress: Callable[[bytes], bytes]) -> bool:
    """Whether an entry unpacks, and holds something."""
    try:
        return bool(decompress(content))
    except Exception:  # each compressor has its own
        return False


class _Entry(NamedTuple):
    """A file of the cache. These sort by their last use."""

    last_used: float
    size: int
    path: Path


def _trim(root: Path) -> None:
    """Keeps the entries that fit in `MAX_BYTES`, the last used first, and removes the others."""
    entries = []
    for path in root.glob("*/*-cache"):
        with contextlib.suppress(OSError):  # another process may be doing the same
            status = path.stat()
            last_used = max(status.st_atime, status.st_mtime)
            entries.append(_Entry(last_used, status.st_size, path))

    room = MAX_BYTES
    for entry in sorted(entries, reverse=True):
        if entry.size <= room:
            room -= entry.size
        else:
            with contextlib.suppress(OSError):
                entry.path.unlink()
