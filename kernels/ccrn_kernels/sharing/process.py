"""Drives a card from a process of its own, which can be killed at any moment.

A thread would not do. Nothing can interrupt a compilation, and Python may crash if it exits during
one. Tracing would hold the interpreter's lock, and so slow the CPU's share of the work. And a fault
in the card's driver could end the user's whole program.

The two processes send pickles over a pair of connected sockets, which nobody else can reach.
"""

from __future__ import annotations

import contextlib
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
from io import BufferedRWPair
from typing import NoReturn, TypeVar, cast

import cloudpickle

from ccrn_kernels.execution.memory import is_out_of_memory
from ccrn_kernels.sharing.card import Card
from ccrn_kernels.sharing.job import Answer, Disagreement, Job, Piece

T = TypeVar("T")


class CardProcess:
    """A new process for one card and one job. It has those methods of `Card` that take a job.

    Each waits for the process to answer. Only `kill` may be called from a second thread.
    """

    def __init__(self, card: Card) -> None:
        self._card = card
        self._has_job = False
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                pass_fds=[theirs.fileno()],
                stdin=subprocess.PIPE,  # see `_exit_with_parent`
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,  # Ctrl-C is for the user's process to answer
            )
            self._stream = ours.makefile("rwb")  # which keeps the socket open

    def batch_size(self, job: Job) -> int:
        return cast(int, self._call("batch_size", job))

    def solve(self, job: Job[Piece, Answer], piece: Piece, size: int) -> Answer:
        return cast(Answer, self._call("solve", job, piece, size))

    def check(self, job: Job[Piece, Answer], piece: Piece, size: int) -> bool:
        return cast(bool, self._call("check", job, piece, size))

    def kill(self) -> None:
        """Ends the process and any compiler that it has started, and waits for neither."""
        if self._process.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)

    def close(self) -> None:
        """Kills the process, waits until it is gone, and lets go of its files."""
        self.kill()
        self._process.communicate()
        with contextlib.suppress(OSError):  # a message may be left unsent
            self._stream.close()

    def _call(self, method: str, job: Job, *arguments: object) -> object:
        """What the card's method returns in that process, or else the error that it raises.

        The job is sent only once. A second copy would have new functions, and so compile again.
        """
        try:
            if not self._has_job:
                _send(self._stream, (self._card, job))
                self._has_job = True
            _send(self._stream, (method, arguments))
            reply = pickle.load(self._stream)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise RuntimeError(f"its process ended with status {self._process.wait()}") from None
        if isinstance(reply, Exception):
            raise reply
        return reply


def _send(stream: BufferedRWPair, message: object) -> None:
    """Unlike `pickle`, `cloudpickle` can send a closure, such as an optax transformation."""
    cloudpickle.dump(message, stream, protocol=5)  # which writes arrays without copying them
    stream.flush()


def _serve(stream: BufferedRWPair) -> NoReturn:
    """The life of the card's process: it answers calls until it is killed."""
    card = None
    while True:
        try:
            if card is None:
                card, job = pickle.load(stream)
                card.take_over_process()
            method, arguments = pickle.load(stream)
            reply = getattr(card, method)(job, *arguments)
        except Exception as error:
            reply = _plain(error)
        _send(stream, reply)


def _plain(error: Exception) -> Exception:
    """An error of the same meaning and message, which is sure to survive pickling."""
    if is_out_of_memory(error):
        return MemoryError(str(error))
    for kind in (Disagreement, ArithmeticError):
        if isinstance(error, kind):
            return kind(str(error))
    return RuntimeError(str(error) or type(error).__name__)


def _exit_with_parent() -> NoReturn:
    """Standard input is a pipe that the parent never writes to, so it ends when the parent does."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    _serve(socket.socket(fileno=int(sys.argv[1])).makefile("rwb"))
