"""The highest load that a user's system can carry.

Each model can bound that load as if the policy saw the whole state. Where it sees less, the best
policy is sought by trial and error, and it may well fall short of the bound. The user is then told.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ccrn_jax.analysis.trial_and_error import Candidates, improve
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.tabulated import Tabulated

TOLERANCE = 1e-6

_AFFORDABLE_WORK = 2e10  # multiply-adds. It is no time, so that every machine finds the same.


class HighestLoad(NamedTuple):
    """A `policy` that is stable at every load below `load`, and a `bound` that none passes."""

    load: float
    policy: Policy
    bound: float

    def checked(self, system: Tabulated) -> float:
        """The load, with a warning if it is not proved to be the highest."""
        if self.bound > self.load + TOLERANCE:
            warnings.warn(
                f"lambda_p_max = {self.load:.6g} is the highest load at which a stable policy for "
                f"{system} was found. None is stable above {self.bound:.6g}, and the loads between "
                "are not settled",
                stacklevel=2,
            )
        return self.load


def search(
    system: Tabulated,
    guesses: Candidates,
    bound: float,
    carried: Callable[[Policy], Float[np.ndarray, "policies"]],
    work: int,
) -> HighestLoad:
    """The best policy that can be found from some guesses.

    Args:
        system, guesses: where to look first.
        bound: a load that no policy carries. The search ends once it is that near.
        carried: the highest load of each policy of a batch.
        work: the multiply-adds that this takes for one policy.
    """
    best = improve(system, guesses, carried, int(_AFFORDABLE_WORK / work), bound - TOLERANCE / 10)
    return HighestLoad(best.value, best.policy, max(bound, best.value))
