"""Which methods a comparison runs if the user names none, and with which settings."""

from __future__ import annotations

import dataclasses

from ccrn_jax.analysis.interface import HasOptimum, Model
from ccrn_jax.model.tabulated import Tabulated
from ccrn_jax.search import evaluations
from ccrn_jax.search.branch import Branch
from ccrn_jax.search.exact import Exact
from ccrn_jax.search.gradient import Gradient
from ccrn_jax.search.grid import MAX_WORK, Grid, span_search
from ccrn_jax.search.grid.numbering import Numbering
from ccrn_jax.search.method import Method

_SECONDS = 30.0  # that each method gets, about
_GRID_WORK = 2.5e11  # the multiply-adds of a grid that takes so long on two cores
_EVALUATIONS_OF_AN_ASCENT = 2000  # at one load, roughly
# The levels that a grid may have, finest first.
_LEVELS = {"full": (11, 5, 3, 2), "identical": (101, 21, 11, 5, 2)}


@dataclasses.dataclass(frozen=True)
class Lineup:
    """The methods that suit a problem with so many loads.

    Attributes:
        levels: those of the full grid and of `Branch`, if the user chose them.
        time_limit: the seconds of each method, if the user chose them.
    """

    system: Tabulated
    model: Model
    loads: int
    levels: int | None = None
    time_limit: float | None = None

    def default(self) -> dict[str, Method]:
        """All that can serve, by name and in the order in which they run."""
        has_branch = not self.model.why_no_box_bounds(self.system)
        methods: dict[str, Method | None] = {
            "exact": Exact() if isinstance(self.model, HasOptimum) else None,
            "full grid": self.grid("full") if self._wants_full_grid(has_branch) else None,
            "identical grid": self.grid("identical"),
            "gradient": self.gradient(),
            "branch": self.branch() if has_branch else None,
        }
        return {name: method for name, method in methods.items() if method is not None}

    def grid(self, family: str) -> Grid:
        """The finest that is quick, or else one of two levels."""
        if family == "full" and self.levels is not None:
            return Grid(self.levels)
        most_work = _GRID_WORK * min((self.time_limit or _SECONDS) / _SECONDS, 1)
        quick = [n for n in _LEVELS[family] if self._work(family, n) <= most_work]
        return Grid(quick[0] if quick else 2, family)

    def gradient(self) -> Gradient:
        """With a time limit of its own only where it would be slow."""
        count = self.loads * _EVALUATIONS_OF_AN_ASCENT
        is_slow = evaluations.seconds_for(self.system, self.model, count) > _SECONDS
        return Gradient(time_limit=self.time_limit or (_SECONDS if is_slow else None))

    def branch(self) -> Branch:
        return Branch(2 if self.levels is None else self.levels, self.time_limit or _SECONDS)

    def _wants_full_grid(self, has_branch: bool) -> bool:
        """Always with a time limit, and with default levels if it is quick.

        With the user's levels it is left out only if it would refuse and `Branch` can stand in.
        """
        if self.time_limit is not None:
            return True
        work = self._work("full", self.grid("full").levels)
        return work <= _GRID_WORK if self.levels is None else work <= MAX_WORK or not has_branch

    def _work(self, family: str, levels: int) -> int:
        count = Numbering.of(self.system, family, levels).count
        return count * span_search.work(self.system, self.model, self.loads)
