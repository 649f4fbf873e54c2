"""The simulators' random numbers, from SplitMix64, whose stream any slot can jump into.

JAX's own generator would take several times as long as the rest of a slot.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, UInt64


def uniforms(stream: UInt64[Array, ""], slot: Int[Array, ""]) -> list[Float[Array, ""]]:
    """A slot's four numbers in [0, 1), of 32 bits each."""
    halves = []
    for counter in (2 * slot, 2 * slot + 1):
        bits = stream + counter.astype(jnp.uint64) * jnp.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> 30)) * jnp.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> 27)) * jnp.uint64(0x94D049BB133111EB)
        bits ^= bits >> 31
        halves += [bits >> 32, bits]
    return [half.astype(jnp.uint32).astype(jnp.float64) * 2.0**-32 for half in halves]
