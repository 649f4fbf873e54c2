"""JAX's cache of compiled programs on disk, kept small and mended.

JAX writes an entry in place and never replaces one, so one that was cut short would stay for ever.
Its own limit on the size needs a second file for each entry, and stops all writing if one is lost.
"""

import atexit
import contextlib
import os
import platform
import re
import warnings
from pathlib import Path
from typing import Any

import platformdirs

MAX_BYTES = 256 << 20
_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_COMPLAINT = r"Error (reading|writing) persistent compilation cache entry for '([^']*)'"


def switch_on() -> None:
    """In a folder for each machine, as homes may be shared. One that the user chose is theirs."""
    if _FOLDER in os.environ:
        return
    root = platformdirs.user_cache_path("ccrn-jax")
    folder = root / platform.node()
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        os.environ[_FOLDER] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
        atexit.register(_trim, root)


def mend_on_warning() -> None:
    """JAX warns of a damaged entry before it compiles, so one that goes then is written anew."""
    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *details: Any, **more: Any) -> None:
        complaint = re.match(_COMPLAINT, str(message))
        if not (complaint and _remove_damaged(complaint[2]) and complaint[1] == "reading"):
            show(message, *details, **more)

    warnings.filterwarnings("always", _COMPLAINT)
    warnings.showwarning = mend_or_show


def _remove_damaged(program: str) -> bool:
    """Of the entries with this name, those that do not unpack. Says whether there were any."""
    from jax._src import compilation_cache

    removed, unpack = False, getattr(compilation_cache, "decompress_executable", bytes)
    for entry in Path(os.environ.get(_FOLDER, os.devnull)).glob(f"{program}-*-cache"):
        with contextlib.suppress(OSError):  # another process may be doing the same
            content = entry.read_bytes()
            try:
                whole = bool(unpack(content))
            except Exception:  # each compressor has its own
                whole = False
            if not whole:
                entry.unlink()
                removed = True
    return removed


def _trim(root: Path) -> None:
    """Keeps the entries that were used last, over all machines."""
    entries, room = [], MAX_BYTES
    for entry in root.glob("*/*-cache"):
        with contextlib.suppress(OSError):
            status = entry.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    for _, size, entry in sorted(entries, reverse=True):
        if size <= room:
            room -= size
        else:
            with contextlib.suppress(OSError):
                entry.unlink()
