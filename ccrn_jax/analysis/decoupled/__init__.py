"""The paper's model: the primary user is busy independently in each slot, with probability ρ."""

from ccrn_jax.analysis.decoupled.any_table import AnyTable, AnyTableSeenWhole
from ccrn_jax.analysis.decoupled.model import Decoupled

__all__ = ["AnyTable", "AnyTableSeenWhole", "Decoupled"]
