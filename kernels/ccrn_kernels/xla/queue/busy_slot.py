"""One busy slot of a queue with a phase, and the matrices that follow from it.

The *level* is the length of the queue. In a busy slot the packet at its head is served, and the
phase moves by the matrix D, or it is kept, and the phase moves by K. Then another packet arrives
with probability λ. A *busy period* lasts until the level is one below where it began.

G[s, t] is the chance that a busy period begun in phase s ends in phase t. It solves

    G = Y·H        Y = D + K·G        H = (1 - λ)·I + λ·G

Y is where the phase is once the packet at the head has gone: at once, or after a slot in which it
is kept and then a busy period. H is where it is once that slot's arrival, if any, has gone too.

(I - K - λ·Y)⁻¹[s, t] is the mean number of slots that a busy period begun in s spends in t.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ccrn_kernels.xla.queue.series import Matrix, Vector


class BusySlot(NamedTuple):
    served: Matrix  # D
    kept: Matrix  # K
    # The chance to serve in each phase, less λ. It is given, since D's row sums would be rounded.
    slack: Vector
    load: Float[Array, ""]  # λ

    def after_service(self, ends: Matrix) -> Matrix:
        """Returns Y, given G."""
        return self.served + self.kept @ ends

    def serving_at_once(self, where: Bool[Array, "phases"]) -> BusySlot:
        """Returns the slot in which these phases always serve, and stay where they are."""
        return BusySlot(
            served=jnp.where(where[:, None], jnp.eye(len(where)), self.served),
            kept=jnp.where(where[:, None], 0.0, self.kept),
            slack=jnp.where(where, 1 - self.load, self.slack),
            load=self.load,
        )
