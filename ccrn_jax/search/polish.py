"""A last look around the answers of a search, for a user's system.

An ascent stays just inside the box of probabilities, so it cannot see a jump at an entry's 0 or 1.
The exact optimum can be out of reach, if the policies that would have it settle at a lower ρ.
Neither happens on a `Network`. `analysis/trial_and_error.py` does the looking.
"""

from __future__ import annotations

import dataclasses
import functools
import time

import jax
import numpy as np
from jaxtyping import Bool, Float

from ccrn_jax.analysis import trial_and_error
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, written_out
from ccrn_jax.model.state_order import to_entries
from ccrn_jax.runtime import interruptions
from ccrn_jax.search import evaluations
from ccrn_jax.search.method import Problem, Solution, ready
from ccrn_kernels.execution import chunks

_AFFORDABLE_WORK = 1e10  # multiply-adds, over all loads
_LEAST_AFFORDABLE = 300  # policies at each load
_LEAST_GAIN = 1e-9


def polished(problem: Problem, found: Solution, wanted: Bool[np.ndarray, "loads"]) -> Solution:
    """The solution, with any better policy that is found at the wanted loads."""
    system, model = problem.net, problem.model
    if isinstance(system, Network) or not wanted.any():
        return found
    ceiling = model.rough_ceiling(system, problem.lambda_p)
    wanted = wanted & (evaluations.score(found.point) < ceiling - _LEAST_GAIN)
    affordable = int(_AFFORDABLE_WORK / (model.evaluation_work(system) * max(wanted.sum(), 1)))
    if affordable < _LEAST_AFFORDABLE:
        return found

    def score(load: float, policies: Policy) -> Float[np.ndarray, "policies"]:
        interruptions.check()
        return evaluations.score(model.evaluate(system, policies, np.array(load)))

    problem.keep(ready(found))
    policy, point = jax.tree.map(np.array, (written_out(system, found.policy), found.point))
    evaluated = found.evaluated
    for k in np.flatnonzero(wanted).tolist():
        if time.monotonic() >= problem.deadline:
            break
        load = problem.lambda_p[k]
        guesses = [chunks.take(policy, k), None if point.stable[k] else model.sturdiest(system)]
        entries = [to_entries(system, np.stack([each.a, each.b])) for each in guesses if each]
        best = trial_and_error.improve(
            system,
            np.array(entries),
            functools.partial(score, load),
            affordable,
            deadline=problem.deadline,
        )
        evaluated += best.tried
        if best.value > evaluations.score(point)[k] + _LEAST_GAIN:
            chunks.store(policy, k, best.policy)
            chunks.store(point, k, model.evaluate(system, best.policy, np.array(load)))

    history = found.history
    if history is not None:
        history = np.vstack([history[:-1], np.maximum(history[-1], point.mu_s)])
    return dataclasses.replace(
        found, policy=policy, point=point, evaluated=evaluated, history=history
    )
