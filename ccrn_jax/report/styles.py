"""How figures look: their size and type, their lines, and the words for what they show."""

import contextlib
import contextvars
import io
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ccrn_jax import checks, files
from ccrn_jax.model.parameters import FIELDS

# Okabe and Ito's colours, which readers with any colour vision tell apart. Dashes and markers
# survive print. The three counts share no factor, so a line's look is its own for 360 lines.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#888888")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "os^Dv<>ph"
_MOST_INSIDE = 6  # entries of a legend
_LARGEST = 50  # inches

_EMBEDDED: Any = {"pdf.fonttype": 42, "ps.fonttype": 42}  # journals refuse Type 3 fonts
_SIZES = ["font.size", "axes.titlesize", "axes.labelsize", "legend.fontsize", "figure.titlesize"]
_STYLES: dict[str, Any] = {
    "default": {},
    "ieee": dict.fromkeys([*_SIZES, "xtick.labelsize", "ytick.labelsize"], 8)
    | {"font.family": "STIXGeneral", "mathtext.fontset": "stix", "savefig.dpi": 600}
    | {"lines.linewidth": 1.0, "lines.markersize": 3.5, "axes.linewidth": 0.6}
    | {"hatch.linewidth": 0.4},
}
_RATE = "(packets/slot)"
_WORDS = {
    "lambda_p": rf"primary load $\lambda_p$ {_RATE}",
    "mu_s": rf"secondary throughput $\mu_s$ {_RATE}",
    "mu_p": rf"primary service rate $\mu_p$ {_RATE}",
    "rho": r"share of busy slots $\rho$",
    "lambda_p_max": f"highest stable load {_RATE}",
    "primary_throughput": f"primary throughput {_RATE}",
    "primary_delay": "mean primary delay (slots)",
    "secondary_delay": "mean secondary delay (slots)",
    "max_delay": "bound on the mean primary delay (slots)",
    "battery": "mean battery (quanta)",
    "wasted_energy": "wasted energy (quanta/slot)",
    "gap": f"gap {_RATE}",
    "bound": f"bound {_RATE}",
    **{f"{k}_queue": f"mean {k} queue (packets)" for k in ("primary", "relay", "secondary")},
    **{k: f"{x.metadata['words']} ${x.metadata['symbol']}$" for k, x in FIELDS.items()},
}


class Style(NamedTuple):
    narrow: bool = False  # one column of a paper, whose caption is the title
    size: tuple[float, float] | None = None


_style = contextvars.ContextVar("style", default=Style())  # noqa: B039


@contextlib.contextmanager
def plot_style(style: str = "default", size: tuple[float, float] | None = None) -> Iterator[None]:
    """For the figures that are made and saved in this block. Their fonts are embedded.

    Args:
        style: "default", or "ieee": one column of 3.5 in, with text of 8 pt.
        size: the width and the height in inches.
    """
    checks.one_of("style", style, _STYLES)
    sized = size is None or (
        len(size) == 2 and all(checks.is_real(x) and 1.5 <= x <= _LARGEST for x in size)
    )
    if not sized:
        raise checks.BadValue("size", f"must be a width and a height of 1.5 to {_LARGEST} inches")
    before = _style.set(Style(style == "ieee", size))
    try:
        with matplotlib.rc_context(_EMBEDDED | _STYLES[style]):
            yield
    finally:
        _style.reset(before)


def new_axes(panels: int = 1) -> list[Axes]:
    """On a figure that pyplot does not track. In one column, panels are stacked."""
    narrow, size = _style.get()
    usual = (3.5, 2.6 if panels == 1 else 2.2 * panels) if narrow else (max(5.4, 4.2 * panels), 3.9)
    figure = Figure(size or usual, layout="constrained")
    return list(figure.subplots(*((panels, 1) if narrow else (1, panels)), squeeze=False).flat)


def set_title(figure: Any, own: str | None, automatic: str = "") -> None:
    """It wraps between words, which Matplotlib would also do inside mathematics."""
    if not (title := automatic * (not _style.get().narrow) if own is None else own):
        return
    shown, wrapped = figure.suptitle("", fontsize="medium"), ""
    for space, word in re.findall(r"( *)((?:\\\$|\$[^$]*\$|[^ ])+)", title):
        shown.set_text(wrapped + space + word)
        too_wide = wrapped and shown.get_window_extent().width > 0.97 * figure.bbox.width
        wrapped += ("\n" if too_wide else space) + word
    shown.set_text(wrapped)


def check_title(title: str) -> None:
    """Draws it, since nothing else tells whether it can be drawn."""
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


def save(figure: Any, path: Path) -> None:
    content = io.BytesIO()
    with matplotlib.rc_context(_EMBEDDED):
        figure.savefig(
            content, format=path.suffix[1:].lower(), dpi=600 if _style.get().narrow else 200
        )
    files.replace(path, content.getvalue())


def line(index: int, marked: bool = False) -> dict[str, Any]:
    """Once the dashes have run out, every line is marked."""
    style = {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}
    marks = {"marker": _MARKERS[index % len(_MARKERS)], "markerfacecolor": "none"}
    if marked:
        return style | marks
    return style | marks | {"markevery": 0.15} if index >= len(_DASHES) else style


def legend(ax: Axes) -> None:
    """A long one goes below, and the figure grows for it unless its size was given."""
    if not (labels := ax.get_legend_handles_labels()[1]):
        return
    figure: Any = ax.figure
    narrow, size = _style.get()
    font = None if narrow else "small"
    if len(labels) <= _MOST_INSIDE + 4 * (not narrow) or not figure.get_layout_engine():
        ax.legend(fontsize=font, handlelength=3)
        return
    width, height = figure.get_size_inches()
    entry = (
        ax.legend(fontsize=font, handlelength=3)
        .get_window_extent()
        .transformed(figure.dpi_scale_trans.inverted())
    )
    columns = max(int((width - 0.5) / (entry.width + 0.15)), 1)
    below: Any = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4}
    ax.legend(fontsize=font, handlelength=3, ncols=columns, columnspacing=1, **below)
    if size is None:
        figure.set_size_inches(width, height + entry.height / columns + 0.2)


def words(name: str) -> str:
    """For an axis."""
    return _WORDS.get(
        name, name.replace("primary_above_", "chance of a primary queue above ").replace("_", " ")
    )


def written(values: Mapping[str, Any]) -> str:
    """For a legend or a title."""

    def one(name: str, value: Any) -> str:
        if isinstance(value, str):
            return value
        number = r"\infty" if value == math.inf else f"{value:g}"
        if name == "max_delay":
            return rf"delay $\leq {number}$"
        symbol = (
            r"\lambda_p"
            if name == "lambda_p"
            else FIELDS[name].metadata["symbol"]
            if name in FIELDS
            else None
        )
        return f"${symbol} = {number}$" if symbol else f"{name} = {value}"

    return ", ".join(one(name, value) for name, value in values.items() if value is not None)
