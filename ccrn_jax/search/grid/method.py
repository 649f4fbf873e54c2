"""`Grid`: the settings of an exhaustive search, and the run that they describe.

The search itself is in `algorithm_1.py`. Here the grid is handed out in spans of positions, with
the budgets, the checkpoint and the reports of progress that a long search needs.
"""

import dataclasses
import math
import os
import time
from pathlib import Path
from typing import Protocol

import numpy as np

from ccrn_jax import checks, files
from ccrn_jax.analysis import models
from ccrn_jax.analysis.interface import HasOptimum, Model, PerLoad
from ccrn_jax.model.families import FAMILIES
from ccrn_jax.model.given import described
from ccrn_jax.model.tabulated import Tabulated
from ccrn_jax.runtime import pools, spans
from ccrn_jax.runtime.checkpoint import Checkpoint
from ccrn_jax.runtime.deadlines import GRACE_SECONDS
from ccrn_jax.search import evaluations
from ccrn_jax.search.grid import span_search
from ccrn_jax.search.grid.first_span import FirstSpan
from ccrn_jax.search.grid.keys import LONGEST_SPAN, UNIT, UNSTABLE
from ccrn_jax.search.grid.numbering import MAX_LEVELS, Numbering
from ccrn_jax.search.grid.task import SearchAgain, Task
from ccrn_jax.search.method import Method, Problem, Solution, Unsuited
from ccrn_kernels.sharing.card import CPU_ONLY, Roster

MAX_WORK = 4e13  # multiply-adds: about an hour on two cores
MAX_WORKERS = 256
_MAX_CHUNK_SIZE = 1 << 24
# The first span is short, since nothing screens it and no budget can cut it short.
_FIRST_SPAN_WORK = 10**9
_LONGEST_FIRST_SPAN = 64


class _DaskClient(Protocol):
    """Stands for `distributed.Client`, since Dask is optional and slow to import."""

    def scheduler_info(self) -> object: ...


