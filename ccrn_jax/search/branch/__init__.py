"""Branch and bound: the best policy of a full grid, by proof and not by enumeration."""

from ccrn_jax.search.branch.method import Branch

__all__ = ["Branch"]
