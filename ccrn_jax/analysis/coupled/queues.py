"""How long the queues of the real protocol are."""

import functools
import math

import jax
import numpy as np

from ccrn_jax.analysis.batches import Active, Analysis, Loads
from ccrn_jax.analysis.coupled import no_load
from ccrn_jax.analysis.coupled.light_loads import with_slopes_at_light_loads
from ccrn_jax.analysis.coupled.operating_point import large_load, primary_queue
from ccrn_jax.analysis.results import Queues
from ccrn_jax.model.chains import phases
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.state_order import coordinates, to_lattice, to_states
from ccrn_jax.model.system import System, table_of
from ccrn_kernels.chains.chunked import RunsOnNumpy
from ccrn_kernels.execution.arrays import EitherArray, xp


@functools.cache
def analysis(longest: int) -> Analysis[Queues]:
    """The analysis that gives the tail of the primary queue up to this length."""
    return RunsOnNumpy(with_slopes_at_light_loads(functools.partial(_queues, longest), large_load))


def _queues(
    longest: int, system: System, policy: Policy, lambda_p: Loads, active: Active
) -> Queues:
    """`relay_queue` is the packets that the state holds, and `battery` its first variable."""
    queue = primary_queue(system, policy, lambda_p, active)
    chain, choices, stable, unresolved, loaded, load = queue
    when_idle, when_busy, mean_length, tail = chain.levels(choices, load, longest + 1, loaded)
    stable = xp.broadcast_to(stable, mean_length.shape)

    by_state = (when_idle + when_busy)[..., np.argsort(phases(system))]
    by_state = xp.where(xp.expand_dims(loaded, -1), by_state, no_load.distribution(system, policy))
    held = to_states(system, table_of(system).held).astype(float)
    battery = coordinates(system)[0].astype(float)

    def if_stable(values: EitherArray) -> EitherArray:
        known = stable & ~unresolved
        return xp.where(known.T, values.T, math.nan).T  # transposed, to align the batch's axes

    found = mean_length, by_state @ held, by_state @ battery, to_lattice(system, by_state), tail
    return Queues(stable, *jax.tree.map(if_stable, found))
