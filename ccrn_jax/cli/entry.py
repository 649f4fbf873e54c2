"""Runs a command, and turns however it ends into one line of error and an exit status.

The status is 0 for success, 1 if the work failed, 2 for bad input, and 128 plus the number of the
signal if it was stopped.
"""

import re
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

import typer

from ccrn_jax.checks import BadValue
from ccrn_jax.cli import stopping, terminal
from ccrn_jax.cli.flags import flag
from ccrn_jax.cli.parser import app
from ccrn_jax.runtime import compilation_cache, interruptions

_FAILED = 1
_BAD_INPUT = 2


def main() -> NoReturn:
    """The `ccrn` program. It sets up what belongs to the whole process, and then calls `run`."""
    stopping.start_watchdog()
    compilation_cache.switch_on()
    terminal.take_over_logging()
    sys.exit(run(sys.argv[1:]))


def run(arguments: Sequence[str]) -> int:
    """Runs the command of these words, such as `["info", "--json"]`. Returns its exit status."""
    stopping.set_final_report(None)
    with interruptions.unwinding():
        try:
            status = _run_and_explain(arguments)
        except BaseException:  # a signal can surface as any error, as it does inside an import
            if not interruptions.heard():
                raise
        signal_number = interruptions.heard()
        if signal_number is None:
            return status
        stopping.give_final_report()
        return stopping.exit_status(signal_number)


def _run_and_explain(arguments: Sequence[str]) -> int:
    """The command's exit status. Warnings and the errors that a user can mend print as one line."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # those are for developers
        warnings.showwarning = lambda message, *_, **__: terminal.note(str(message))
        compilation_cache.mend_on_warning()
        try:
            words = [_usual_spelling(argument) for argument in arguments] or ["--help"]
            return app(words, prog_name="ccrn", standalone_mode=False) or 0
        except (KeyboardInterrupt, typer.Abort):
            return stopping.exit_status(signal.SIGINT)
        except typer.TyperException as error:
            _print_error(error.format_message())
            return _BAD_INPUT
        except (ArithmeticError, MemoryError, OSError) as error:
            stopping.give_final_report()
            _print_error(str(error) or "out of memory")
            return _FAILED
        except BadValue as error:
            _print_error(f"{flag(error.argument)} {error.problem}")
            return _BAD_INPUT
        except ValueError as error:
            _print_error(str(error))
            return _BAD_INPUT


def _usual_spelling(argument: str) -> str:
    """-M for --M, -N for --N, and --scheduler for Dask's own --scheduler-file.

    Typer could take these as further names, but the help would then list them too.
    """
    argument = re.sub(r"^--([MN])(=|$)", r"-\1", argument)
    return re.sub(r"^--scheduler[-_]file\b", "--scheduler", argument)


def _print_error(message: str) -> None:
    """Prints nothing after a signal, since the error is then only its side effect."""
    if not interruptions.heard():
        terminal.error(message)
