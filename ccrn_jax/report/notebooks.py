"""Shows figures in a Jupyter notebook, though pyplot does not know of them.

A figure appears once, when the cell that drew on it ends, so it has all that the cell added.
Outside a notebook's kernel none of this does anything.
"""

from __future__ import annotations

import io
import sys
from collections.abc import Callable
from typing import Protocol

import matplotlib
from matplotlib.figure import Figure, FigureBase

_DOTS_AN_INCH = 200  # shown at half that, so that it is sharp on any screen


class _Events(Protocol):
    def register(self, event: str, callback: Callable[[], None]) -> None: ...
    def unregister(self, event: str, callback: Callable[[], None]) -> None: ...


class _NotebookFigure(Figure):
    """A figure that can show itself, and knows whether it still has to."""

    is_due = False

    def _ipython_display_(self) -> None:
        """IPython calls this for a cell's value and for `display`, before any way of pyplot's."""
        from IPython.display import Image, display

        self.is_due = False
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=_DOTS_AN_INCH)
        display(Image(picture.getvalue(), retina=True))


def figure_class() -> type[Figure]:
    """The class of which to make a new figure."""
    return Figure if _kernels_events() is None else _NotebookFigure


def show_after_cell(figure: FigureBase) -> None:
    """Shows a figure of `figure_class` when the cell ends, unless the cell has shown it by then."""
    events = _kernels_events()
    if events is None or not isinstance(figure, _NotebookFigure):
        return
    figure.is_due = True
    style = matplotlib.rcParams.copy()  # which a `with` block will have put back by then

    def show() -> None:
        events.unregister("post_execute", show)
        if figure.is_due:
            with matplotlib.rc_context({name: style[name] for name in style if name != "backend"}):
                figure._ipython_display_()

    events.register("post_execute", show)


def _kernels_events() -> _Events | None:
    ipython = sys.modules.get("IPython")
    shell = ipython and ipython.get_ipython()
    return shell.events if shell and hasattr(shell, "kernel") else None
