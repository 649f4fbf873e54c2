"""Notes and errors for the user. Each is one line on standard error."""

import logging
import sys

# Dask logs here, with tracebacks, the failures that it also raises.
_DASK_LOGGERS = ("distributed", "tornado", "asyncio")


def note(message: str) -> None:
    print("note:", _one_line(message), file=sys.stderr)


def error(message: str) -> None:
    print("error:", _one_line(message), file=sys.stderr)


def take_over_logging() -> None:
    """Shows each warning that a library logs as a note."""
    logging.getLogger().addHandler(_LogAsNotes(logging.WARNING))


class _LogAsNotes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if not record.name.startswith(_DASK_LOGGERS):
            note(record.getMessage())


def _one_line(message: str) -> str:
    return " ".join(message.split())
