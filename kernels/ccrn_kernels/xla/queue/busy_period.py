"""The busy periods of one chain: where they end, and what they add up to."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from ccrn_kernels.operation import Operation
from ccrn_kernels.xla.elimination import Numbers
from ccrn_kernels.xla.extended import Extended
from ccrn_kernels.xla.queue import falling, rising, tiers
from ccrn_kernels.xla.queue.rising import BusySlot

_FEW_PHASES = 50  # up to which products of blocks do not pay
# A derivative of `series`, for a phase that can be left, loses a factor of one over its pivot.
_LEAST_PIVOT = 1e-5
_MOST_LOST = 1e-9  # of the chance that a busy period ends at all


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BusyPeriod:
    """Its phases are padded to whole tiers with some that serve at once."""

    slot: BusySlot
    again: Array  # λ·Y
    visits: tiers.Blocks  # (I - K - λ·Y)⁻¹ within each tier
    visits_at_level: tiers.Blocks  # likewise (I - (1 - λ)·K - λ·Y)⁻¹

    @classmethod
    def of(cls, operation: Operation, slot: BusySlot, exact: bool) -> tuple["BusyPeriod", Numbers]:
        """Also G, in extended numbers if `exact`. It is NaN where it cannot be trusted."""
        phases, row = operation.states, operation.pattern.row
        if operation.rising and (exact or phases <= _FEW_PHASES):
            ends = rising.ends(slot, Extended.of if exact else jnp.asarray)
            floats = ends.value() if exact else ends
            diagonal = rising.diagonal(slot)
            visits = 1 / diagonal.pivots[:, None, None]
            visits_at_level = 1 / (diagonal.pivots + diagonal.climbs)[:, None, None]
        else:
            size = row * math.ceil(math.sqrt(phases) / row)
            slot = _padded(slot, -phases % size)
            alone = tiers.apart(slot, size)
            solved = jax.vmap(_solve_rising if operation.rising else falling.solve)(alone)
            inside = tiers.inside(alone, solved)
            floats = tiers.ends(slot, inside)
            floats = jnp.where(abs(floats.sum(1) - 1).max() <= _MOST_LOST, floats, jnp.nan)
            if operation.rising:
                floats = jnp.where(_has_small_pivot(slot), jnp.nan, floats)
            ends = Extended.of(floats) if exact else floats
            visits = inside.visits(uncounted=0.0)
            visits_at_level = inside.visits(uncounted=slot.load)
        again = slot.load * (slot.served + slot.kept @ floats)
        return cls(slot, again, visits, visits_at_level), ends[:phases, :phases]

    def totals(self, costs: Array) -> tuple[Array, Array]:
        """From each phase, its mean slots, and their packets and costs."""
        length = self._length()
        # A packet that arrives behind a kept one waits for a whole busy period.
        held = self._total(1 + self._long(costs) + self.slot.load * self.slot.kept @ length)
        return length[: len(costs)], held[: len(costs)]

    def slots(self, entering: Array) -> Array:
        """The slots spent in each phase, if busy periods begin in each at these rates."""
        return (self._long(entering) @ self._total(jnp.eye(len(self.again))))[: len(entering)]

    def tail(self, entering: Array, count: int) -> Array:
        """Of those slots, the ones above each level."""
        kept, load = self.slot.kept, self.slot.load
        length = self._length()
        onward = tiers.solve(self.again + (1 - load) * kept, self.visits_at_level, load * kept)
        _, tail = lax.scan(lambda x, _: (x @ onward, x @ length), self._long(entering), None, count)
        return tail

    def _length(self) -> Array:
        return self._total(jnp.ones(len(self.again)))

    def _total(self, values: Array) -> Array:
        return tiers.solve(self.slot.kept + self.again, self.visits, values)

    def _long(self, values: Array) -> Array:
        return jnp.pad(values, (0, len(self.again) - len(values)))


def _solve_rising(slot: BusySlot) -> falling.Solved:
    """Every phase of a rising chain serves faster than the load, so weights of 1 will do."""
    return falling.Solved(rising.ends(slot), jnp.ones_like(slot.slack), slot.slack)


def _has_small_pivot(slot: BusySlot) -> Array:
    diagonal = rising.diagonal(slot)
    return ((diagonal.leaves > 0) & (diagonal.pivots < _LEAST_PIVOT)).any()


def _padded(slot: BusySlot, spare: int) -> BusySlot:
    added = jnp.arange(len(slot.slack) + spare) >= len(slot.slack)
    served, kept, slack = (jnp.pad(x, (0, spare)) for x in slot[:3])
    return BusySlot(served + jnp.diag(added), kept, slack + added * (1 - slot.load), slot.load)
