"""What a search or a comparison found, in a few sentences."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ccrn_jax import text
from ccrn_jax.analysis import models, standings
from ccrn_jax.analysis.cases import Case
from ccrn_jax.analysis.interface import HasOptimum

_TIE = 1e-8  # methods that differ by less have found the same


def of_region(case: Case) -> str:
    """How a region's μs runs, how near to the best that is, and where the region ends."""
    loads, mu_s, stable = (case.columns[name] for name in ("lambda_p", "mu_s", "stable"))
    if stable.any():
        lightest, heaviest = mu_s[stable][np.argsort(loads[stable])[[0, -1]]]
        course = f"mu_s runs from {lightest:.4f} to {heaviest:.4f}." if stable.sum() > 1 else ""
        finding = text.sentences(course, _nearness(case))
    else:
        finding = "No policy was found at any of these loads."
    totals = {name: case.summary[name] for name in ("lambda_p_max", "evaluated", "complete")}
    return f"{finding}\n{text.pairs(totals)}"


def _nearness(case: Case) -> str:
    gap = float(np.max(case.columns["gap"]))
    if abs(gap) < text.ROUNDING:
        return "No policy is better at any load."
    return f"No policy is better by more than {gap:.1e} at any load."


def of_comparison(cases: Sequence[Case]) -> str:
    """What the columns of `standings.as_text` mean, and then who came nearest."""
    rows = standings.standings(cases)
    meanings = text.sentences(
        "At its worst load, a method's mu_s is `behind` the best that any method found, and `gap`",
        f"below {bound_in_words(cases[0])}, which no policy beats.",
        _compilation(rows),
    )
    found_any = any(case.columns["stable"].any() for case in cases)
    remarks = [_nearest(rows) if found_any else "No method found a policy that would do."]
    if any(row["guarantee"] == standings.BEST_OF_GRID and row["behind"] > _TIE for row in rows):
        remarks.append("A grid holds only its own levels, so its best can be beaten.")
    if not all(row["complete"] for row in rows):
        remarks.append("An unfinished method ran out of time or steps, and shows its best so far.")
    return "\n\n".join(filter(None, [meanings, text.sentences(*remarks)]))


def bound_in_words(case: Case) -> str:
    """What the `gap` of a search is measured from."""
    model = models.choose(case.network, case.labels["model"])
    if isinstance(model, HasOptimum) and model.quick_ceiling(case.network, case.loads):
        return "the exact optimum"
    return "the informed bound" if model.has_delay else "a proved bound"


def _nearest(rows: Sequence[standings.Standing]) -> str:
    if len(rows) == 1:
        return ""
    least = min(row["behind"] for row in rows)
    nearest = [row for row in rows if row["behind"] <= least + _TIE]
    quickest = min(nearest, key=lambda row: row["seconds"] + row["compile_seconds"])
    if len(nearest) == 1:
        return f"Nearest: {quickest['name']}."
    names = ", ".join(row["name"] for row in nearest)
    return f"Equally near, to {_TIE:.0e}: {names}. The quickest of those was {quickest['name']}."


def _compilation(rows: Sequence[standings.Standing]) -> str:
    compiled = [row for row in rows if row["compile_seconds"] >= 0.05]
    each = ", ".join(f"{row['compile_seconds']:.1f} s for {row['name']}" for row in compiled)
    return f"The seconds leave out compiling: {each}." if compiled else ""
