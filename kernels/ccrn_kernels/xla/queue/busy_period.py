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
# The sums of `series` for a phase that can be left lose a factor of one over its pivot.
_LEAST_PIVOT = 1e-5
_MOST_LOST = 1e-7  # of the chance that a busy period ends at all


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BusyPeriod:
    """Its phases are padded to whole tiers with some that serve at once."""

    tier: int = dataclasses.field(metadata={"static": True})
    slot: BusySlot
    again: Array  # λ·Y
    pivots: Array  # of I - K - λ·Y

    @classmethod
    def of(cls, operation: Operation, slot: BusySlot, exact: bool) -> tuple["BusyPeriod", Numbers]:
        """Also G, in extended numbers if `exact`. It is NaN where it cannot be trusted."""
        phases, row = operation.states, operation.pattern.row
        by_entries = operation.rising and (exact or phases <= _FEW_PHASES)
        tier = 1 if by_entries else row * math.ceil(math.sqrt(phases) / row)
        slot = _padded(slot, -phases % tier)
        if by_entries:
            ends = rising.ends(slot, Extended.of if exact else jnp.asarray)
            floats, pivots = ends.value() if exact else ends, rising.diagonal(slot).pivots
        else:
            floats, pivots = (_rising if operation.rising else _falling)(slot, tier)
            floats = jnp.where(abs(floats.sum(1) - 1).max() <= _MOST_LOST, floats, jnp.nan)
            ends = Extended.of(floats) if exact else floats
        again = slot.load * (slot.served + slot.kept @ floats)
        return cls(tier, slot, again, pivots), ends[:phases, :phases]

    def totals(self, costs: Array) -> tuple[Array, Array]:
        """From each phase, its mean slots, and their packets and costs."""
        length = self._total(jnp.ones_like(self.pivots))
        # A packet that arrives behind a kept one waits for a whole busy period.
        held = self._total(1 + self._long(costs) + self.slot.load * self.slot.kept @ length)
        return length[: len(costs)], held[: len(costs)]

    def slots(self, entering: Array) -> Array:
        """The slots spent in each phase, if busy periods begin in each at these rates."""
        return (self._long(entering) @ self._total(jnp.eye(len(self.pivots))))[: len(entering)]

    def tail(self, entering: Array, count: int) -> Array:
        """Of those slots, the ones above each level."""
        kept, load = self.slot.kept, self.slot.load
        pivots, length = self.pivots + load * jnp.diag(kept), self._total(1 + 0 * self.pivots)
        onward = tiers.solve(self.again + (1 - load) * kept, pivots, self.tier, load * kept)
        return lax.scan(lambda x, _: (x @ onward, x @ length), self._long(entering), length=count)[
            1
        ]

    def _total(self, values: Array) -> Array:
        return tiers.solve(self.slot.kept + self.again, self.pivots, self.tier, values)

    def _long(self, values: Array) -> Array:
        return jnp.pad(values, (0, len(self.pivots) - len(values)))


def _rising(slot: BusySlot, tier: int) -> tuple[Array, Array]:
    own, diagonal = jax.vmap(rising.ends)(tiers.apart(slot, tier)), rising.diagonal(slot)
    ends = tiers.ends(slot, own[:, :-1, :-1], diagonal.pivots + jnp.diag(slot.kept))
    sharp = ((diagonal.leaves > 0) & (diagonal.pivots < _LEAST_PIVOT)).any()
    return jnp.where(sharp, jnp.nan, ends), diagonal.pivots


def _falling(slot: BusySlot, tier: int) -> tuple[Array, Array]:
    inside = tiers.apart(slot, tier)
    own = jax.vmap(falling.ends)(inside)[:, :-1, :-1]
    again = slot.load * (inside.served[:, :-1, :-1] + inside.kept[:, :-1, :-1] @ own)
    pivots = 1 - jnp.diagonal(again, 0, 1, 2).ravel()
    return tiers.ends(slot, own, pivots), pivots - jnp.diag(slot.kept)


def _padded(slot: BusySlot, spare: int) -> BusySlot:
    added = jnp.arange(len(slot.slack) + spare) >= len(slot.slack)
    served, kept, slack = (jnp.pad(x, (0, spare)) for x in slot[:3])
    return BusySlot(served + jnp.diag(added), kept, slack + added * (1 - slot.load), slot.load)
