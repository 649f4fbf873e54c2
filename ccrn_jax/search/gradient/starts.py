"""Where the ascents of each round begin. An ascent is one start at one load.

θ is a vector of probabilities. Its score is its μs, or at most -1 if it is unstable or breaks a
constraint. `hops.py` has one more kind of start.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool

from ccrn_jax.analysis.rough_ceiling import NO_POLICY
from ccrn_jax.model.families import Sharing
from ccrn_jax.search.gradient.effort import Effort
from ccrn_jax.search.gradient.first_policies import FirstPolicies
from ccrn_jax.search.gradient.rounds import Incumbent, Starts
from ccrn_jax.search.method import Problem

_NEIGHBOURS = 1, 2  # how far to look along the row of loads


def at_random(problem: Problem, sharing: Sharing, effort: Effort, seed: int) -> Starts:
    """Points inside the box. Each load has the same, so that its answer depends on no other.

    But where a load can afford only some of them, the loads take them in turn.
    """
    theta = np.random.default_rng(seed).uniform(0.1, 0.9, (effort.starts, sharing.length))
    rank_of_load = np.argsort(np.argsort(problem.lambda_p, kind="stable"))
    turns = np.arange(effort.starts_per_load)[:, None] + effort.starts_per_load * rank_of_load
    return Starts.free(theta[turns % effort.starts], np.ones(turns.shape, bool))


def warm(problem: Problem, simple: Incumbent, random: Starts) -> Starts:
    """The best simple policy and then the random starts, wherever a policy may be stable.

    The best threshold is often a local optimum. Better policies use the relay's length as a memory,
    and it takes an irregular start to find them.
    """
    everywhere = np.ones((1, len(simple.score)), bool)
    both = Starts.free(simple.theta[None], everywhere).followed_by(random)
    ceiling = problem.model.rough_ceiling(problem.net, problem.lambda_p)
    return both._replace(wanted=both.wanted & (ceiling > NO_POLICY))


def from_neighbours(
    problem: Problem,
    sharing: Sharing,
    best: Incumbent,
    is_new: Bool[np.ndarray, "loads"],
    tolerance: float,
) -> Starts:
    """One start at each load where the new best θ of a nearby load beats its own."""
    by_load = np.argsort(problem.lambda_p, kind="stable")
    offered = is_new & (best.score >= 0)
    tried = FirstPolicies(problem, sharing, problem.deadline)
    for distance in _NEIGHBOURS:
        lighter, heavier = by_load[:-distance], by_load[distance:]
        for source, load in (lighter, heavier), (heavier, lighter):
            tried.consider(best.theta[source[offered[source]]], load[offered[source]])
    found = tried.incumbent()
    is_better = (found.score >= 0) & (found.score > best.score + tolerance)
    return Starts.free(found.theta[None], is_better[None])
