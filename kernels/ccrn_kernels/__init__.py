"""Long-run behaviour of batches of banded Markov chains, by GTH elimination.

`stationary` is the public function. The modules beside it serve `ccrn_jax`, and may change.
"""

from typing import TYPE_CHECKING

import lazy_loader

from ccrn_kernels import forks as forks

if TYPE_CHECKING:
    from ccrn_kernels.api import stationary as stationary

__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submod_attrs={"api": ["stationary"]})
