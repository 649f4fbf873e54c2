"""Tools for a `jax.custom_jvp` rule that has `symbolic_zeros=True`.

Such a rule gets a `SymbolicZero` in place of the tangent of each input that is held fixed. Leaving
those inputs out of the derivative saves compiling and solving for them.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

Result = TypeVar("Result")


def varies(tangent: ArrayLike | SymbolicZero) -> bool:
    """Whether a derivative is taken along this. A tangent may be NumPy's or Python's number too."""
    return not isinstance(tangent, SymbolicZero)


def jvp_along(
    function: Callable[..., Result], primals: tuple, tangents: tuple
) -> tuple[Result, Result]:
    """`function(*primals)` and its tangent, by `jax.jvp` along just those leaves that vary."""
    leaves, structure = jax.tree.flatten(primals)
    varied_tangents = {
        position: tangent
        for position, tangent in enumerate(jax.tree.leaves(tangents))
        if varies(tangent)
    }
    varied_leaves = {position: leaves[position] for position in varied_tangents}

    def of_varied(varied: dict[int, ArrayLike]) -> Result:
        all_leaves = [varied.get(position, leaf) for position, leaf in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, all_leaves))

    return jax.jvp(of_varied, [varied_leaves], [varied_tangents])