@dataclasses.dataclass(frozen=True)
class Grid(Method):
    """The paper's Algorithm 1: tries every policy on a grid, and keeps the best at each load.

    Only the budgets, `time_limit` and `within`, can change the answer on a given grid. Without one,
    or a checkpoint, a grid that would take more than about an hour on two cores is refused.

    Args:
        levels: how many evenly spaced values each probability takes, from 0 to 1.
        family: "full", "identical", "battery", "relay", or "threshold", which ignores `levels`.
        time_limit: seconds after which to return the best so far.
        within: stop once every load is this close to the exact optimum.
        checkpoint: a file in which to save progress, and from which to resume.
        workers: the number of local Dask worker processes to start.
        scheduler: an existing Dask cluster, as its address, its scheduler file or a client.
        chunk_size: policies that a device holds at once. The default suits its memory.

    Raises:
        ValueError: if a setting is out of range, or both `workers` and `scheduler` are given.

    Example:
        >>> import ccrn_jax as ccrn
        >>> best = ccrn.optimize(ccrn.Network(M=1, N=1), 0.2, ccrn.Grid(levels=3))
        >>> print(f"{best.mu_s:.4f}, the best of {best.evaluated} policies")
        0.2562, the best of 81 policies
    """

    levels: int = 3
    family: str = "full"
    _: dataclasses.KW_ONLY
    time_limit: float | None = None
    within: float | None = None
    checkpoint: str | os.PathLike | None = None
    workers: int | None = None
    scheduler: str | os.PathLike | _DaskClient | None = None
    chunk_size: int | None = None

    _name = "grid"
    _unit = "policies"

    def __post_init__(self) -> None:
        checks.one_of("family", self.family, FAMILIES)
        fields = vars(self)  # the way to write to a frozen dataclass
        fields["levels"] = checks.whole("levels", self.levels, 2, MAX_LEVELS)
        if self.workers is not None:
            fields["workers"] = checks.whole("workers", self.workers, 1, MAX_WORKERS)
        if self.chunk_size is not None:
            fields["chunk_size"] = checks.whole("chunk_size", self.chunk_size, 1, _MAX_CHUNK_SIZE)
        if self.time_limit is not None:
            fields["time_limit"] = checks.positive("time_limit", self.time_limit)
        if self.within is not None:
            fields["within"] = checks.positive("within", self.within, zero=True)
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise checks.BadValue("checkpoint", f"must be a path; got {self.checkpoint!r}")
        if self.workers and self.scheduler is not None:
            raise checks.BadValue("workers", "starts a cluster, so it cannot go with a scheduler")

    def _solve(self, problem: Problem) -> Solution:
        numbering = Numbering.of(problem.net, self.family, self.levels)
        loads = len(problem.lambda_p)
        # The best policies are evaluated once more at the end, so time is left for that.
        seconds_at_end = evaluations.seconds_for(problem.net, problem.model, loads)
        deadline = problem.deadline - min(seconds_at_end, (self.time_limit or 0) / 4)
        good_enough = self._good_enough(problem)

        def report(state: spans.State) -> None:
            problem.report(
                state.done,
                numbering.count,
                _mu_s(state),
                lambda: _solution(problem, numbering, state, quick=True),
            )

        def satisfied(state: spans.State) -> bool:
            if time.monotonic() > deadline:
                return True
            return state.done > 0 and bool((_mu_s(state) >= good_enough).all())

        start = spans.State(done=0, best=spans.Best([UNSTABLE] * loads, positions=[0] * loads))
        save = None
        if self.checkpoint is not None:
            checkpoint = Checkpoint(Path(self.checkpoint), self._identity(problem))
            start = checkpoint.open(start)
            save = checkpoint.save
        in_this_process = self.workers is None and self.scheduler is None
        lengths = _span_lengths(problem, numbering)
        first_span = None
        if self.time_limit is not None and in_this_process and start.done == 0:
            first_span = FirstSpan(problem, numbering, lengths.first)
            if first_span.done == 0:
                return first_span.unfinished_solution()
            start = first_span.state()
            if save:
                save(start)
            report(start)
            if satisfied(start):
                return _solution(problem, numbering, start, quick=False, first_span=first_span)
        if start.done:
            problem.keep(lambda: _solution(problem, numbering, start, quick=True))

        search = span_search.SpanSearch(
            problem.net, problem.model, numbering, problem.lambda_p, self.chunk_size
        )
        ends_at = time.time() + (deadline - time.monotonic())
        gives_up_at = deadline + GRACE_SECONDS / 2 if in_this_process else math.inf

        def search_with(cards: Roster) -> spans.State:
            with Task(search, cards, ends_at, gives_up_at) as task:
                return spans.run(
                    task,
                    lengths=lengths,
                    state=start,
                    pool=pools.chosen(self.workers, self.scheduler),
                    report=report,
                    satisfied=satisfied,
                    save=save,
                )

        try:
            end = search_with(problem.cards)
        except SearchAgain:
            if save:
                save(start)
            end = search_with(CPU_ONLY)
        return _solution(problem, numbering, end, quick=False, first_span=first_span)

    def _good_enough(self, problem: Problem) -> PerLoad | float:
        """The μs at which `within` stops the search, or infinity if it was not given."""
        if self.within is None:
            return np.inf
        assert isinstance(problem.model, HasOptimum)  # `_check` refuses the others
        if self.time_limit is None:
            optimum = problem.model.optimum(problem.net, problem.lambda_p).point.mu_s
        else:  # the ceiling is that optimum, and unlike it can be cut short
            halfway = problem.deadline - self.time_limit / 2
            optimum = np.maximum(problem.model.ceiling(problem.net, problem.lambda_p, halfway), 0)
        # Scores are rounded, and so cannot show a gap of less than a unit.
        return np.asarray(optimum) - max(self.within - UNIT, UNIT)

    def _check(self, system: Tabulated, model: Model, loads: int) -> None:
        if self.within is not None and not isinstance(model, HasOptimum):
            able = models.those_with(HasOptimum)  # type: ignore[type-abstract]
            raise checks.BadValue("within", f"needs the exact optimum, so the {able} model")
        if self.checkpoint is not None:
            files.check_writable("checkpoint", Path(self.checkpoint))

        count = Numbering.of(system, self.family, self.levels).count
        must_finish = self.time_limit is None and self.within is None and self.checkpoint is None
        if must_finish and count * span_search.work(system, model, loads) > MAX_WORK:
            raise self._too_many(system, model, loads, count)

    def _too_many(self, system: Tabulated, model: Model, loads: int, count: int) -> Unsuited:
        """The refusal of a grid that is too large, with the changes to it that would do."""

        def fits(family: str, levels: int) -> bool:
            policies = Numbering.of(system, family, levels).count
            return policies * span_search.work(system, model, loads) <= MAX_WORK

        remedies = {
            "fewer levels": fits(self.family, 2),
            "the identical family": fits("identical", self.levels),
            "a time limit or a checkpoint": True,
        }
        branch = ""
        if self.family == "full" and not model.why_no_box_bounds(system):
            branch = "Branch (--method branch) proves the best of them without trying each. "
        return Unsuited(
            "levels",
            f"= {self.levels} in the {self.family} family makes {_readable(count)} policies, too "
            f"many to finish. {branch}A grid would run with "
            + ", or ".join(remedy for remedy, helps in remedies.items() if helps),
        )

    def _settings(self) -> dict[str, object]:
        """Those that can change the answer, and none that say where or how the search ran."""
        return {
            "name": self._name,
            "levels": self.levels,
            "family": self.family,
            "time_limit": self.time_limit,
            "within": self.within,
        }

    def _identity(self, problem: Problem) -> dict[str, object]:
        """All that decides the answer of a whole search. A checkpoint resumes only the same."""
        levels = None if self.family == "threshold" else self.levels
        return {
            "network": described(problem.net),
            "method": {"name": self._name, "family": self.family, "levels": levels},
            "model": problem.model.name,
            "max_delay": problem.model.max_delay,
            "lambda_p": problem.lambda_p.tolist(),
        }


