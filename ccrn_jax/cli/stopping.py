"""Ending a command on Ctrl-C or SIGTERM, with the best so far, however busy it is.

Python runs a signal's handler only between calls, and one compilation can take a minute. So a
thread hears the signal too, and ends the process itself if the main one has not done so in time.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator

from ccrn_jax import progress

_GRACE_SECONDS = 1.2

_lock = threading.Lock()
_last_words: list[Callable[[], None]] = []


def say_if_stopped(words: Callable[[], None] | None) -> None:
    """Replaces what the command prints if it is interrupted, or fails."""
    _last_words[:] = [words] if words else []


def say_last_words() -> None:
    """Once, whichever threads ask."""
    with _lock, _deaf():
        progress.close_bars()
        while _last_words:
            _last_words.pop()()


def finish(number: int) -> int:
    """Says them, and returns the exit status after this signal."""
    say_last_words()
    return 128 + number


def watch() -> None:
    """Starts the thread."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach(), warn_on_full_buffer=False)

    def wait() -> None:
        while (number := reader.recv(1)[0]) not in (signal.SIGINT, signal.SIGTERM):
            continue
        time.sleep(_GRACE_SECONDS)
        try:
            finish(number)
            sys.stdout.flush()
        finally:
            os._exit(128 + number)

    threading.Thread(target=wait, daemon=True).start()


@contextlib.contextmanager
def _deaf() -> Iterator[None]:
    """A second Ctrl-C must not cut the answer short."""
    with contextlib.ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            restore.callback(
                signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.SIG_IGN)
            )
        yield
