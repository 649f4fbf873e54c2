"""What every result can do: show itself, and become a table."""

import abc
import dataclasses
import html
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from ccrn_jax import text
from ccrn_jax.analysis import cases
from ccrn_jax.analysis.cases import Case
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, written_out

_ROWS = 6  # that a long result shows
_BRIEF = "lambda_p stable rho mu_p mu_s primary_delay gap primary_queue relay_queue".split()  # noqa: SIM905


class Result(abc.ABC):
    __slots__ = ()
    _kind: ClassVar[str]  # as a saved file names it

    @abc.abstractmethod
    def _cases(self) -> list[Case]:
        """Its cases, from which every table and saved file is made."""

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
            [brief[0], text.table(brief[1], 1 + len(cases.telling_apart(self._cases())))]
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
            found = self._cases()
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


class Question(NamedTuple):
    network: Network
    policy: Policy
    given: dict[str, Any]  # `lambda_p` or `rho`, which broadcasts with the policy
    settings: dict[str, Any]


class Answer(Result):
    """The result of an analysis. It knows its question, which is no field or leaf of it."""

    __slots__ = ("_question",)
    _question: Question
    _ARRAYS: ClassVar[tuple[str, ...]] = ()  # the fields that have more axes than the batch

    @property
    def network(self) -> Network:
        return self._question.network

    @property
    def policy(self) -> Policy:
        return self._question.policy

    def _to(self, network: Network, policy: Policy, given: dict, **settings: Any) -> Self:
        if not isinstance(next(iter(vars(self).values())), jax.Array):  # a tracer must not be kept
            object.__setattr__(self, "_question", Question(network, policy, given, settings))
        return self

    def _cases(self) -> list[Case]:
        if not hasattr(self, "_question"):
            raise ValueError(
                f"this {type(self).__name__} does not know its network and policy: it was built by "
                "hand, by JAX, or by an older version. Use one as an analysis returns it."
            )
        net, policy, given, settings = self._question
        fields = cases.present({f.name: getattr(self, f.name) for f in dataclasses.fields(self)})  # type: ignore[arg-type]
        arrays = {k: fields.pop(k) for k in self._ARRAYS}
        shape = np.shape(next(iter(fields.values())))
        columns = {name: np.broadcast_to(x, shape) for name, x in given.items()} | fields
        if np.ndim(settings.get("lambda_s", 0)):  # several are a column
            settings = dict(settings)
            columns["lambda_s"] = np.broadcast_to(settings.pop("lambda_s"), shape)
        return [Case(net, settings, {}, columns, written_out(net, policy), arrays)]

    def __setstate__(self, state: Any) -> None:
        for part in state if isinstance(state, tuple) else [state]:
            for name, value in (part or {}).items():
                object.__setattr__(self, name, value)
