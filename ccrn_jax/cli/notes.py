"""What a user should know before trusting a result. Each note is one line, and is given once."""

from collections.abc import Iterator, Sequence

import numpy as np

from ccrn_jax.analysis import models
from ccrn_jax.analysis.cases import Case
from ccrn_jax.cli.terminal import note

_UNFINISHED = {
    "grid": "the search stopped early: these are the best policies so far",
    "branch": "not proved at every load: no policy of the grid is above `bound`",
    "gradient": "the ascent did not converge at every load; give it more --steps or time",
}


def on_results(cases: Sequence[Case]) -> None:
    for message in dict.fromkeys(message for case in cases for message in _about(case)):
        note(message)


def _about(case: Case) -> Iterator[str]:
    net, labels, columns = case.network, case.labels, case.columns
    stable_loads = columns["lambda_p"][columns["stable"]]
    if "model" in labels and (
        caveat := models.for_evaluation(net, labels["model"]).caveat(net, stable_loads)
    ):
        yield caveat
    if case.summary.get("evaluated") == 0 and labels["method"] == "grid":
        yield "the search stopped before any policy was tried: this is just the first of the grid"
    elif not case.summary.get("complete", True):
        yield _UNFINISHED.get(labels["method"], "the result could not be confirmed at every load")
    no_gap = "delay_met" not in columns and np.isnan(columns.get("gap", 0)).all()
    if no_gap and not models.choose(net, labels["model"]).quick_ceiling(net, case.loads):
        yield "gap is left out, as it is slow at this size; region or optimize --gap asks for it"
    if not np.all(columns.get("delay_met", True)):
        yield "where delay_met is false, no policy was found that meets --max-delay"
    for queue in ("primary", "relay", "secondary"):
        if np.any(columns.get(f"{queue}_growing", False)):
            yield f"the {queue} queue kept growing, so its length and delay depend on --slots"
