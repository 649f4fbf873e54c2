"""The long-run behaviour of a chain from state 0: a quick way and an exact way to values, and
the same to derivatives. Each quick one says when it can be trusted.

Arrays have the states first and the chains last.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ccrn_kernels.band import Offsets, targets
from ccrn_kernels.xla.elimination import Factors, ascend, each, factorise
from ccrn_kernels.xla.extended import Extended, binary_exponent, power_of_two

RESTART = 1e-200
_NEGLIGIBLE = 1e-30
_LIGHTEST_FOREST = 1e-150  # above RESTART × states² / _NEGLIGIBLE


class Chain(NamedTuple):
    """Its moves are rates × factor, (S, K, chains). Those of a state add up to at most 1."""

    rates: Array
    factor: Array
    offsets: Offsets

    @classmethod
    def scaled(cls, rates: Array, offsets: Offsets) -> "Chain":
        """For rates in any unit of time."""
        fastest = binary_exponent(rates.max((0, 1)))
        return cls(rates, power_of_two(-fastest - 1 - len(offsets).bit_length()), offsets)

    @property
    def moves(self) -> Array:
        return self.rates * self.factor

    @property
    def extended_moves(self) -> Extended:
        product = Extended.of(self.rates) * Extended.of(self.factor)
        return each(lambda x, y: jnp.where(self.rates > 0, x, y), product, Extended.of(self.moves))


def restarted_distribution(chain: Chain) -> tuple[Array, Array]:
    """π when every state restarts from state 0 at a tiny rate, and whether that is the limit."""
    factors = factorise(chain.moves, chain.offsets, jnp.full_like(chain.rates[:, :1], RESTART))
    pi = ascend(RESTART * _start(chain), factors.columns, factors.pivots)
    return pi, _harmless(chain, factors)


def restarted_averages(chain: Chain, rewards: Array) -> tuple[Array, Array, Array]:
    """The means of rewards (S, R, chains) under that π, log Z, and whether they are the limits."""
    carried = jnp.concatenate([jnp.full_like(rewards[:, :1], RESTART), rewards], 1)
    factors = factorise(chain.moves, chain.offsets, carried)
    # The leak grew from RESTART just as a reward of 1 a step would have, so it is the clock.
    means = factors.carried[0, 1:] * (RESTART / factors.pivots[0])
    log_z = jnp.log(factors.pivots * jnp.where(_start(chain), 1 / RESTART, 1.0)).sum(0)
    return means, log_z, _harmless(chain, factors)


def exact_distribution(chain: Chain) -> Array:
    """With a restart that is truly infinitesimal."""
    factors = factorise(chain.extended_moves, chain.offsets, _restart(chain.rates[:, :1]))
    return ascend(Extended.flags(_start(chain), True), factors.columns, factors.pivots).value()


def exact_averages(chain: Chain, rewards: Array) -> tuple[Array, Array]:
    restart = _restart(rewards[:, :1])
    carried = each(lambda *x: jnp.concatenate(x, 1), restart, Extended.of(rewards))
    factors = factorise(chain.extended_moves, chain.offsets, carried)
    means = factors.carried[0, 1:] * (restart[0] / factors.pivots[:1])
    return means.value(), factors.pivots.log(RESTART).sum(0) - np.log(RESTART)


def _harmless(chain: Chain, factors: Factors) -> Array:
    """Either every state reaches state 0 long before it restarts, or no forest is light enough."""
    restarts = (factors.carried[1:, 0] / factors.pivots[1:]).sum(0)
    present = (chain.rates > 0) & (chain.factor > 0)
    lightest = jnp.where(present, chain.moves, 1.0).min(1).prod(0)
    return ~(restarts > _NEGLIGIBLE) | (lightest > _LIGHTEST_FOREST)


def anchored(chain: Chain) -> tuple[Array, Array]:
    """π, from the visits between two stays in its mode, and the longest mean time to reach that.

    JAX differentiates this by further solves, each of which loses that time's worth of digits.
    """
    fixed = Chain(*lax.stop_gradient(chain[:2]), chain.offsets)
    anchor = mode(restarted_distribution(fixed)[0]).astype(float)
    factors = factorise(fixed.moves, chain.offsets, (anchor + RESTART)[:, None])
    visits = lax.custom_linear_solve(
        lambda y: anchor * y - _net_inflow(y, chain),
        anchor,
        solve=lambda _, values: factors.left(values),
        transpose_solve=lambda _, values: factors.right(values),
    )
    return visits / visits.sum(0), factors.right(jnp.ones_like(anchor)).max(0)


def exact_anchored(chain: Chain, anchor: Array) -> Array:
    """π in a form that JAX differentiates with no loss of digits, however deep the wells.

    One state of each closed class leaks at rate 1: any `anchor`, or else the class's lowest. The
    mass that a class loses that way is its weight, and is spread over the time from leak to leak.
    """
    carried = Extended.flags(jnp.stack([anchor, jnp.ones_like(anchor)], 1))
    factors = factorise(chain.extended_moves, chain.offsets, carried, drain=True)
    both = each(
        lambda *pair: jnp.stack(pair, -1),
        (Extended.flags(_start(chain)), factors.columns, factors.pivots),
        (factors.carried[:, 1], factors.rows, factors.pivots),
    )
    visits, time = (solved := ascend(*both))[..., 0], solved[..., 1]
    return factors.left(Extended.flags(anchor | factors.closed) * visits / time).value()


def mode(pi: Array) -> Array:
    return jnp.arange(len(pi))[:, None] == pi.argmax(0)


def _start(chain: Chain) -> Array:
    return jnp.broadcast_to(jnp.arange(len(chain.rates))[:, None] == 0, chain.rates[:, 0].shape)


def _restart(like: Array) -> Extended:
    return Extended.flags(jnp.ones(like.shape, bool), infinitesimal=True)


def _net_inflow(mass: Array, chain: Chain) -> Array:
    """The row vector `mass` times the chain's generator."""
    flows = mass[:, None] * chain.moves
    ends = np.clip(targets(chain.offsets, len(mass)).T, 0, len(mass) - 1)
    return (-flows.sum(1)).at[ends].add(flows)
