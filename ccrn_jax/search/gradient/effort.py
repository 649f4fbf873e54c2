"""How much work a warm start spends, so that a large network or a long row of loads stays quick.

A *warm start* is the default search of the coupled model, `Gradient(warm_start=True)`. An *ascent*
climbs μs from one starting policy at one load. A *hop* is a further ascent, from the best policy so
far with one nearly tied admission turned the other way. Settings are *cut* if the search cannot
afford all the starts and hops that were asked for.
"""

from __future__ import annotations

from typing import NamedTuple

from ccrn_jax.model.tabulated import states
from ccrn_jax.search.method import Problem

# The ascents of a search's first two rounds, times the multiply-adds of one evaluation. An ascent
# takes some 25 steps, so this is about eight seconds on two cores.
_AFFORDABLE_WORK = 1.1e9
_STEPS_WHEN_CUT = 100
_TOLERANCE_WHEN_CUT = 1e-7
# Under a bound on delay a step takes two gradients, and the last digits take many steps.
_COST_OF_DELAY = 10
_TOLERANCE_WHEN_CUT_WITH_DELAY = 1e-6

# Beyond so many states the best threshold is near the informed bound, and one short ascent must do.
_MANY_STATES = 500
_STEPS_ON_MANY_STATES = 25
_TOLERANCE_AT_1000_STATES = 1e-6
_WIDEST_TOLERANCE = 1e-5


class Effort(NamedTuple):
    """The settings of `Gradient` that decide its cost.

    Attributes:
        starts: how many random starts there are.
        starts_per_load: how many of those each load takes. The loads take them in turn.
    """

    starts: int
    starts_per_load: int
    hops: int
    steps: int
    tolerance: float

    def affordable(self, problem: Problem) -> Effort:
        """These settings, with the hops and then the starts cut to what the problem allows."""
        size = states(problem.net)
        if size > _MANY_STATES:
            widened = min(_TOLERANCE_AT_1000_STATES * (size / 1000) ** 2, _WIDEST_TOLERANCE)
            tolerance = max(self.tolerance, widened)
            steps = min(self.steps, _STEPS_ON_MANY_STATES)
            return self._replace(starts_per_load=1, hops=0, steps=steps, tolerance=tolerance)

        work = problem.model.evaluation_work(problem.net) * len(problem.lambda_p)
        has_delay = problem.model.max_delay is not None
        ascents = max(int(_AFFORDABLE_WORK / (work * (_COST_OF_DELAY if has_delay else 1))), 1)
        if ascents >= self.starts + self.hops:
            return self
        tolerance = _TOLERANCE_WHEN_CUT_WITH_DELAY if has_delay else _TOLERANCE_WHEN_CUT
        return self._replace(
            starts_per_load=min(ascents, self.starts),
            hops=max(ascents - self.starts, 0),
            steps=min(self.steps, _STEPS_WHEN_CUT),
            tolerance=max(self.tolerance, tolerance),
        )
