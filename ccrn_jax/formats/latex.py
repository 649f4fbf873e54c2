"""A result's printed table as a LaTeX `tabular`, which needs no package.

A comparison gives its summary, and any other result a row for each case and load.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from ccrn_jax import text
from ccrn_jax.analysis import shown, standings
from ccrn_jax.analysis.cases import Case, shared
from ccrn_jax.model.parameters import FIELDS

_SYMBOLS = {
    "lambda_p": r"\lambda_p",
    "lambda_s": r"\lambda_s",
    "rho": r"\rho",
    "mu_p": r"\mu_p",
    "mu_s": r"\mu_s",
    **{name: field.metadata["symbol"] for name, field in FIELDS.items()},
}
_WORDS = {"name", "system", "model", "method", "settings", "guarantee"}  # columns of no numbers
_ESCAPED = {
    **{special: f"\\{special}" for special in "&%$#_{}"},
    **{special: f"{{{special}}}" for special in "[*"},  # which mean something after a row's end
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_NUMBER = r"-?(?:inf|[\d,]+(?:\.\d+)?(?:e[+-]\d+)?)"
_QUANTITY = re.compile(rf"<?{_NUMBER}(?: \+- {_NUMBER})?")
# The Greek letters for which LaTeX has a command of the same name.
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def tabular(kind: str, cases: Sequence[Case]) -> bytes:
    """The content of the file. A comment above the table says what was asked."""
    if kind == "compare":
        columns = standings.as_text(standings.standings(cases))
    else:
        columns = shown.by_load(cases).columns
    alignment = "".join("l" if name in _WORDS else "r" for name in columns)
    cells = [[_cell(name, cell) for cell in column] for name, column in columns.items()]
    lines = [
        *(f"% {line}" for line in text.pairs(shared(cases), as_typed=True).splitlines()),
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\hline",
        _row([f"${_SYMBOLS[name]}$" if name in _SYMBOLS else _words(name) for name in columns]),
        r"\hline",
        *(_row(row) for row in zip(*cells, strict=True)),
        r"\hline",
        r"\end{tabular}",
    ]
    return "".join(f"{line}\n" for line in lines).encode()


def _row(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _cell(name: str, cell: str) -> str:
    if cell == text.MISSING:
        return "--"
    if name in _WORDS or not _QUANTITY.fullmatch(cell):
        return _words(cell)
    with_powers = re.sub(r"e([+-]\d+)", lambda power: rf"\times10^{{{int(power[1])}}}", cell)
    return (
        "$" + with_powers.replace(",", "{,}").replace("+-", r"\pm").replace("inf", r"\infty") + "$"
    )


def _words(words: str) -> str:
    """Text that LaTeX sets as it is, on one line."""
    return "".join(_character(each) if each.isprintable() else " " for each in words)


def _character(character: str) -> str:
    if character not in _GREEK:
        return _ESCAPED.get(character, character)
    letter = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
    return f"$\\{letter.title() if character.isupper() else letter}$"
