"""What can be read off the table of a `Network`: the premises on which the quick solvers rest.

`played/phase_order.py` does the same for a user's system, whose states need not fill a lattice.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from ccrn_jax.model.state_order import longest_first
from ccrn_jax.model.tabulated import Tabulated
from ccrn_kernels.execution.caching import cached_for_floats


class Structure(NamedTuple):
    """What follows from the steps that a table lists, whatever their probabilities.

    Attributes:
        on_a_grid: there are two variables, and each step changes them by at most 1 and never in
            opposite directions. The eliminations can then skip the corners of the lattice.
        rising: it is on a grid, no busy slot lowers a variable, and the system vouches that no
            state serves more slowly than a long backlog does. One triangular pass then solves a
            busy period.
        leading_axis: a variable that no busy slot lowers, and no idle slot lowers by more than 1.
            A busy period can be solved for one value of it at a time. None if there is none.
    """

    on_a_grid: bool
    rising: bool
    leading_axis: int | None


@cached_for_floats
def structure_of(system: Tabulated) -> Structure:
    """The structure of a system's table."""
    return _structure_of_kind(jax.tree.structure(system._without_defaults()))


@functools.lru_cache
def _structure_of_kind(kind: PyTreeDef) -> Structure:
    """The structure of all systems that differ only in their probabilities."""
    # `kind` holds the sizes, and which parameters are in use. Only the steps are read from the
    # table, so any value will do for the probabilities.
    system: Tabulated = jax.tree.unflatten(kind, [0.5] * kind.num_leaves)
    table = system._table()
    busy_steps = np.array([*table.served, *table.kept])  # (steps, variables)
    idle_steps = np.array([*table.idle])
    steps = np.concatenate([busy_steps, idle_steps])

    opposed = (steps > 0).any(axis=1) & (steps < 0).any(axis=1)
    on_a_grid = len(system.shape) == 2 and abs(steps).max() <= 1 and not opposed.any()
    rising = on_a_grid and (busy_steps >= 0).all() and system._backlog_gets_least_service()

    can_lead = (busy_steps.min(axis=0) >= 0) & (idle_steps.min(axis=0) >= -1)
    candidates = [axis for axis in longest_first(system.shape) if can_lead[axis]]
    return Structure(bool(on_a_grid), bool(rising), candidates[0] if candidates else None)
