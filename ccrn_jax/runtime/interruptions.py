"""Ctrl-C and SIGTERM, as exceptions that cannot get lost."""

import contextlib
import signal
import threading
from collections.abc import Iterator

_DEFAULTS = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
_heard: list[int] = []


@contextlib.contextmanager
def unwinding() -> Iterator[None]:
    """Makes SIGTERM unwind as Ctrl-C does. A handler that is not the default is left alone."""
    with contextlib.ExitStack() as restore:
        ours = [n for n, default in _DEFAULTS.items() if signal.getsignal(n) == default]
        for number in ours if _on_main_thread() else ():
            restore.callback(_heard.clear)
            restore.callback(signal.signal, number, signal.signal(number, _stop))
        yield


def heard() -> int | None:
    """The first signal to have come while unwinding."""
    return _heard[0] if _heard else None


def check() -> None:
    """Raises again: Python drops an exception raised in a garbage collection callback, as JAX's."""
    if (number := heard()) and _on_main_thread():
        raise KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)


def _stop(number: int, _: object) -> None:
    _heard.append(number)
    check()


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
