"""Ending a command on Ctrl-C or SIGTERM, with the best so far, however busy it is.

A command that has something to show if it is stopped leaves a function here, its final report.
Python runs a signal's handler only between calls, and one compilation can take a minute. So a
watchdog thread hears the signal too. If the main thread has not ended the process in time, the
watchdog gives the final report and ends it.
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

_GRACE_SECONDS = 1.2  # that the watchdog leaves to the main thread

_reporting = threading.Lock()
_final_report: Callable[[], None] | None = None


def set_final_report(report: Callable[[], None] | None) -> None:
    """Replaces the function that is called if the command is stopped, or its work fails."""
    global _final_report
    _final_report = report


def give_final_report() -> None:
    """Takes down any progress bar, and calls the final report once, whichever threads ask."""
    with _reporting, _ignoring_ctrl_c():
        progress.close_bars()
        report = _final_report
        set_final_report(None)
        if report is not None:
            report()


def exit_status(signal_number: int) -> int:
    """The status that a shell gives a process that this signal ended."""
    return 128 + signal_number


def start_watchdog() -> None:
    """Starts the thread. Python writes it the number of each signal as soon as that arrives."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach(), warn_on_full_buffer=False)
    threading.Thread(target=_watch, args=[reader], daemon=True).start()


def _watch(signals: socket.socket) -> None:
    """Waits for Ctrl-C or SIGTERM, and ends the process if it outlives the grace period."""
    signal_number = 0
    while signal_number not in (signal.SIGINT, signal.SIGTERM):
        signal_number = signals.recv(1)[0]
    time.sleep(_GRACE_SECONDS)
    try:
        give_final_report()
        sys.stdout.flush()
    finally:
        os._exit(exit_status(signal_number))


@contextlib.contextmanager
def _ignoring_ctrl_c() -> Iterator[None]:
    """Keeps a second Ctrl-C from cutting the report short. Only the main thread would feel one."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
