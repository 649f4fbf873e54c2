"""The way into the back end in pure JAX: runs any operation on a batch of chains."""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from ccrn_kernels.operations import Operation
from ccrn_kernels.xla import checked, forms, root_search, tiles
from ccrn_kernels.xla.shapes import Operand, Results


@functools.partial(jax.jit, static_argnames=("operation", "chains", "gpu"))
def call(
    operation: Operation, chains: int, active: Bool[Array, "rows"], *operands: Operand, gpu: bool
) -> Results:
    """Returns the operation's results for the active chains, and zeros for the others.

    Args:
        operation: What to compute. It lists the operands and the results of one chain.
        chains: How many there are in the batch.
        active: Which of them are wanted. It has rows as an operand does.
        operands: Each has a first axis whose length divides `chains`. Each row serves an equal run
            of consecutive chains, so a single row serves all.
        gpu: Whether to use the forms of elimination and the tiles that suit a GPU.
    """
    active = jnp.repeat(active, chains // len(active))
    form = forms.choose(operation, gpu, chains)
    searching = operation.name == "smallest_root"
    tile_size = tiles.size(chains, operation.eliminated, gpu, searching)
    solve = root_search.solve if searching else checked.solve
    results = solve(operation, form, tile_size, active, operands)
    return [tiles.where(active, result, 0.0) for result in results]
