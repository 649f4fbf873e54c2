"""What every result can do: show itself, and become a table."""

import abc
import dataclasses
import html
from typing import Any, ClassVar

import numpy as np

from ccrn_jax import text
from ccrn_jax.analysis import cases
from ccrn_jax.analysis.cases import Case

_ROWS = 6  # that a long result shows
_BRIEF = "lambda_p stable rho mu_p mu_s primary_delay gap primary_queue relay_queue".split()  # noqa: SIM905


class Result(abc.ABC):
    __slots__ = ()
    _kind: ClassVar[str]  # as a saved file names it

    @abc.abstractmethod
    def _cases(self) -> list[Case]:
        """Its cases, from which every table and saved file is made."""

    def _shown_cases(self) -> list[Case]:
        """The cases from which its short table is made, which shows no policy."""
        return self._cases()

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each case and load, and the columns of the CSV."""
        try:
            import pandas as pd
        except ImportError:
            raise ImportError("to_pandas needs pandas: pip install pandas") from None
        table = cases.tidy(found := self._cases())
        return pd.DataFrame(table)[cases.in_file_order(table, found)]

    def __repr__(self) -> str:
        if (brief := self._brief()) is None:
            each = (f"{name}={value!r}" for name, value in vars(self).items())
            return f"{type(self).__name__}({', '.join(each)})"
        return "\n".join(
            [brief[0], text.table(brief[1], 1 + len(cases.telling_apart(self._shown_cases())))]
        )

    def _repr_html_(self) -> str | None:
        if (brief := self._brief()) is None:
            return None
        title, columns = brief
        head = "".join(f"<th>{name}</th>" for name in columns)
        cells = (
            [html.escape(text.cell(name, x)) for x in column] for name, column in columns.items()
        )
        rows = "".join(
            f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in zip(*cells, strict=True)
        )
        return f"<table><caption>{html.escape(title)}</caption><tr>{head}</tr>{rows}</table>"

    def _brief(self) -> tuple[str, dict[str, list]] | None:
        """A title and the main columns. None if JAX has put something else in its tree."""
        try:
            found = self._shown_cases()
            rows = sum(case.loads for case in found)
            table = cases.tidy([_ends(case) for case in found])
        except (ValueError, TypeError, AttributeError, IndexError):
            return None
        names = [*cases.telling_apart(found), *(name for name in _BRIEF if name in table)]
        asked = {k: x for k, x in cases.shared(found).items() if k in ("M", "N", "model", "method")}
        title = f"{type(self).__name__}: {text.pairs(asked)}" + f" ({rows:,} rows)" * (rows > _ROWS)
        half = _ROWS // 2
        cut = ((name, table[name]) for name in names)
        return title, {k: [*x[:half], "...", *x[-half:]] if rows > _ROWS else x for k, x in cut}


def _ends(case: Case) -> Case:
    kept = np.unique(
        np.clip([*range(_ROWS), *range(case.loads - _ROWS, case.loads)], 0, case.loads - 1)
    )
    columns = {k: np.broadcast_to(x, case.shape).flat[kept] for k, x in case.columns.items()}
    return dataclasses.replace(case, columns=columns)
