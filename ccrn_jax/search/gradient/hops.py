"""Starts for leaving a local optimum.

A better optimum often differs in one admission that is nearly a tie, and in selections that pay
only once that has changed. So a hop is a start that holds such an admission probability at its
other end, while the rest of θ, the vector of probabilities, ascends again.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from ccrn_jax.model.families import Sharing
from ccrn_jax.search.gradient import box
from ccrn_jax.search.gradient.rounds import Incumbent, Starts
from ccrn_jax.search.gradient.state import NONE_HELD
from ccrn_jax.search.method import Problem

_LEAST_MASS = 1e-4  # a hop cannot gain much in states that are less likely than this


def starts(
    problem: Problem,
    sharing: Sharing,
    best: Incumbent,
    wanted: Bool[np.ndarray, "loads"],
    count: int,
) -> Starts:
    """For each wanted load: first the best θ itself, and then up to `count` hops from it."""
    loads, parameters = best.theta.shape

    # A gradient scales with the probability of its states. Without that factor, it is the
    # advantage of one choice over the other, which is 0 at a tie.
    mass = _admission_mass(problem, sharing, best.theta, wanted)
    advantage = abs(best.slope) / np.maximum(mass, _LEAST_MASS)
    advantage = np.where(mass > _LEAST_MASS, advantage, np.inf)
    nearest_ties = np.argsort(advantage, axis=1, kind="stable")[:, :count]  # (loads, hops)
    worthwhile = np.take_along_axis(advantage, nearest_ties, axis=1) < np.inf

    held = np.vstack([np.full(loads, NONE_HELD), nearest_ties.T])
    is_held = held[..., None] == np.arange(parameters)
    other_end = 1 - best.theta.round()
    theta = np.where(is_held, other_end, best.theta)
    return Starts(theta, held, wanted=np.vstack([wanted, worthwhile.T]))


def _admission_mass(
    problem: Problem,
    sharing: Sharing,
    theta: Float[np.ndarray, "loads parameters"],
    wanted: Bool[np.ndarray, "loads"],
) -> Float[np.ndarray, "loads parameters"]:
    """The probability of the states in which each parameter decides an admission.

    It is 0 for the parameters of b, and at the loads that are not wanted.
    """
    mass = np.zeros_like(theta)
    if not wanted.any():
        return mass
    policy = sharing.policy(box.interior(theta[wanted]))
    pi = problem.model.distribution(problem.net, policy, problem.lambda_p[wanted], None)
    can_admit = problem.net._free_entries().a
    load = np.flatnonzero(wanted)[:, None]
    parameter = sharing.a[can_admit]
    np.add.at(mass, (load, parameter), pi[:, can_admit])
    return mass
