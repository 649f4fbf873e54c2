"""The `ccrn` command: flags in, a library call, a report out.

JAX is imported only once a command has its flags, so that help appears at once.
"""

import re
import sys
import warnings
from collections.abc import Sequence

import typer

from ccrn_jax.cli import stopping, terminal
from ccrn_jax.cli.commands import app
from ccrn_jax.cli.flags import flag
from ccrn_jax.runtime import compilation_cache, interruptions


def main() -> None:
    stopping.watch()
    compilation_cache.switch_on()
    terminal.take_over_logging()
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
        warnings.showwarning = lambda message, *_, **__: terminal.note(str(message))
        compilation_cache.mend_on_warning()
        try:
            return app(_spelled(arguments) or ["--help"], "ccrn", standalone_mode=False) or 0
        except (KeyboardInterrupt, typer.Abort):
            return 130
        except typer.TyperException as error:
            return _failure(error.format_message(), 2)
        except (ArithmeticError, MemoryError, OSError) as error:
            stopping.say_last_words()
            return _failure(str(error) or "out of memory", 1)
        except ValueError as error:
            argument = getattr(error, "argument", None)
            return _failure(f"{flag(argument)} {error.args[1]}" if argument else str(error), 2)


def _spelled(arguments: Sequence[str]) -> list[str]:
    """Other spellings, which the help would otherwise list too: --M, --N and Dask's own flag."""
    sized = (re.sub(r"^--([MN])(=|$)", r"-\1", argument) for argument in arguments)
    return [re.sub(r"^--scheduler[-_]file\b", "--scheduler", argument) for argument in sized]


def _failure(message: str, status: int) -> int:
    if not interruptions.heard():
        print("error:", " ".join(message.split()), file=sys.stderr)
    return status
