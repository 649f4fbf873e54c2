"""Ready systems beyond the paper's. Each file stands alone, so copy one to begin your own."""

from ccrn_jax.systems.age import Age
from ccrn_jax.systems.markov_harvest import MarkovHarvest
from ccrn_jax.systems.multipacket import Multipacket
from ccrn_jax.systems.secondaries import Secondaries

__all__ = ["Age", "MarkovHarvest", "Multipacket", "Secondaries"]
