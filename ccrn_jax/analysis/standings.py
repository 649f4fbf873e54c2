"""How the methods of a comparison stand: how near each came, at what cost, and what it proved.

A comparison arrives as one `Case` for each method, all at the same loads.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypedDict

import numpy as np
from jaxtyping import Float

from ccrn_jax import text
from ccrn_jax.analysis.cases import Case, Named

BEST_OF_GRID = "best of grid"
# What each method has proved, once it has finished.
_GUARANTEES = {
    "exact": "optimum",
    "lp": "optimum",
    "grid": BEST_OF_GRID,
    "branch": BEST_OF_GRID,
    "gradient": "local optimum",
}


class Standing(TypedDict):
    """One method's row. `Comparisons.summary` describes the keys."""

    name: str
    method: str
    settings: str
    policies: int
    behind: float
    gap: float
    seconds: float
    compile_seconds: float
    complete: bool
    guarantee: str


def standings(cases: Sequence[Case]) -> list[Standing]:
    """A row for each method."""
    best = best_found(cases)
    rows = []
    for case in cases:
        labels = case.labels
        complete = bool(case.summary["complete"])
        rows.append(
            Standing(
                name=name_of(case),
                method=labels["method"],
                settings=_settings(name_of(case), labels),
                policies=int(case.summary["evaluated"]),
                behind=float(np.max(best - case.columns["mu_s"])),
                gap=float(np.max(case.columns["gap"])),
                seconds=float(case.summary["seconds"]),
                compile_seconds=float(case.summary["compile_seconds"]),
                complete=complete,
                guarantee=_GUARANTEES[labels["method"]] if complete else "unfinished",
            )
        )
    return rows


def as_text(rows: Sequence[Standing]) -> text.Columns:
    """The columns of those rows that people are shown."""
    return {
        "method": [row["name"] for row in rows],
        "settings": [row["settings"] or text.MISSING for row in rows],
        "policies": [text.cell("policies", row["policies"]) for row in rows],
        "behind": [text.cell("gap", row["behind"]) for row in rows],
        "gap": [text.cell("gap", row["gap"]) for row in rows],
        "seconds": [text.cell("seconds", row["seconds"]) for row in rows],
        "guarantee": [row["guarantee"] for row in rows],
    }


def best_found(cases: Sequence[Case]) -> Float[np.ndarray, "loads"]:
    """The highest μs of any method at each load."""
    return np.max([case.columns["mu_s"] for case in cases], axis=0)


def name_of(case: Case) -> str:
    """The name under which the method ran, or its own if it was taken out of its comparison."""
    return str(case.labels.get("name", case.labels["method"]))


def _settings(name: str, labels: Named) -> str:
    """Those that most decide what a method can find, less a family that its name gives."""
    parts = [f"{labels[key]} {key}" for key in ("levels", "starts") if key in labels]
    family = labels.get("family", "full")
    if family == "threshold":  # which has no levels
        parts = []
    if family != "full" and family not in name:
        parts.append(family)
    if labels.get("warm_start"):
        parts.append("warm")
    return ", ".join(parts)
