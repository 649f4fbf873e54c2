"""Notes to the user. They go to standard error."""

import sys


def note(message: str) -> None:
    print("note:", " ".join(message.split()), file=sys.stderr)
