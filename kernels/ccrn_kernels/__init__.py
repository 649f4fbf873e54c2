"""Long-run behaviour of batches of banded Markov chains, by GTH elimination.

`stationary` is the public function. The modules beside it serve `ccrn_jax`, and may change.
"""

from ccrn_kernels.api import stationary

__all__ = ["stationary"]
