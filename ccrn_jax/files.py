"""What all saved files share: a header, and a write that leaves either the old file or the new."""

import os
import secrets
import shutil
from pathlib import Path

from ccrn_jax import checks
from ccrn_jax.version import __version__

FORMAT = 1  # the number of the layout of saved results and checkpoints


def header(kind: str) -> dict[str, object]:
    """The fields that open a file of this kind, such as "region" or "checkpoint"."""
    return {"format": FORMAT, "kind": kind, "version": __version__}


def check_writable(argument: str, path: Path) -> None:
    """Refuses, before any work is done, a path that `replace` could not write.

    The error blames `argument`, the name under which the user gave the path.
    """
    folder = path.resolve().parent
    if not folder.is_dir():
        raise checks.BadValue(argument, f"names a folder that does not exist: {path.parent}")
    if path.exists() and not path.is_file():
        raise checks.BadValue(argument, f"must name an ordinary file; {path} is not one")
    is_read_only = path.exists() and not os.access(path, os.W_OK)
    if is_read_only or not os.access(folder, os.W_OK):
        raise checks.BadValue(argument, f"cannot be written: no permission for {path}")


def replace(path: Path, content: bytes) -> None:
    """Writes a file whole, or leaves it as it was. An existing file keeps its permissions.

    The content goes to a draft in the same folder, which takes the file's name in one step.

    Raises:
        OSError: which names `path`, and not the draft.
    """
    target = path.resolve()  # so that a link stays a link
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
