"""Starts for leaving a local optimum.

A better optimum often differs in one admission that is nearly a tie, and in selections that pay
only once that has changed. So a hop holds such an admission at its other end while the rest climb.
"""

import numpy as np

from ccrn_jax.model.families import Sharing
from ccrn_jax.search.gradient.ascent import softened
from ccrn_jax.search.gradient.waves import Starts, Summit
from ccrn_jax.search.method import Problem

_LEAST_MASS = 1e-4  # of the states in which a hop could gain much


def starts(
    problem: Problem, sharing: Sharing, summit: Summit, wanted: np.ndarray, count: int
) -> Starts:
    """For each wanted load, the summit itself and up to so many hops from it."""
    net, theta = problem.net, summit.theta
    mass, policy = np.zeros_like(theta), sharing.policy(softened(theta[wanted]))
    pi = problem.model.distribution(net, policy, problem.lambda_p[wanted], None)
    room = net._free_entries()[0]
    np.add.at(mass, (np.flatnonzero(wanted)[:, None], sharing.a[room]), pi[:, room])
    stakes = np.where(mass > _LEAST_MASS, abs(summit.slope) / np.maximum(mass, _LEAST_MASS), np.inf)
    nearest = np.argsort(stakes, 1, kind="stable")[:, :count]
    worthwhile = np.take_along_axis(stakes, nearest, 1) < np.inf

    held = np.vstack([np.full(len(theta), -1), nearest.T])
    flipped = np.where(held[..., None] == np.arange(theta.shape[1]), 1 - theta.round(), theta)
    return Starts(flipped, held, np.vstack([wanted, worthwhile.T]))
