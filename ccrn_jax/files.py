"""Writing a file so that it is either replaced whole or left as it was."""

import os
import secrets
import shutil
from pathlib import Path

from ccrn_jax import checks
from ccrn_jax.version import __version__

FORMAT = 1  # of results and checkpoints


def header(kind: str) -> dict[str, object]:
    return {"format": FORMAT, "kind": kind, "version": __version__}


def check_writable(argument: str, path: Path) -> None:
    """Refuses, before any work is done, a path that `replace` could not write."""
    folder = path.resolve().parent
    if not folder.is_dir():
        raise checks.BadValue(argument, f"names a folder that does not exist: {path.parent}")
    if path.exists() and not path.is_file():
        raise checks.BadValue(argument, f"must name an ordinary file; {path} is not one")
    if not os.access(folder, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise checks.BadValue(argument, f"cannot be written: no permission for {path}")


def replace(path: Path, content: bytes) -> None:
    target = path.resolve()  # a link stays a link
    draft = target.with_name(f".ccrn-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)
