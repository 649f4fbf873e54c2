"""What every result can do: show itself as a short table, and become a DataFrame."""

import abc
import dataclasses
import html
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from ccrn_jax import text
from ccrn_jax.analysis import cases
from ccrn_jax.analysis.cases import Case, Cell

if TYPE_CHECKING:
    import pandas as pd

_ROWS = 6  # that a long result shows: half from its start, and half from its end
_TITLE = "system", "M", "N", "model", "method"
_MAIN_COLUMNS = (
    *("lambda_p", "stable", "rho", "mu_p", "mu_s"),
    *("primary_delay", "gap", "primary_queue", "relay_queue"),
)


class _ShortTable(NamedTuple):
    title: str
    columns: dict[str, list[Cell]]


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
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("to_pandas needs pandas: pip install pandas") from None
        own_cases = self._cases()
        table = cases.tidy(own_cases)
        return pd.DataFrame(table)[cases.in_file_order(table, own_cases)]

    def __repr__(self) -> str:
        short = self._short_table()
        if short is None:
            fields = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
            return f"{type(self).__name__}({fields})"
        leading_columns = 1 + len(cases.telling_apart(self._shown_cases()))
        return f"{short.title}\n{text.table(short.columns, leading_columns)}"

    def _repr_html_(self) -> str | None:
        """The short table, for a notebook."""
        short = self._short_table()
        if short is None:
            return None
        head = "".join(f"<th>{html.escape(name)}</th>" for name in short.columns)
        columns = [
            [f"<td>{html.escape(text.cell(name, value))}</td>" for value in column]
            for name, column in short.columns.items()
        ]
        rows = "".join(f"<tr>{''.join(row)}</tr>" for row in zip(*columns, strict=True))
        return f"<table><caption>{html.escape(short.title)}</caption><tr>{head}</tr>{rows}</table>"

    def _short_table(self) -> _ShortTable | None:
        """Its main columns, in a few rows. None if JAX has put something else in its tree."""
        try:
            shown = self._shown_cases()
            rows = sum(case.loads for case in shown)
            table = cases.tidy([_first_and_last_loads(case) for case in shown])
        except (ValueError, TypeError, AttributeError, IndexError):
            return None
        names = [*cases.telling_apart(shown), *(name for name in _MAIN_COLUMNS if name in table)]
        names += [name for name in table if name.startswith("mean_") and "_error" not in name]
        asked = {name: value for name, value in cases.shared(shown).items() if name in _TITLE}
        title = f"{type(self).__name__}: {text.pairs(asked)}"
        if rows <= _ROWS:
            return _ShortTable(title, {name: table[name] for name in names})
        half = _ROWS // 2
        cut = {name: [*table[name][:half], "...", *table[name][-half:]] for name in names}
        return _ShortTable(f"{title} ({rows:,} rows)", cut)


def _first_and_last_loads(case: Case) -> Case:
    """The case with only as many rows at each end as a short table could show."""
    at_the_ends = [*range(_ROWS), *range(case.loads - _ROWS, case.loads)]
    rows = np.unique(np.clip(at_the_ends, 0, case.loads - 1))
    columns = {
        name: np.broadcast_to(column, case.shape).flat[rows]
        for name, column in case.all_columns.items()
    }
    return dataclasses.replace(case, columns=columns, means={})
