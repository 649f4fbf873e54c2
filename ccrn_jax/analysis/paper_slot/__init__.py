"""The decoupled model's shortcuts that hold only for a `Network`. `models.choose` picks them."""

from ccrn_jax.analysis.paper_slot.model import PapersSlot, PapersSlotWithUnboundedRelay, WithSensing
from ccrn_jax.analysis.paper_slot.premise import obeys_energy_identity
from ccrn_jax.analysis.paper_slot.unbounded_relay import UnboundedRelay

__all__ = [
    "PapersSlot",
    "PapersSlotWithUnboundedRelay",
    "UnboundedRelay",
    "WithSensing",
    "obeys_energy_identity",
]
