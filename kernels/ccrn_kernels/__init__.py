"""Long-run behaviour of batches of banded Markov chains, by GTH elimination.

`stationary` is the public function. All else serves `ccrn_jax`, and may change. Each layer imports
only from those below it:

    chains/         what callers use
    primitive/      one JAX primitive, and the choice of a back end
    native/  xla/   the back ends, in C++ and in pure JAX
    formulas/       array formulas that the layers above share
    execution/      arrays, precision, devices, chunks, cores, threads and forks
    operations.py   what a back end is asked to do, as plain data
"""

from typing import TYPE_CHECKING

import lazy_loader

# These two must act before XLA starts, and before any fork. Neither imports JAX.
from ccrn_kernels.execution import cores as cores
from ccrn_kernels.primitive import fork_hook as fork_hook

if TYPE_CHECKING:
    from ccrn_kernels.chains.band_chain import stationary as stationary

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__, submod_attrs={"chains.band_chain": ["stationary"]}
)
