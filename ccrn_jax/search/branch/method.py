"""`Branch`: one tree of branch and bound for each load, all grown in turn.

At a load, the gap is the distance from the best throughput μs so far up to the tree's bound. The
answer there is proved once the gap is at most 1e-9. `tree.py` has the search itself.
"""

import dataclasses
import functools
import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ccrn_jax import checks
from ccrn_jax.analysis.interface import Model, PerLoad
from ccrn_jax.analysis.results import OperatingPoint
from ccrn_jax.model.tabulated import Tabulated
from ccrn_jax.search.branch.boxes import Point, to_policy
from ccrn_jax.search.branch.incumbent import Incumbent
from ccrn_jax.search.branch.tree import Tree
from ccrn_jax.search.grid.numbering import MAX_LEVELS
from ccrn_jax.search.method import Method, Problem, Solution, Unsuited

_PROVED_GAP = 1e-9
_PROGRESS_A_LOAD = 1000  # the units of progress that each load counts for


class _Snapshot(NamedTuple):
    """What is known at one load between two steps, when every box is accounted for."""

    point: Point
    operating_point: OperatingPoint
    bound: float
    ceiling: float
    evaluated: int


@dataclasses.dataclass(frozen=True)
class Branch(Method):
    """Branch and bound: the answer of `Grid(levels)`, at sizes that no enumeration can reach.

    The result's `bound` is a μs that no policy of the grid exceeds. It is `complete` when that is
    within 1e-9 of `mu_s`. After Ctrl-C, `optimize` and `region` return its best so far and do not
    raise. `sweep` and `compare` raise `KeyboardInterrupt`, as with any method.

    Args:
        levels: how many evenly spaced values from 0 to 1 each probability takes.
        time_limit: seconds after which to return the best so far, and the bound that remains.

    Raises:
        ValueError: if `levels` is not a whole number from 2 to 2^24, or if `time_limit` is not
            positive and finite. A search raises it where the model has no bound for a box of
            policies, as with N = inf.

    Example:
        The best of the 2^24 policies of zeros and ones, under the real protocol:

        >>> import ccrn_jax as ccrn
        >>> best = ccrn.optimize(ccrn.Network(M=3, N=3), 0.2, ccrn.Branch(), model="coupled")
        >>> print(f"{best.mu_s:.4f} {best.bound:.4f} {best.complete}")
        0.2720 0.2720 True
    """

    levels: int = 2
    time_limit: float | None = None

    _name = "branch"
    _survives_ctrl_c = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", checks.whole("levels", self.levels, 2, MAX_LEVELS))
        if self.time_limit is not None:
            object.__setattr__(self, "time_limit", checks.positive("time_limit", self.time_limit))

    def _check(self, system: Tabulated, model: Model, loads: int) -> None:
        reason = model.why_no_box_bounds(system)
        if reason:
            raise Unsuited("method", f"branch has no bound {reason}")

    def _finds_ceiling(self) -> bool:
        return True

    def _solve(self, problem: Problem) -> Solution:
        """Steps the trees until all end or time is up, and reports after every step."""
        system, model = problem.net, problem.model
        loads = len(problem.lambda_p)
        ceilings = model.rough_ceiling(system, problem.lambda_p)
        trees = [
            Tree(Incumbent(system, model, load, self.levels, problem.last_moment), ceiling, loads)
            for load, ceiling in zip(problem.lambda_p.tolist(), ceilings.tolist(), strict=True)
        ]
        snapshots: dict[int, _Snapshot] = {}  # of the loads that have begun, in their order
        mu_s = np.zeros(loads)
        bound = np.full(loads, np.nan)
        widest_gap = np.full(loads, np.nan)

        for k in _step_in_turn(trees, problem):
            snapshots[k] = _snapshot(trees[k])
            mu_s[k] = trees[k].incumbent.mu_s
            bound[k] = max(snapshots[k].bound, 0)
            widest_gap[k] = np.fmax(widest_gap[k], bound[k] - mu_s[k])

            # Another thread may call this while the search goes on, so it gets its own list.
            solution_so_far = functools.partial(self._solution, problem, [*snapshots.values()])
            done = _progress(bound - mu_s, widest_gap)
            total = _PROGRESS_A_LOAD * loads
            problem.report(done, total, mu_s.copy(), solution_so_far, bound.copy())
        return solution_so_far()

    def _solution(self, problem: Problem, snapshots: Sequence[_Snapshot]) -> Solution:
        """The solution at all loads, from the snapshots of the first few or of all."""
        stacked = jax.tree.map(lambda *at_each_load: np.array(at_each_load), *snapshots)
        point = stacked.operating_point
        solution = Solution(
            policy=to_policy(problem.net, stacked.point, self.levels),
            point=point,
            converged=np.where(
                point.stable, stacked.bound - point.mu_s <= _PROVED_GAP, stacked.bound < 0
            ),
            evaluated=int(stacked.evaluated.sum()),
            bound=stacked.bound,
            ceiling=stacked.ceiling,
        )
        return solution.padded(len(problem.lambda_p))


def _step_in_turn(trees: Sequence[Tree], problem: Problem) -> Iterator[int]:
    """Gives each tree a policy, then a bound, and then a step in turn, until all end or time is up.

    After every step it yields the index of the tree that took it. The first tree always takes one.
    """
    for k, tree in enumerate(trees):
        tree.begin()
        yield k
        if time.monotonic() >= problem.last_moment:
            return

    previous = None
    for k, tree in enumerate(trees):
        tree.bound_root(nearby=previous)
        previous = tree
        yield k
        if time.monotonic() >= problem.last_moment:
            return

    growing = {k: tree.grow() for k, tree in enumerate(trees)}
    while growing:
        for k in list(growing):
            if time.monotonic() >= problem.deadline:
                return
            try:
                next(growing[k])
            except StopIteration:
                del growing[k]
            yield k


def _snapshot(tree: Tree) -> _Snapshot:
    incumbent = tree.incumbent
    return _Snapshot(
        incumbent.point, incumbent.operating_point, tree.bound, tree.ceiling, incumbent.evaluated
    )


def _progress(gap: PerLoad, widest_gap: PerLoad) -> int:
    """The units of progress that are done. A load whose gap is NaN has not begun, and has none.

    Each load counts for the share of the way from its widest gap to a proved one that it has come,
    on a logarithmic scale.
    """
    way_left = np.log(np.maximum(gap, _PROVED_GAP) / _PROVED_GAP)
    whole_way = np.log(np.maximum(widest_gap, _PROVED_GAP) / _PROVED_GAP)
    share_done = 1 - way_left / np.maximum(whole_way, 1e-300)  # 1 if it was proved from the start
    return math.floor(_PROGRESS_A_LOAD * np.nansum(share_done))
