"""Where a busy period ends if the phase never falls: the triangular pass of docs/kernel.md."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ccrn_kernels.xla.elimination import Numbers, each, long_scan, scan


class BusySlot(NamedTuple):
    served: Array
    kept: Array
    slack: Array  # the chance to serve less the load
    load: Array


class Diagonal(NamedTuple):
    leaves: Array  # the chance that a slot changes the phase
    climbs: Array  # that it raises only the level
    pivots: Array  # of I - K - λ·Y
    ends: Array


def diagonal(slot: BusySlot) -> Diagonal:
    """A pivot is the larger root of p² = pull·p + leaves·climbs, which needs no subtraction."""
    kept_away = jnp.triu(slot.kept, 1).sum(1)
    leaves, climbs = jnp.triu(slot.served, 1).sum(1) + kept_away, slot.load * jnp.diag(slot.kept)
    pull = slot.slack + kept_away + slot.load * leaves
    pivots = pull * (0.5 + jnp.sqrt(0.25 + leaves / pull * (climbs / pull)))
    ends = (1 - slot.load) * jnp.diag(slot.served) / (pivots + climbs)
    return Diagonal(leaves, climbs, pivots, ends)


def ends(slot: BusySlot, number: Callable[[Array], Numbers] = jnp.asarray) -> Numbers:
    """G, entry by entry, in floats or in extended numbers."""
    own, phases = diagonal(slot), jnp.arange(len(slot.slack))
    load, stays = number(slot.load), number(1 - slot.load + slot.load * own.ends)
    moves_on = number(own.leaves / own.pivots)

    def row(ends: Numbers, given: tuple) -> tuple[Numbers, Numbers]:
        s, *floats = given
        served, kept, climbs, pivot, own_end = map(number, floats)

        def entry(sums: Numbers, t: Array) -> tuple[Numbers, Numbers]:
            value = (known[t] * stays[t] + sums[t]) / (pivot + climbs * moves_on[t])
            return sums + (load * known[t] + climbs * value) * ends[t], value

        known = served + (kept[:, None] * ends).sum(0)
        values = scan(entry, each(jnp.zeros_like, known), phases)
        values = each(lambda x, y: jnp.where(phases == s, x, y), own_end, values)
        return each(lambda x, y: x.at[s].set(y), ends, values), values

    rows = phases, jnp.triu(slot.served, 1), slot.kept, own.climbs, own.pivots, own.ends
    start = each(jnp.zeros_like, number(slot.kept))
    return each(lambda x: x[::-1], long_scan(row, start, each(lambda x: x[::-1], rows)))
