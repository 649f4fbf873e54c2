"""The gradient relaxation of the grid. Start at `relaxation.py`."""

from ccrn_jax.search.gradient.method import Gradient

__all__ = ["Gradient"]
