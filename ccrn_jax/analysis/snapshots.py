"""Copies of a caller's arguments, so that a result does not change when they are refilled."""

from collections.abc import Callable, Iterable
from typing import TypeVar, cast

import jax
import numpy as np

from ccrn_kernels.execution.arrays import EitherArray

Tree = TypeVar("Tree")

# Copying this many values takes about 20 µs, and the quickest analysis of them 800 µs.
_FEW_VALUES = 1 << 16
# Copying one value to fresh memory takes as long as some tens of the kernel's multiply-adds.
_AMPLE_WORK_A_VALUE = 1000


def snapshot(tree: Tree) -> Tree:
    """The same pytree, with a copy of each NumPy array in it.

    An array that is read-only is copied too, since it may be a view of one that is not.
    """
    if isinstance(tree, np.ndarray):
        return cast(Tree, _copy(tree))
    if not any(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(snapshot, tree)


def is_cheap(arrays: Iterable[EitherArray], work: Callable[[], int]) -> bool:
    """Whether copying these takes little time beside an analysis of `work()` multiply-adds."""
    large = [x for x in arrays if x.size > _FEW_VALUES and isinstance(x, np.ndarray)]
    if not large:
        return True
    largest = max(_without_repeats(array).size for array in large)
    return largest <= max(_FEW_VALUES, work() // _AMPLE_WORK_A_VALUE)


def _copy(array: np.ndarray) -> np.ndarray:
    """A copy in which an axis that was broadcast stays so, and takes no memory."""
    if all(array.strides):
        return array.copy()
    copied = _without_repeats(array).copy()
    return copied if copied.shape == array.shape else np.broadcast_to(copied, array.shape)


def _without_repeats(array: np.ndarray) -> np.ndarray:
    """A view in which each axis that was broadcast has length 1."""
    kept = (slice(None) if stride else slice(1) for stride in array.strides)
    return array[(*kept, ...)]
