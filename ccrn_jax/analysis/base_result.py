"""What every result can do: show itself as a short table, and become a DataFrame."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from ccrn_jax import text
from ccrn_jax.analysis import cases, shown
from ccrn_jax.analysis.cases import Case

if TYPE_CHECKING:
    import pandas as pd

_ROWS = 6  # that a long result shows: half from its start, and half from its end
_TITLE = "system", "M", "N", "model", "max_delay", "lambda_s", "method", "levels"
_MAIN_COLUMNS = {
    *("lambda_p", "stable", "delay_met", "rho", "mu_p", "mu_s", "gap", "bound", "converged"),
    *("primary_delay", "secondary_delay", "primary_queue", "relay_queue", "lambda_s"),
}


class _ShortTable(NamedTuple):
    title: str
    table: shown.Shown
    warning: str  # what a reader must know before trusting it, if anything


class Result(abc.ABC):
    """The base of all that the public functions return."""

    __slots__ = ()
    _kind: ClassVar[str]  # as a saved file names it

    @abc.abstractmethod
    def _cases(self) -> list[Case]:
        """Its cases, from which every table and saved file is made."""

    def _shown_cases(self) -> list[Case]:
        """The cases from which its short table is made, which shows no policy."""
        return self._cases()

    def to_pandas(self) -> "pd.DataFrame":
        """A DataFrame with a row for each case and load, and the columns of the CSV.

        Raises:
            ImportError: if pandas is not installed.
        """
        return data_frame(self._cases())

    def __repr__(self) -> str:
        short = self._short_table()
        if short is None:
            fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
            return f"{type(self).__name__}({fields})"
        parts = short.title, text.table(*short.table), text.sentences(short.warning)
        return "\n".join(filter(None, parts))

    def _repr_html_(self) -> str | None:
        """The short table, for a notebook."""
        short = self._short_table()
        if short is None:
            return None
        return text.html_table(short.table.columns, short.title, short.warning)

    def _short_table(self) -> _ShortTable | None:
        """Its main columns, in a few rows. None if JAX has put something else in its tree."""
        try:
            own = self._shown_cases()
            rows = sum(case.loads for case in own)
            columns, keys = shown.by_load([_first_and_last_loads(case) for case in own])
            warning = _warning(own)
        except (ValueError, TypeError, AttributeError, IndexError):
            return None
        main = {
            name: cells
            for place, (name, cells) in enumerate(columns.items())
            if place < keys - 1 or name in _MAIN_COLUMNS or name.startswith("mean_")
        }
        asked = {name: value for name, value in cases.shared(own).items() if name in _TITLE}
        searches = [case.summary["complete"] for case in own if "complete" in case.summary]
        if searches:
            asked["complete"] = all(searches)
        frame = f"{type(self).__name__}: {{}}"
        if rows > _ROWS:
            half = _ROWS // 2
            main = {name: [*cells[:half], "...", *cells[-half:]] for name, cells in main.items()}
            frame += f" ({rows:,} rows)"
        return _ShortTable(text.pairs(asked, frame=frame), shown.Shown(main, keys), warning)


def data_frame(own_cases: Sequence[Case]) -> "pd.DataFrame":
    """`Result.to_pandas` for these cases."""
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_pandas needs pandas: pip install pandas") from None
    table = cases.tidy(own_cases)
    return pd.DataFrame(table)[cases.in_file_order(table, own_cases)]


def _first_and_last_loads(case: Case) -> Case:
    """The case with only as many rows at each end as a short table could show."""
    at_the_ends = [*range(_ROWS), *range(case.loads - _ROWS, case.loads)]
    return shown.at_loads(case, np.unique(np.clip(at_the_ends, 0, case.loads - 1)))


def _warning(own_cases: Sequence[Case]) -> str:
    """What may be wrong at any load, though the short table shows only a few."""

    def anywhere(name: str, flag: bool) -> bool:
        return any(np.any(case.columns.get(name, not flag) == flag) for case in own_cases)

    warnings = {
        "Not complete: where converged is no, this is only the best so far.": ("converged", False),
        "Where delay_met is no, no policy was found that meets max_delay.": ("delay_met", False),
        "Some runs were too short to show the long run: see slots_needed.": ("too_short", True),
    }
    for queue in ("primary", "relay", "secondary"):
        words = f"The {queue} queue kept growing, so its length and delay depend on slots."
        warnings[words] = f"{queue}_growing", True
    return " ".join(words for words, sign in warnings.items() if anywhere(*sign))
