"""The busy periods of one chain: the phase in which they end, and what they add up to.

A busy slot serves a packet and moves the phase by D, or keeps it and moves the phase by K. Packets
arrive with probability λ. G[s, t] is the chance that a busy period begun in phase s ends in t, and
Y = D + K·G. If each slot adds a value that depends on the phase, the mean total x of a period is

    x = values + (K + λ·Y)·x

A *tier* is a run of phases that a busy slot can leave only for a later one. So this system is block
triangular, and is solved with the inverse of each tier's block.
"""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ccrn_kernels.operations import Operation
from ccrn_kernels.xla.extended import Extended
from ccrn_kernels.xla.queue import falling, rising, tiers
from ccrn_kernels.xla.queue.busy_slot import BusySlot
from ccrn_kernels.xla.queue.series import Matrix, Vector

_FEW_PHASES = 50  # up to which products of blocks do not pay
# A derivative of `series`, for a phase that can be left, loses a factor of one over its pivot.
_LEAST_PIVOT = 1e-5
_MOST_LOST = 1e-9  # how far a row of G may be from adding up to 1

Ends = Matrix | Float[Extended, "phases phases"]  # G


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BusyPeriod:
    """Its matrices may have more phases than the chain, to fill the last tier. Those serve at once.

    The methods take and return vectors over the chain's own phases.
    """

    slot: BusySlot
    again: Matrix  # λ·Y: the packet has gone, but an arrival starts the busy period again
    visits: tiers.Blocks  # (I - K - λ·Y)⁻¹ within each tier
    visits_at_level: tiers.Blocks  # (I - (1 - λ)·K - λ·Y)⁻¹ within each tier

    @classmethod
    def of(cls, operation: Operation, slot: BusySlot, exact: bool) -> tuple["BusyPeriod", Ends]:
        """Returns the busy period and G, which is in extended numbers if `exact`.

        G is NaN if it cannot be trusted.
        """
        phases = operation.states
        if operation.rising and (exact or phases <= _FEW_PHASES):
            solved = _entry_by_entry(slot, exact)
        else:
            # About √phases, in whole rows of the lattice, since a phase can fall within its row.
            row = operation.pattern.row
            tier_size = row * math.ceil(math.sqrt(phases) / row)
            slot = _with_more_phases(slot, count=-phases % tier_size)
            solved = _by_tiers(slot, tier_size, operation.rising, exact)
        again = slot.load * slot.after_service(solved.float_ends)
        period = cls(slot, again, solved.visits, solved.visits_at_level)
        return period, solved.ends[:phases, :phases]

    def totals(self, rewards: Vector, costs: Vector) -> tuple[Vector, Vector, Vector]:
        """Returns the means of a busy period from each phase: its length, reward and holding.

        The last is the sum, over its slots, of the packets in the queue and the phase's cost.
        """
        phases = len(costs)
        ones = jnp.ones(len(self.again))
        length, reward = self._total(jnp.stack([ones, self._padded(rewards)], axis=1)).T
        own_packet_and_cost = 1 + self._padded(costs)
        # A packet that arrives behind a kept one waits for a whole busy period.
        waiting = self.slot.load * self.slot.kept @ length
        held = self._total(own_packet_and_cost + waiting)
        return length[:phases], reward[:phases], held[:phases]

    def slots(self, entering: Vector) -> Vector:
        """Returns the slots spent in each phase, if busy periods begin in each at these rates."""
        starts = self._padded(entering)
        visits = self._total(jnp.eye(len(self.again)))
        return (starts @ visits)[: len(entering)]

    def tail(self, entering: Vector, count: int) -> Float[Array, "count"]:
        """Returns how many of those slots have a queue longer than 0, 1, …, count - 1."""
        kept = self.slot.kept
        load = self.slot.load
        length = self._length()
        # [s, t] is the mean number of times that a busy period begun in phase s climbs from its
        # first level into phase t. Each climb begins a busy period one level higher.
        climbs = tiers.solve(self.again + (1 - load) * kept, self.visits_at_level, load * kept)

        def next_level(starts: Vector, _: None) -> tuple[Vector, Float[Array, ""]]:
            return starts @ climbs, starts @ length

        _, tail = lax.scan(next_level, self._padded(entering), length=count)
        return tail

    def _length(self) -> Vector:
        return self._total(jnp.ones(len(self.again)))

    def _total(self, values: Float[Array, "phases ..."]) -> Float[Array, "phases ..."]:
        """Returns the x with x = values + (K + λ·Y)·x."""
        return tiers.solve(self.slot.kept + self.again, self.visits, values)

    def _padded(self, values: Vector) -> Vector:
        """Returns the values with zeros for the added phases."""
        return jnp.pad(values, (0, len(self.again) - len(values)))


class _Solved(NamedTuple):
    """G, as it was asked for and in floats, and the two inverses of `BusyPeriod`."""

    ends: Ends
    float_ends: Matrix
    visits: tiers.Blocks
    visits_at_level: tiers.Blocks


def _entry_by_entry(slot: BusySlot, exact: bool) -> _Solved:
    """Solves a chain whose phase never falls. Each phase is a tier of its own."""
    ends: Ends
    if exact:
        extended_ends = rising.ends(slot, Extended.of)
        ends = extended_ends
        float_ends = extended_ends.to_float()
    else:
        ends = float_ends = rising.ends(slot, jnp.asarray)
    diagonal = rising.diagonal(slot)
    visits = 1 / diagonal.pivots[:, None, None]
    visits_at_level = 1 / (diagonal.pivots + diagonal.climbs)[:, None, None]
    return _Solved(ends, float_ends, visits, visits_at_level)


def _by_tiers(slot: BusySlot, tier_size: int, is_rising: bool, exact: bool) -> _Solved:
    """Solves each tier alone and then joins them. This is done in floats, even if `exact`."""
    alone = tiers.apart(slot, tier_size)
    solve_tier = _solve_rising_tier if is_rising else falling.solve
    inside = tiers.inside(alone, jax.vmap(solve_tier)(alone))
    ends = tiers.ends(slot, inside)

    rows_add_up = abs(ends.sum(1) - 1).max() <= _MOST_LOST
    ends = jnp.where(rows_add_up, ends, jnp.nan)
    if is_rising:  # NaN sends the chain the exact way, which goes entry by entry
        ends = jnp.where(_has_small_pivot(slot), jnp.nan, ends)
    return _Solved(
        ends=Extended.of(ends) if exact else ends,
        float_ends=ends,
        visits=inside.visits(uncounted=0.0),
        visits_at_level=inside.visits(uncounted=slot.load),
    )


def _solve_rising_tier(slot: BusySlot) -> falling.Solved:
    """Every phase of a rising chain serves faster than the load, so weights of 1 will do."""
    ends = rising.ends(slot, jnp.asarray)
    return falling.Solved(ends, weights=jnp.ones_like(slot.slack), surplus=slot.slack)


def _has_small_pivot(slot: BusySlot) -> Bool[Array, ""]:
    diagonal = rising.diagonal(slot)
    return ((diagonal.leaves > 0) & (diagonal.pivots < _LEAST_PIVOT)).any()


def _with_more_phases(slot: BusySlot, count: int) -> BusySlot:
    """Returns the slot with phases appended that cannot be reached, and always serve."""
    phases = len(slot.slack)
    is_added = jnp.arange(phases + count) >= phases
    padded = BusySlot(
        served=jnp.pad(slot.served, (0, count)),
        kept=jnp.pad(slot.kept, (0, count)),
        slack=jnp.pad(slot.slack, (0, count)),
        load=slot.load,
    )
    return padded.serving_at_once(is_added)
