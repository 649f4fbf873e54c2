"""How long the queues of the real protocol are."""

import functools
import math

import jax

from ccrn_jax.analysis.batches import Active, Analysis, Loads
from ccrn_jax.analysis.coupled import no_load
from ccrn_jax.analysis.coupled.light_loads import with_slopes_at_light_loads
from ccrn_jax.analysis.coupled.operating_point import large_load, primary_queue
from ccrn_jax.analysis.results import Queues, SystemQueues
from ccrn_jax.model.chains import phases
from ccrn_jax.model.played.explored import Explored
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.state_order import choices, coordinates, table_by_state, to_lattice
from ccrn_jax.model.tabulated import Tabulated, states, table_of
from ccrn_kernels.chains.chunked import RunsOnNumpy
from ccrn_kernels.execution.arrays import EitherArray, sums_by_group, xp


@functools.cache
def analysis(longest: int) -> Analysis[Queues]:
    """The analysis that gives the tail of the primary queue up to this length."""
    return RunsOnNumpy(with_slopes_at_light_loads(functools.partial(_queues, longest), large_load))


def _queues(
    longest: int, system: Tabulated, policy: Policy, lambda_p: Loads, active: Active
) -> Queues:
    """`relay_queue` is the packets that the state holds."""
    queue = primary_queue(system, policy, lambda_p, active)
    levels = queue.chain.levels(
        queue.choices, queue.load, longest + 1, queue.loaded, queue.bypassed
    )
    stable = xp.broadcast_to(queue.stable, levels.length.shape)

    # The share of the slots that are of each kind and in each state.
    when_busy = sums_by_group(levels.busy, phases(system), states(system))
    when_idle = xp.where(
        xp.expand_dims(queue.loaded, -1),
        sums_by_group(levels.idle, phases(system), states(system)),
        no_load.distribution(system, policy, stable & ~queue.loaded),
    )
    by_state = when_idle + when_busy
    held, _ = table_by_state(system, table_of(system).held).astype(float)

    def if_stable(values: EitherArray) -> EitherArray:
        known = stable & ~queue.unresolved
        return xp.where(known.T, values.T, math.nan).T  # transposed, to align the batch's axes

    def with_battery(battery: EitherArray) -> Queues:
        found = levels.length, by_state @ held, battery, to_lattice(system, by_state), levels.tail
        return Queues(stable, *map(if_stable, found))

    if not isinstance(system, Explored):
        return with_battery(by_state @ coordinates(system)[0].astype(float))
    means = {name: by_state @ (1.0 * values) for name, values in system._listing.scalars().items()}
    battery = means.get("battery", math.nan * levels.length)
    for name, counted in system._listing.counts.items():
        each_kind = zip((when_busy, when_idle), choices(system, policy), counted, strict=True)
        means[name] = sum(
            (shares * (yes * if_yes + (1 - yes) * if_no)).sum(axis=-1)
            for shares, yes, (if_yes, if_no) in each_kind
        )
    return SystemQueues(**vars(with_battery(battery)), named_means=jax.tree.map(if_stable, means))
