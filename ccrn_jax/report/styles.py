"""How figures look: their size and type, their lines, their titles and their legends.

Lengths are in inches. Figures are made without pyplot, so they need no display and no closing.
"""

import contextlib
import contextvars
import io
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccrn_jax import checks, files
from ccrn_jax.analysis.cases import Case
from ccrn_jax.report import notebooks

# Keyword arguments or settings for Matplotlib, whose types differ from key to key.
Options: TypeAlias = dict[Any, Any]

# Okabe and Ito's colours, which readers with any colour vision tell apart. Dashes and markers
# survive print. The three counts share no factor, so a line's look is its own for 360 lines.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<>ph"

_LINE_OF_METHOD = {"grid": 0, "gradient": 1, "branch": 2, "lp": 3, "identical": 4, "exact": 6}

_SHORTEST_SIDE = 1.5
_LONGEST_SIDE = 50
_COLUMN_WIDTH = 3.5  # of a paper

_EMBEDDED_FONTS: Options = {"pdf.fonttype": 42, "ps.fonttype": 42}  # journals refuse Type 3 fonts
_IEEE: Options = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.labelsize": 8,
    "legend.fontsize": 8,
    "figure.titlesize": 8,
    "xtick.labelsize": 8,
    "ytick.labelsize": 8,
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "savefig.dpi": 600,
    "lines.linewidth": 1.0,
    "lines.markersize": 3.5,
    "axes.linewidth": 0.6,
    "hatch.linewidth": 0.4,
}
_STYLES: dict[str, Options] = {"default": {}, "ieee": _IEEE}

_SPACES_AND_WORD = re.compile(
    r"""
    ([ ]*)
    (
        (?: \\\$        # a dollar sign
          | \$[^$]*\$   # mathematics, with any spaces in it
          | [ ]=[ ]     # so that a name stays on the line of its value
          | [^ ]
        )+
    )
    """,
    re.VERBOSE,
)


class _Layout(NamedTuple):
    """The part of a style for which Matplotlib has no setting."""

    one_column: bool = False  # of a paper, whose caption takes the place of a title
    size: tuple[float, float] | None = None  # the width and the height, if the user chose them


_DEFAULT_LAYOUT = _Layout()
_layout = contextvars.ContextVar("layout", default=_DEFAULT_LAYOUT)


@contextlib.contextmanager
def plot_style(style: str = "default", size: tuple[float, float] | None = None) -> Iterator[None]:
    """Sets the look of the figures that are made and saved in a `with` block.

    In either style, a PDF or PostScript file embeds its fonts as TrueType.

    Args:
        style: "default", or "ieee": one column of 3.5 in, with text of 8 pt.
        size: the width and the height in inches, each from 1.5 to 50. The default suits the style.

    Returns:
        A context manager, which puts Matplotlib's settings back when the block ends.

    Raises:
        ValueError: on entering the block, if the style is unknown or the size is out of range.

    Example:
        >>> import ccrn_jax as ccrn
        >>> region = ccrn.region(ccrn.Network(M=1, N=1), points=5)
        >>> with ccrn.plot_style("ieee"):
        ...     ax = ccrn.plot_regions(region)
        >>> print(ax.figure.get_figwidth())
        3.5
    """
    checks.one_of("style", style, _STYLES)
    if size is not None:
        _check_size(size)
    token = _layout.set(_Layout(one_column=style == "ieee", size=size))
    try:
        with matplotlib.rc_context(_EMBEDDED_FONTS | _STYLES[style]):
            yield
    finally:
        _layout.reset(token)


def _check_size(size: tuple[float, float]) -> None:
    def is_allowed(side: float) -> bool:
        return checks.is_real(side) and _SHORTEST_SIDE <= side <= _LONGEST_SIDE

    sides = list(size) if np.iterable(size) else []
    if len(sides) != 2 or not all(is_allowed(side) for side in sides):
        problem = f"must be a width and a height of {_SHORTEST_SIDE} to {_LONGEST_SIDE} inches"
        raise checks.BadValue("size", problem)


def new_axes(panels: int = 1) -> list[Axes]:
    """The axes of a new figure. Its panels stand side by side, or are stacked in one column."""
    layout = _layout.get()
    if layout.one_column:
        usual_size = (_COLUMN_WIDTH, 2.6 if panels == 1 else 2.2 * panels)
        rows_and_columns = (panels, 1)
    else:
        usual_size = (max(5.4, 4.2 * panels), 3.9)
        rows_and_columns = (1, panels)
    figure = notebooks.figure_class()(layout.size or usual_size, layout="constrained")
    axes = figure.subplots(*rows_and_columns, squeeze=False)
    return list(axes.flat)


def figure_of(ax: Axes) -> Figure:
    """`ax.figure`, for axes that are known not to lie in a subfigure."""
    return cast(Figure, ax.figure)


