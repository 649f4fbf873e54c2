"""A quasi-birth-death chain with the primary queue as its level.

The phase is (battery, relay). Above level 0 a slot lowers the level with `down`, keeps it with
`same`, and raises it with `up`. The phase can only grow in those slots, so all three are upper
triangular, and so is G, the phase at which a busy period ends. The chain watched at level 0 gives
the distribution of idle phases, and each mean is a ratio of totals over an idle slot and the busy
period that may follow it. No level is cut off, and no step subtracts nearly equal numbers.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ccrn_jax.analysis.results import OperatingPoint, where_stable
from ccrn_jax.model import slot
from ccrn_jax.model.network import Network, band_width, states
from ccrn_jax.model.policy import Policy
from ccrn_kernels import band

_LIGHTEST = 1e-60  # stands in for λp = 0, where μp and the delay are those of a lone packet


def evaluate(net: Network, policy: Policy, lambda_p: Array, active: Array) -> OperatingPoint:
    """It is stable just when λp < f_pd: a long backlog fills the relay, or outlasts it."""
    stable = ((lambda_p < net.f_pd) | (lambda_p == 0)) & active
    load = jnp.where(stable, lambda_p + _LIGHTEST, net.f_pd / 2 + _LIGHTEST)
    solve = jnp.vectorize(functools.partial(_solve, net), signature="(s),(s),(),()->(),(),()")
    rho, mu_s, backlog = solve(*slot.choices(net, policy), load, stable)

    stable = jnp.broadcast_to(stable, rho.shape)
    rho = jnp.where(stable, rho, 1.0)
    delay = backlog / load  # Little's law
    # With no load, a lone packet that is never delivered leaves the rest of the network empty.
    never = (lambda_p == 0) & (delay > _LIGHTEST**-0.5)
    busy = rho - lax.stop_gradient(jnp.where(lambda_p == 0, rho, 0.0))
    delay = jnp.where(never, jnp.inf, delay)
    return where_stable(OperatingPoint(stable, busy, load / rho, mu_s, delay))


def _solve(net: Network, a: Array, b: Array, load: Array, active: Array) -> tuple[Array, ...]:
    """ρ, μs and the mean number of primary packets held, for one policy and load."""
    moves = slot.chain(net)
    diagonals = moves.diagonals((a, b), (jnp.ones(()), jnp.ones(())))
    admitted, delivered = moves.rewards((a, b))
    relay = slot.queue_lengths(net)[1]
    ends, length, held = _busy_period(net, diagonals[: moves.split], admitted, relay, load)

    falls = diagonals[moves.split :]
    idle = band.dense(falls, moves.offsets[moves.split :]) + jnp.diag(1 - falls.sum(0))
    cycle = (1 - load) * idle + load * idle @ ends
    busy_slots, busy_held = load * idle @ length, load * idle @ held

    # Dividing each row by its cycle's length weights the phases, and any closed classes, by time.
    size = states(net)
    offsets = tuple(k for k in range(-min(band_width(net), size - 1), size) if k) or (1,)
    targets = band.targets(offsets, size)
    rates = jnp.where(
        (targets >= 0) & (targets < size), cycle[np.arange(size), targets % size], 0.0
    ) / (1 + busy_slots)
    idle_share = band.distribution(rates, band.Pattern(offsets), active) / (1 + busy_slots)
    return idle_share @ busy_slots, idle_share @ delivered, idle_share @ (relay + busy_held)


def _busy_period(
    net: Network, rises: Array, admitted: Array, relay: Array, load: Array
) -> tuple[Array, Array, Array]:
    """From each phase at level 1: G, the mean length, and the mean packet-slots held."""
    size = states(net)
    # With f_pd = 0 only λp = 0 is stable, and the lone packet needs some way out.
    f_pd = jnp.maximum(net.f_pd, 2 * _LIGHTEST)
    stored = slot.charge(net)
    changes = band.dense(rises, slot.chain(net).offsets[: len(rises)])
    battery_only = band.dense(stored[None], slot.strides(net)[1:])
    kept = battery_only * jnp.maximum(1 - f_pd - admitted, 0)[:, None]
    served = battery_only * f_pd + changes * (relay > relay[:, None])

    # The parts that change the phase, and the diagonals.
    down, same, up = (1 - load) * served, load * served + (1 - load) * kept, load * kept
    down0 = (1 - load) * f_pd * (1 - stored)
    up0 = load * (1 - f_pd - admitted) * (1 - stored)

    # G[s, s] is the smaller root of a quadratic. It is found as 1 - G[s, s], which stays accurate
    # as λp nears f_pd and the two roots meet.
    leaves = stored + (1 - stored) * admitted
    pull = leaves + (1 - stored) * (f_pd - load + load * admitted)
    moved_on = 2 * leaves / (pull + jnp.sqrt(pull**2 + 4 * up0 * leaves))
    pivot = pull + up0 * moved_on
    ends0 = down0 / (pivot + up0)

    def spread(strict: Array) -> Array:
        """The strict upper triangle of G = down + same·G + up·G², solved for its own entries."""
        ends = strict + jnp.diag(ends0)
        climbs = up @ ends
        others = down + same * ends0 + climbs * ends0
        others += (same + climbs + up0[:, None] * strict) @ strict
        return others / (pivot[:, None] + up0[:, None] * moved_on)

    passes = int(net.M + net.N)
    strict = _relax(spread, jnp.zeros((size, size)), passes)
    ends = strict + jnp.diag(ends0)

    # A total with r a slot solves x = r + same·x + up·(x + G·x).
    onward = same + up + up @ ends + up0[:, None] * strict

    def total(reward: Array) -> Array:
        return _relax(lambda x: (reward + onward @ x) / pivot, reward / pivot, passes)

    length = total(jnp.ones(size))
    # A climb adds one packet that waits for the whole of the busy period above it.
    return ends, length, total(1 + relay + up @ length + up0 * length)


def _relax(update: Callable[[Array], Array], start: Array, passes: int) -> Array:
    """Solves a triangular system exactly: pass k settles all that is k moves from the diagonal."""
    return lax.fori_loop(0, passes, jax.checkpoint(lambda _, x: update(x)), start)
