"""The long-run behaviour of a chain from state 0: a quick way and an exact way to values, and
the same to derivatives. Each quick one says when it can be trusted.

Arrays have the states first and the chains last.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ccrn_kernels.xla.chains import ALL, Chain
from ccrn_kernels.xla.elimination import ascend, each, factorise
from ccrn_kernels.xla.extended import Extended
from ccrn_kernels.xla.forms import Factors, Form

RESTART = 1e-200
_NEGLIGIBLE = 1e-30
_LIGHTEST_FOREST = 1e-150  # above RESTART × states² / _NEGLIGIBLE


def restarted_distribution(chain: Chain, form: Form) -> tuple[Array, Array]:
    """π when every state restarts from state 0 at a tiny rate, and whether that is the limit."""
    factors = form(chain, lambda _: [RESTART])
    return factors.left(RESTART * _start(chain), carried=True), _harmless(chain, factors)


def restarted_averages(chain: Chain, form: Form) -> tuple[list[Array], Array, Array]:
    """The mean rewards under that π, log Z, and whether they are the limits."""
    factors = form(chain, lambda states: [RESTART, *chain.rewards(states)])
    # The leak grew from RESTART just as a reward of 1 a step would have, so it is the clock.
    leak, *totals = factors.last
    means = [total * (RESTART / leak) for total in totals]
    return means, factors.log_z() + jnp.log(leak * (1 / RESTART)), _harmless(chain, factors)


def exact_distribution(chain: Chain) -> Array:
    """With a restart that is truly infinitesimal."""
    factors = factorise(chain.extended_moves, chain.pattern, _restart(chain))
    return ascend(Extended.flags(_start(chain), True), factors.columns, factors.pivots).value()


def exact_averages(chain: Chain) -> tuple[Array, Array]:
    restart, rewards = _restart(chain), Extended.of(chain.columns(chain.rewards(ALL)))
    carried = each(lambda *x: jnp.concatenate(x, 1), restart, rewards)
    factors = factorise(chain.extended_moves, chain.pattern, carried)
    means = factors.carried[0, 1:] * (restart[0] / factors.pivots[:1])
    return means.value(), factors.pivots.log(RESTART).sum(0) - np.log(RESTART)


def _harmless(chain: Chain, factors: Factors) -> Array:
    """Either every state reaches state 0 long before it restarts, or no forest is light enough."""
    return ~(factors.restarts > _NEGLIGIBLE) | (chain.lightest_forest() > _LIGHTEST_FOREST)


def anchored(chain: Chain, form: Form) -> tuple[Array, Array]:
    """π, from the visits between two stays in its mode, and the longest mean time to reach that.

    JAX differentiates this by further solves, each of which loses that time's worth of digits.
    """
    fixed = lax.stop_gradient(chain)
    most_likely = restarted_distribution(fixed, form)[0].argmax(0)
    numbers = jnp.arange(chain.shape[0])[:, None]
    anchor = (numbers == most_likely).astype(float)
    factors = form(fixed, lambda states: [(numbers[states] == most_likely) + RESTART])
    visits = lax.custom_linear_solve(
        lambda y: anchor * y - chain.net_inflow(y),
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
    factors = factorise(chain.extended_moves, chain.pattern, carried, drain=True)
    width = max(chain.pattern.reach)
    columns, rows = each(
        lambda x: jnp.pad(x, ((0, 0), (0, width - x.shape[1]), (0, 0))),
        (factors.columns, factors.rows),
    )
    both = each(
        lambda *pair: jnp.stack(pair, -1),
        (Extended.flags(_start(chain)), columns, factors.pivots),
        (factors.carried[:, 1], rows, factors.pivots),
    )
    visits, time = (solved := ascend(*both))[..., 0], solved[..., 1]
    return factors.left(Extended.flags(anchor | factors.closed) * visits / time).value()


def mode(pi: Array) -> Array:
    return jnp.arange(len(pi))[:, None] == pi.argmax(0)


def _start(chain: Chain) -> Array:
    return jnp.broadcast_to(jnp.arange(chain.shape[0])[:, None] == 0, chain.shape)


def _restart(chain: Chain) -> Extended:
    return Extended.flags(chain.columns([True]), infinitesimal=True)