def set_title(figure: Figure, own: str | None, automatic: str = "") -> None:
    """Gives a figure the user's `own` title, or else the `automatic` one, which a paper leaves out.

    A long title is wrapped here, since Matplotlib would also break it inside mathematics.
    """
    default = "" if _layout.get().one_column else automatic
    title = default if own is None else own
    if not title:
        return
    heading = figure.suptitle("", fontsize="medium")
    wrapped = ""
    for spaces, word in _SPACES_AND_WORD.findall(title):
        heading.set_text(wrapped + spaces + word)  # to measure it
        if wrapped and heading.get_window_extent().width > 0.97 * figure.bbox.width:
            wrapped += "\n" + word
        else:
            wrapped += spaces + word
    heading.set_text(wrapped)


def check_title(title: str) -> None:
    """Refuses a title that cannot be typeset. It draws it, since nothing else tells."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # of a character that the font lacks
        try:
            figure = Figure((1, 1))
            figure.text(0, 0, title)
            figure.savefig(io.BytesIO(), format="png", dpi=20)
        except (ValueError, UserWarning, RecursionError) as error:
            cause = str(error).strip().splitlines()[-1]
            hint = r"Text between two $ is mathematics, and \$ is a dollar"
            raise checks.BadValue("title", f"cannot be typeset: {cause:.120} {hint}") from None


def save(figure: Figure, path: Path) -> None:
    """Writes a figure in the format of the path's suffix. The file is whole, or left as it was."""
    file_format = path.suffix.removeprefix(".").lower()
    dpi = 600 if _layout.get().one_column else 200
    content = io.BytesIO()
    with matplotlib.rc_context(_EMBEDDED_FONTS):
        figure.savefig(content, format=file_format, dpi=dpi)
    files.replace(path, content.getvalue())


def line(index: int, marked: bool = False) -> Options:
    """The arguments of `ax.plot` that give line number `index` a look of its own.

    With `marked`, every point has a marker. Without, a line has a few once the dashes have run out.
    """
    style = {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
    }
    markers = {"marker": _MARKERS[index % len(_MARKERS)], "markerfacecolor": "none"}
    if marked:
        return style | markers
    if index >= len(_DASHES):
        return style | markers | {"markevery": 0.15}
    return style


def lines_of_methods(cases: Sequence[Case]) -> list[int]:
    """A line number for each case of a comparison, so that a method looks alike in every figure."""
    numbers: list[int | None] = []
    for case in cases:
        labels = case.labels
        is_identical = labels["method"] == "grid" and labels.get("family") == "identical"
        usual = _LINE_OF_METHOD["identical" if is_identical else labels["method"]]
        numbers.append(None if usual in numbers else usual)
    spare = (number for number in itertools.count() if number not in _LINE_OF_METHOD.values())
    return [next(spare) if number is None else number for number in numbers]


def legend(ax: Axes) -> None:
    """Adds a legend if any line has a label. A long one goes below the axes."""
    _, labels = ax.get_legend_handles_labels()
    if not labels:
        return
    one_column = _layout.get().one_column
    options: Options = {"fontsize": None if one_column else "small", "handlelength": 3}
    most_inside = 6 if one_column else 10
    # On a user's figure with no layout engine, nothing would make room below.
    if len(labels) <= most_inside or not ax.figure.get_layout_engine():
        ax.legend(**options)
    else:
        _legend_below(ax, options)


def legend_of_figure(figure: Figure) -> None:
    """Adds one legend below all the panels, in as many columns as fit."""
    options: Options = {"loc": "outside lower center", "frameon": False, "columnspacing": 1}
    options |= {"fontsize": None if _layout.get().one_column else "small", "handlelength": 2.5}
    labels = sum(len(ax.get_legend_handles_labels()[1]) for ax in figure.axes)
    for columns in range(labels, 0, -1):
        keys = figure.legend(**options, ncols=columns)
        if columns == 1 or keys.get_window_extent().width < 0.98 * figure.bbox.width:
            return
        keys.remove()


def _legend_below(ax: Axes, options: Options) -> None:
    """Sets it in as many columns as fit. The figure grows for it, unless its size was chosen."""
    figure = figure_of(ax)
    width, height = figure.get_size_inches()
    pixels_to_inches = figure.dpi_scale_trans.inverted()
    trial = ax.legend(**options)  # in a single column, to measure it
    single_column = trial.get_window_extent().transformed(pixels_to_inches)
    margins = 0.5
    between_columns = 0.15
    columns = max(int((width - margins) / (single_column.width + between_columns)), 1)
    ax.legend(
        **options,
        ncols=columns,
        columnspacing=1,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=4,  # clears the ticks and the label of the x axis
    )
    if _layout.get().size is None:
        figure.set_size_inches(width, height + single_column.height / columns + 0.2)
