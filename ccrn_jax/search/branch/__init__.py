"""The best policy of a full grid, by proof and not by enumeration."""

import dataclasses
import functools
import math
import time
from collections.abc import Iterator

import jax
import numpy as np

from ccrn_jax import checks
from ccrn_jax.analysis.interface import HasOptimum, Model
from ccrn_jax.model.network import Network
from ccrn_jax.search.branch.incumbent import Incumbent
from ccrn_jax.search.branch.tree import Tree
from ccrn_jax.search.grid.numbering import MAX_LEVELS
from ccrn_jax.search.method import Method, Problem, Solution
from ccrn_kernels.execution import placement

PROVED = 1e-9
_PARTS = 1000  # of each load, in the progress


@dataclasses.dataclass(frozen=True)
class Branch(Method):
    """Branch and bound: the answer of `Grid(levels)`, at sizes that no enumeration can reach.

    The result's `bound` is a μs that no policy of the grid exceeds. It is `complete` when that is
    within 1e-9 of `mu_s`. After Ctrl-C, `optimize` and `region` return its best so far and do not
    raise. `sweep` and `compare` raise `KeyboardInterrupt`, as with any method.

    Args:
        levels: how many even steps from 0 to 1 each probability takes.
        time_limit: seconds after which to return the best so far, and the bound that remains.
    """

    levels: int = 2
    time_limit: float | None = None

    _name, _survives_ctrl_c = "branch", True

    def __post_init__(self) -> None:
        vars(self).update(levels=checks.whole("levels", self.levels, 2, MAX_LEVELS))
        if self.time_limit is not None:
            vars(self).update(time_limit=checks.positive("time_limit", self.time_limit))

    def _check(self, net: Network, model: Model, loads: int) -> None:
        if reason := model.why_no_box_bounds(net):
            others = "exact, " * isinstance(model, HasOptimum) + "gradient or grid"
            raise checks.BadValue("method", f"branch has no bound {reason}; use {others}")

    def _solve(self, problem: Problem) -> Solution:
        deadline, loads = self._deadline(), problem.lambda_p.tolist()
        bests = (Incumbent(problem.net, problem.model, load, self.levels) for load in loads)
        trees = [Tree(best, len(loads)) for best in bests]
        # What is known at each load between steps, when every box is in its tree.
        known: list[tuple] = []
        mu_s, bound, first_gap = np.zeros(len(loads)), *np.full((2, len(loads)), np.nan)
        with placement.on_cpu():
            for k in _steps(trees):
                best = trees[k].best
                mu_s[k], bound[k] = best.mu_s, trees[k].bound
                known[k : k + 1] = [(best.point, best.operating_point, bound[k], best.evaluated)]
                first_gap[k] = np.fmax(first_gap[k], bound[k] - mu_s[k])
                so_far = functools.partial(_solution, best, [*known], len(loads))
                done = _closed(bound - mu_s, first_gap)
                problem.report(done, _PARTS * len(loads), mu_s.copy(), so_far, bound.copy())
                if time.monotonic() > deadline and len(known) == len(loads):
                    break
        return so_far()


def _steps(trees: list[Tree]) -> Iterator[int]:
    """Plants each tree, then grows them in turn. It yields the one that has just changed."""
    for k, tree in enumerate(trees):
        tree.plant(trees[k - 1] if k else None)
        yield k
    growing = {k: tree.grow() for k, tree in enumerate(trees)}
    while growing:
        for k in list(growing):
            if next(growing[k], "ended"):
                del growing[k]
            yield k


def _closed(gaps: np.ndarray, first: np.ndarray) -> int:
    """The share of each gap's digits that are closed."""
    left, whole = (np.log(np.maximum(x, PROVED) / PROVED) for x in (gaps, first))
    return math.floor(_PARTS * np.nansum(1 - left / np.maximum(whole, 1e-300)))


def _solution(any_best: Incumbent, known: list[tuple], loads: int) -> Solution:
    points, point, bound, evaluated = jax.tree.map(lambda *x: np.array(x), *known)
    proved = bound - point.mu_s <= PROVED
    found = Solution(any_best.policy(points), point, proved, int(evaluated.sum()), bound=bound)
    return found.padded(loads)
