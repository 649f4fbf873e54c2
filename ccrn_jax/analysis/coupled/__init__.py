"""The real protocol, with the primary queue in the state."""

from ccrn_jax.analysis.coupled.model import Coupled

__all__ = ["Coupled"]
