"""Notes to the user. They go to standard error."""

import logging
import sys


def note(message: str) -> None:
    print("note:", " ".join(message.split()), file=sys.stderr)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Dask logs, with tracebacks, the failures that it also raises.
        if not record.name.startswith(("distributed", "tornado", "asyncio")):
            note(record.getMessage())


def take_over_logging() -> None:
    """Warnings in the log become notes."""
    logging.getLogger().addHandler(_Notes(logging.WARNING))
