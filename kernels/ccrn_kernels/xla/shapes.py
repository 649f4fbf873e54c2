"""The shapes of array that recur in this back end.

The operands and results of an operation have the chains on their first axis. An elimination puts
them last instead, so that each of its steps works on whole vectors with one entry for each chain.
"""

from __future__ import annotations

from jax import Array
from jaxtyping import Bool, Float

# A row for each chain. An operand may also have a single row that all chains share.
Operand = Float[Array, "rows ..."]
Results = list[Float[Array, "chains ..."]]

PerChain = Float[Array, "chains"]
ChainMask = Bool[Array, "chains"]
PerState = Float[Array, "states chains"]
StateMask = Bool[Array, "states chains"]

# Entry [s, k] is the move from state s to s + offsets[k], for the offsets of the chains' `Pattern`.
Band = Float[Array, "states diagonals chains"]
