"""Finds the line of a user's code at which a mistake was made.

An exception carries its line. A bad value does not, since values are checked when the slot ends. So
the slot is then played once more, and watched line by line.
"""

from __future__ import annotations

import contextlib
import inspect
import linecache
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import NamedTuple, TypeAlias

_Tracer: TypeAlias = Callable[[FrameType, str, object], "_Tracer | None"]


class Line(NamedTuple):
    file: str
    number: int

    def __str__(self) -> str:
        place = f"{Path(self.file).name}, line {self.number}"
        code = linecache.getline(self.file, self.number).strip()
        return f"{place}: {code}" if code else place


class UsersCode:
    """The files in which a user's class and its bases are written."""

    def __init__(self, system: object) -> None:
        members = (member for kind in type(system).__mro__ for member in vars(kind).values())
        files = {member.__code__.co_filename for member in members if inspect.isfunction(member)}
        self._files = {file for file in files if Path(file).parent != Path(__file__).parent}

    def line_that_raised(self, error: BaseException) -> Line | None:
        """The user's last line on the way to an exception."""
        frames = traceback.walk_tb(error.__traceback__)
        lines = [Line(frame.f_code.co_filename, number) for frame, number in frames]
        return next((line for line in reversed(lines) if line.file in self._files), None)

    def line_that_changed(
        self, play: Callable[[], object], watched: Callable[[], object]
    ) -> Line | None:
        """The user's last line after which `watched()` was different, during a call of `play`."""
        last_seen = watched()
        running: Line | None = None
        culprit: Line | None = None

        def trace(frame: FrameType, event: str, _: object) -> _Tracer | None:
            nonlocal last_seen, running, culprit
            if frame.f_code.co_filename not in self._files:
                return None
            if (seen := watched()) != last_seen:
                last_seen = seen
                culprit = running
            goes_on_in = frame.f_back if event == "return" and frame.f_back else frame
            running = Line(goes_on_in.f_code.co_filename, goes_on_in.f_lineno)
            return trace

        debugger = sys.gettrace()
        sys.settrace(trace)
        try:
            with contextlib.suppress(Exception):  # the first mistake is the one to report
                play()
        finally:
            sys.settrace(debugger)
        return culprit
