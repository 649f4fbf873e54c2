"""Evaluates policies a few at a time, so that a search can look at the clock in between."""

from __future__ import annotations

import time

import jax
import numpy as np
from jaxtyping import Float

from ccrn_jax.analysis.interface import Model
from ccrn_jax.analysis.results import OperatingPoint
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.model.tabulated import Tabulated
from ccrn_kernels.execution import chunks
from ccrn_kernels.execution.cores import cores

# A low estimate for one core. It only shares out a time limit, and sizes the calls within it.
WORK_A_SECOND = 3e9
_SECONDS_A_CALL = 0.2


def seconds_for(system: Tabulated, model: Model, evaluations: int) -> float:
    """Roughly how long so many evaluations take, on all cores."""
    return evaluations * model.evaluation_work(system) / (WORK_A_SECOND * cores())


def at_once(system: Tabulated, model: Model, cost: int = 1) -> int:
    """How many items, each of which costs so many evaluations, make a short call on all cores."""
    return max(int(_SECONDS_A_CALL / seconds_for(system, model, cost)), cores())


def evaluate_until(
    system: Tabulated,
    model: Model,
    policies: Policy,
    loads: Float[np.ndarray, "rows"],
    deadline: float,
) -> OperatingPoint:
    """The operating points of the first few rows, each a policy and its load, or of them all.

    It makes one short call whatever the time, and no more after the `time.monotonic()` `deadline`.
    """
    shape = (len(loads), *system.shape)
    rows = unchecked(np.broadcast_to(policies.a, shape), np.broadcast_to(policies.b, shape))
    size = at_once(system, model)
    parts = []
    for first in range(0, len(loads), size):
        part = slice(first, first + size)
        parts.append(model.evaluate(system, chunks.take(rows, part), loads[part]))
        if time.monotonic() >= deadline:
            break
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *each: np.concatenate(each), *parts)


def score(point: OperatingPoint) -> Float[np.ndarray, "*batch"]:
    """What ranks policies: μs, or -1 for one that is unstable or breaks the bound on delay."""
    return np.where(point.stable, point.mu_s, -1.0)