def _span_lengths(problem: Problem, numbering: Numbering) -> spans.Lengths:
    """How to cut the grid into spans."""
    unscreened_work = problem.model.work(problem.net) * len(problem.lambda_p)  # of one policy
    first = min(1 + _FIRST_SPAN_WORK // unscreened_work, _LONGEST_FIRST_SPAN)
    return spans.Lengths(numbering.count, numbering.block, first=first, longest=LONGEST_SPAN)


def _mu_s(state: spans.State) -> PerLoad:
    """The best μs so far, to the nearest unit of score, and 0 where no policy has been stable."""
    return np.maximum(state.best.scores, 0) * UNIT


def _solution(
    problem: Problem,
    numbering: Numbering,
    state: spans.State,
    quick: bool,
    first_span: FirstSpan | None = None,
) -> Solution:
    """The best policies of a search that has come so far.

    With `quick`, as after Ctrl-C, their operating points may hold only the μs of their scores.
    Those of any `first_span` need not be solved again.
    """
    policy = numbering.policies_at(problem.net, state.best.positions)
    mu_s = np.array(state.best.scores) * UNIT
    if quick:
        point = problem.point_so_far(policy, mu_s)
    elif problem.deadline < math.inf and state.done > 0:
        known = first_span.points_at(state.best.positions) if first_span else None
        point = problem.point_in_time(policy, mu_s, known)
    else:
        point = problem.model.evaluate(problem.net, policy, problem.lambda_p)
    finished = np.full(len(problem.lambda_p), state.done == numbering.count)
    bound = np.where(finished, point.mu_s + UNIT, np.nan)  # a policy that tied may be a unit better
    return Solution(
        policy,
        point,
        converged=finished,
        evaluated=state.done,
        solved=state.best.solved,
        bound=bound,
    )


def _readable(count: int) -> str:
    """A count in full, or to three figures if it is too long to read."""
    if count < 10**24:
        return f"{count:,}"
    exponent, fraction = divmod(math.log10(count), 1)
    return f"{10**fraction:.2f}e{exponent:.0f}"
