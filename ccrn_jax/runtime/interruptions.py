"""Ctrl-C and SIGTERM, as exceptions that cannot get lost.

Python drops an exception that is raised in a callback of the garbage collector, and JAX has such a
callback. So the handler here also records the signal, and long work calls `check` now and then to
raise it again.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

_DEFAULT_HANDLERS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
_signals_heard: list[int] = []


@contextlib.contextmanager
def unwinding() -> Iterator[None]:
    """In this block, Ctrl-C and SIGTERM are recorded, and raise so that `finally` clauses run.

    A handler that is not the default is left alone, so a block inside another does nothing. Nor
    does one outside the main thread, where Python allows no handler to be set.
    """
    with contextlib.ExitStack() as on_exit:
        for number, default in _DEFAULT_HANDLERS.items():
            if _on_main_thread() and signal.getsignal(number) == default:
                on_exit.callback(_signals_heard.clear)
                previous = signal.signal(number, _record_and_raise)
                on_exit.callback(signal.signal, number, previous)
        yield


def heard() -> int | None:
    """The number of the first signal that came in the current `unwinding` block, or None."""
    return _signals_heard[0] if _signals_heard else None


def check() -> None:
    """On the main thread, raises the exception of any signal that has been heard.

    Raises:
        KeyboardInterrupt: after Ctrl-C.
        SystemExit: after SIGTERM, with the status that a shell gives a process that it killed.
    """
    number = heard()
    if number is None or not _on_main_thread():
        return
    if number == signal.SIGINT:
        raise KeyboardInterrupt
    raise SystemExit(128 + number)


def _record_and_raise(number: int, frame: FrameType | None) -> None:
    """The handler of both signals."""
    _signals_heard.append(number)
    check()


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
