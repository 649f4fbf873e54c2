"""The long-run distribution of a banded chain from state 0."""

from jax import Array

from ccrn_kernels import primitive
from ccrn_kernels.band import Offsets
from ccrn_kernels.operation import Operation


def distribution(diagonals: Array, offsets: Offsets, active: Array) -> Array:
    """π of a canonical band, as (..., S); zeros where not `active`."""
    band = diagonals.shape[-2:]
    operation = Operation("distribution", offsets, 0, (band,), (band[1:],))
    return primitive.run(operation, active, diagonals)[0]
