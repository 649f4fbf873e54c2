"""What a user should know before trusting a result. Each note is one line, and is given once."""

from collections.abc import Iterator, Sequence

import numpy as np

from ccrn_jax.analysis import models
from ccrn_jax.analysis.cases import Case
from ccrn_jax.cli.terminal import note

# What it means, for each method, that a search is not complete.
_UNFINISHED = {
    "grid": "the search stopped early: these are the best policies so far",
    "branch": "not proved at every load: no policy of the grid is above `bound`",
    "gradient": "the ascent did not converge, or rule out a stable policy, at every load",
}


def on_results(cases: Sequence[Case]) -> None:
    """Prints the notes on all these cases, in order and without repeats."""
    messages: list[str] = []
    for case in cases:
        messages += _on_model(case)
        messages += _on_search(case)
        messages += _on_simulation(case)
    for message in dict.fromkeys(messages):
        note(message)


def _on_model(case: Case) -> Iterator[str]:
    """The model's own caveat at the stable loads. A simulation has no model."""
    if "model" not in case.labels:
        return
    model = models.for_evaluation(case.network, case.labels["model"])
    stable_loads = case.columns["lambda_p"][case.columns["stable"]]
    caveat = model.caveat(case.network, stable_loads)
    if caveat:
        yield caveat


def _on_search(case: Case) -> Iterator[str]:
    """That a search did not finish, has only a rough gap, or could not meet the bound on delay."""
    method = case.labels.get("method")
    if method is None:
        return
    is_compared = "name" in case.labels  # its summary then says whether it finished
    if method == "grid" and case.summary["evaluated"] == 0:
        yield "the search stopped before any policy was tried: this is just the first of the grid"
    elif not case.summary["complete"] and not is_compared:
        yield _UNFINISHED.get(method, "the result could not be confirmed at every load")

    if not np.all(case.columns.get("delay_met", True)):
        where = "where mu_s is 0" if is_compared else "where delay_met is false"
        yield f"{where}, no policy was found that meets --max-delay"
    yield from _on_gap(case)


def _on_gap(case: Case) -> Iterator[str]:
    """That some gap is only from the rough ceiling, and why."""
    model = models.choose(case.network, case.labels["model"])
    loads, mu_s, gap = (np.ravel(case.columns[name]) for name in ("lambda_p", "mu_s", "gap"))
    rough_gap = model.rough_ceiling(case.network, loads) - mu_s
    is_rough = (gap == rough_gap) & (gap > 1e-9)
    if not is_rough.any():
        return
    if not model.quick_ceiling(case.network, case.loads):
        remedy = "region or optimize --gap asks for it"
        yield f"gap is from a rough bound, as the exact optimum is slow at this size; {remedy}"
    elif not case.summary["complete"] and case.labels["method"] != "exact":
        yield "at some loads gap is from a rough bound, as there was no time for a better one"


def _on_simulation(case: Case) -> Iterator[str]:
    """That a region's model is not what was simulated, and each queue that did not settle."""
    if "simulated_mu_s" in case.columns and case.labels["model"] == models.DEFAULT:
        yield "the simulation plays the real protocol, so it differs from the decoupled mu_s"
    for queue in ("primary", "relay", "secondary"):
        if np.any(case.columns.get(f"{queue}_growing", False)):
            yield f"the {queue} queue kept growing, so its length and delay depend on --slots"
