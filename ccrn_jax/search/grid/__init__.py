"""The exhaustive search over a grid of policies. Start at `algorithm_1.py`."""

from ccrn_jax.search.grid.method import MAX_WORK, Grid

__all__ = ["MAX_WORK", "Grid"]
