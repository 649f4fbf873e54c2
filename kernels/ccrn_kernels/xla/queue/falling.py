"""Where a busy period ends if the phase can fall too: logarithmic reduction.

After k steps it has counted every path that stays below level 2ᵏ.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ccrn_kernels.xla.queue.rising import BusySlot
from ccrn_kernels.xla.queue.series import MOST_DOUBLINGS, inverse, series


@jax.custom_jvp
def ends(slot: BusySlot) -> Array:
    """G."""

    def doubled(state: tuple) -> tuple:
        count, fall, rise, climbed, total, _ = state
        wait = inverse(fall @ rise + rise @ fall)
        fall, rise = wait @ fall @ fall, wait @ rise @ rise
        more = total + climbed @ fall
        return count + 1, fall, rise, climbed @ rise, more, (more != total).any()

    served, kept, _, load = slot
    wait = inverse(load * served + (1 - load) * kept)
    fall, rise = (1 - load) * wait @ served, load * wait @ kept
    start = 0, fall, rise, rise, fall, True
    return lax.while_loop(lambda state: state[5] & (state[0] < MOST_DOUBLINGS), doubled, start)[4]


@ends.defjvp
def _implicit_derivative(primals: tuple[BusySlot], tangents: tuple[BusySlot]) -> tuple:
    (slot,), found = primals, ends(*primals)

    def factors(slot: BusySlot) -> tuple[Array, Array]:
        """Y and H."""
        eye = jnp.eye(len(found))
        return slot.served + slot.kept @ found, (1 - slot.load) * eye + slot.load * found

    first, then = factors(slot)
    _, push = jax.jvp(lambda slot: jnp.matmul(*factors(slot)), primals, tangents)
    wait = inverse(slot.load * first)
    return found, series(wait @ slot.kept, wait @ push, then)
