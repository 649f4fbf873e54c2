"""The real protocol, with the primary queue in the state."""

from ccrn_jax.analysis.coupled.model import Coupled, InformedCoupled

__all__ = ["Coupled", "InformedCoupled"]
