"""The exhaustive search that replaces the paper's Algorithm 1."""

import dataclasses
import math
import os
import time
from pathlib import Path
from typing import Any

import numpy as np

from ccrn_jax import checks, files
from ccrn_jax.analysis import models
from ccrn_jax.analysis.interface import HasOptimum, Model
from ccrn_jax.model.families import FAMILIES
from ccrn_jax.model.network import Network, described
from ccrn_jax.runtime import pools, spans
from ccrn_jax.runtime.checkpoint import Checkpoint
from ccrn_jax.search.grid import span_search
from ccrn_jax.search.grid.numbering import MAX_LEVELS, Numbering
from ccrn_jax.search.grid.span_search import LONGEST_SPAN, UNIT, UNSTABLE
from ccrn_jax.search.method import Method, Problem, Solution

MAX_WORK = 4e13  # multiply-adds: about an hour on two cores
MAX_WORKERS = 256
_FIRST_WORK = 10**9  # nothing screens the first span, and no budget can cut it short


@dataclasses.dataclass(frozen=True)
class Grid(Method):
    """Tries every policy of a family whose probabilities take `levels` even steps from 0 to 1.

    Args:
        family: "full", "identical", "battery", "relay", or "threshold", which ignores `levels`.
        time_limit: seconds after which to return the best so far.
        within: stop once every load is this close to the exact optimum.
        checkpoint: a file in which to save progress, and from which to resume.
        workers: the number of local Dask worker processes to start.
        scheduler: an existing Dask cluster, as its address, its scheduler file or a client.
        chunk_size: policies that a device holds at once. The default suits its memory.

    Only the budgets can change the answer. Without one, or a checkpoint, a grid that would take
    more than about an hour on two cores is refused.
    """

    levels: int = 3
    family: str = "full"
    _: dataclasses.KW_ONLY
    time_limit: float | None = None
    within: float | None = None
    checkpoint: str | os.PathLike | None = None
    workers: int | None = None
    scheduler: Any = None
    chunk_size: int | None = None

    _name, _unit = "grid", "policies"

    def __post_init__(self) -> None:
        checks.one_of("family", self.family, FAMILIES)
        checked: dict[str, Any] = {"levels": checks.whole("levels", self.levels, 2, MAX_LEVELS)}
        for name, most in (("workers", MAX_WORKERS), ("chunk_size", 1 << 24)):
            if (value := getattr(self, name)) is not None:
                checked[name] = checks.whole(name, value, 1, most)
        for name in ("time_limit", "within"):
            if (value := getattr(self, name)) is not None:
                checked[name] = checks.positive(name, value, zero=name == "within")
        vars(self).update(checked)
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise checks.BadValue("checkpoint", f"must be a path; got {self.checkpoint!r}")
        if self.workers and self.scheduler is not None:
            raise checks.BadValue("workers", "starts a cluster, so it cannot go with a scheduler")

    def _settings(self) -> dict[str, Any]:
        kept = ("levels", "family", "time_limit", "within")
        return {"name": self._name} | {name: getattr(self, name) for name in kept}

    def _check(self, net: Network, model: Model, loads: int) -> None:
        if self.within is not None and not isinstance(model, HasOptimum):
            problem = f"needs the exact optimum, so the {models.those_with(HasOptimum)} model"
            raise checks.BadValue("within", problem)
        if self.checkpoint is not None:
            files.check_writable("checkpoint", Path(self.checkpoint))
        count = Numbering.of(net, self.family, self.levels).count
        unguarded = self.time_limit is self.within is self.checkpoint is None
        if unguarded and count * span_search.work(net, model, loads) > MAX_WORK:
            served = self.family == "full" and not model.why_no_box_bounds(net)
            branch = (
                "Branch (--method branch) proves the best of them without trying each. " * served
            )
            raise checks.BadValue(
                "levels",
                f"= {self.levels} in the {self.family} family makes {written(count)} policies, "
                f"too many to finish. {branch}Use fewer levels, the identical family, the gradient "
                "or exact method, or give a time limit or a checkpoint.",
            )

    def _solve(self, problem: Problem) -> Solution:
        net, loads = problem.net, problem.lambda_p
        deadline = self._deadline()
        numbering = Numbering.of(net, self.family, self.levels)
        enough = np.inf
        if self.within is not None:
            # Scores are rounded, and so cannot show a gap of less than a unit.
            enough = problem.model.optimum(net, loads)[1].mu_s - max(self.within - UNIT, UNIT)

        def solution(state: spans.State, so_far: bool = False) -> Solution:
            policy = numbering.policies_at(net, state.best.positions)
            if so_far:
                point = problem.point_so_far(policy, np.array(state.best.scores) * UNIT)
            else:
                point = problem.model.evaluate(net, policy, loads)
            finished = np.full(len(loads), state.done == numbering.count)
            bound, solved = np.where(finished, point.mu_s + UNIT, np.nan), state.best.solved
            return Solution(policy, point, finished, state.done, solved=solved, bound=bound)

        def mu_s(state: spans.State) -> np.ndarray:
            return np.maximum(state.best.scores, 0) * UNIT

        def report(state: spans.State) -> None:
            problem.report(state.done, numbering.count, mu_s(state), lambda: solution(state, True))

        def satisfied(state: spans.State) -> bool:
            return time.monotonic() > deadline or bool(state.done and (mu_s(state) >= enough).all())

        state = spans.State(0, spans.Best([UNSTABLE] * len(loads), [0] * len(loads)))
        save = None
        if self.checkpoint is not None:
            checkpoint = Checkpoint(Path(self.checkpoint), self._identity(problem))
            state, save = checkpoint.open(state), checkpoint.save
        if state.done:
            problem.keep(lambda: solution(state, True))
        task = span_search.SpanSearch(net, problem.model, numbering, loads, self.chunk_size)
        first = min(1 + _FIRST_WORK // (problem.model.work(net) * len(loads)), 64)
        lengths = spans.Lengths(numbering.count, numbering.block, first, LONGEST_SPAN)
        pool = pools.chosen(self.workers, self.scheduler)
        return solution(spans.run(task, lengths, state, pool, report, satisfied, save))

    def _identity(self, problem: Problem) -> dict[str, Any]:
        """All that decides the answer."""
        levels = None if self.family == "threshold" else self.levels
        return {
            "network": described(problem.net),
            "method": {"name": self._name, "family": self.family, "levels": levels},
            "model": problem.model.name,
            "max_delay": getattr(problem.model, "max_delay", None),
            "lambda_p": problem.lambda_p.tolist(),
        }


def written(count: int) -> str:
    """A count in full, or to three figures if it is too long to read."""
    if count < 10**24:
        return f"{count:,}"
    exponent, fraction = divmod(math.log10(count), 1)
    return f"{10**fraction:.2f}e{exponent:.0f}"
