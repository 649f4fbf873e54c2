"""The `ccrn` command: flags in, a library call, a report out.

JAX is imported only once a command has its flags, so that help appears at once.
"""

import os
import platform
import re
import sys
import warnings
from collections.abc import Sequence

import platformdirs
import typer

from ccrn_jax.cli import stopping
from ccrn_jax.cli.commands import app
from ccrn_jax.cli.flags import flag
from ccrn_jax.cli.terminal import note
from ccrn_jax.runtime import interruptions


def main() -> None:
    stopping.watch()
    _keep_compiled_programs()
    sys.exit(run(sys.argv[1:]))


def run(arguments: Sequence[str]) -> int:
    """Runs a command, and returns its exit status."""
    stopping.say_if_stopped(None)
    with interruptions.unwinding():
        try:
            status = _run(arguments)
        except BaseException:  # a signal can surface as any error, as it does inside an import
            if not interruptions.heard():
                raise
        return stopping.finish(number) if (number := interruptions.heard()) else status


def _run(arguments: Sequence[str]) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # those are for developers
        warnings.showwarning = lambda message, *_, **__: note(str(message))
        try:
            return app(_spelled(arguments) or ["--help"], "ccrn", standalone_mode=False) or 0
        except (KeyboardInterrupt, typer.Abort):
            return 130
        except typer.TyperException as error:
            return _failure(error.format_message(), 2)
        except ValueError as error:
            argument = getattr(error, "argument", None)
            return _failure(f"{flag(argument)} {error.args[1]}" if argument else str(error), 2)
        except (ArithmeticError, MemoryError, OSError) as error:
            return _failure(str(error) or "out of memory", 1)


def _spelled(arguments: Sequence[str]) -> list[str]:
    """--M and --N are -M and -N, which the help would otherwise list twice."""
    return [re.sub(r"^--([MN])(=|$)", r"-\1", argument) for argument in arguments]


def _failure(message: str, status: int) -> int:
    if not interruptions.heard():
        print("error:", " ".join(message.split()), file=sys.stderr)
    return status


def _keep_compiled_programs() -> None:
    """Switches on JAX's persistent cache, in a folder for each machine, as homes may be shared."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    folder = platformdirs.user_cache_path("ccrn-jax") / platform.node()
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
