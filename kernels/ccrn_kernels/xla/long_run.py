"""The long-run distribution π of chains that start in state 0, and their mean rewards.

There are four ways to them. Each quick one works in floats, and says whether it can be trusted for
each chain. Each exact one works in extended numbers, and is right for any chain.

                        quick                     exact
    values              restarted_distribution    exact_distribution
                        restarted_averages        exact_averages
    to differentiate    anchored                  exact_anchored

All factorise A = diag(leak + the sum of each state's moves) - moves, where a state's *leak* is the
rate at which it leaves the chain altogether. The *carried* columns go through the elimination as
right-hand sides do, with the leak first. `factors.left(b)` is b·A⁻¹ and `factors.right(b)` A⁻¹·b.

For values, every state *restarts* from state 0 at a tiny rate ε. That is a leak of ε, and π solves
π·A = ε·e₀, where e₀ is 1 at state 0 alone. As ε vanishes this is right for any chain, periodic or
reducible. Z is the product of the pivots, over ε.

For derivatives and for queues, the leak is instead at an *anchor*: a state that is often visited.

docs/kernel.md has the proofs, under "The restart" and "Derivatives".
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from ccrn_kernels.xla import elimination
from ccrn_kernels.xla.chains import ALL_STATES, AtStates, Chain, States
from ccrn_kernels.xla.extended import Extended
from ccrn_kernels.xla.forms import Factors, Form
from ccrn_kernels.xla.shapes import ChainMask, PerChain, PerState, StateMask

RESTART = 1e-200  # ε
_NEGLIGIBLE_ERROR = 1e-30
_LIGHTEST_FOREST = 1e-150  # above RESTART × states² / _NEGLIGIBLE_ERROR


class Averages(NamedTuple):
    mean_rewards: list[PerChain]  # one for each kind of reward that the chain has
    log_z: PerChain


def restarted_distribution(chain: Chain, factorise: Form) -> tuple[PerState, ChainMask]:
    """Returns π with the restart, and whether the restart's effect on it is negligible."""
    factors = factorise(chain, lambda _: [RESTART])
    pi = factors.left(RESTART * _is_state_zero(chain), carried=True)
    return pi, _restart_is_harmless(chain, factors)


def restarted_averages(chain: Chain, factorise: Form) -> tuple[Averages, ChainMask]:
    """Returns the averages with the restart, and whether its effect on them is negligible.

    The rewards are carried through the elimination, so π is never formed.
    """
    factors = factorise(chain, lambda states: [RESTART, *chain.rewards(states)])
    # `last` has state 0's carried columns, once every other state is eliminated. The leak has grown
    # from RESTART just as a reward of 1 a step would have. So leak / RESTART counts the steps in
    # which the rewards were collected.
    leak, *total_rewards = factors.last
    mean_rewards = [total * (RESTART / leak) for total in total_rewards]
    log_z = factors.log_z() + jnp.log(leak * (1 / RESTART))
    return Averages(mean_rewards, log_z), _restart_is_harmless(chain, factors)


def _restart_is_harmless(chain: Chain, factors: Factors) -> ChainMask:
    """Returns whether either of two proofs bounds the restart's effect by `_NEGLIGIBLE_ERROR`.

    One is that every state reaches state 0 long before it restarts. The other is that every
    spanning forest far outweighs a restart. A chain of NaN passes, since no way would mend it.
    """
    reaches_state_zero = ~(factors.restarts > _NEGLIGIBLE_ERROR)
    has_heavy_forests = chain.lightest_forest() > _LIGHTEST_FOREST
    return reaches_state_zero | has_heavy_forests


def exact_distribution(chain: Chain) -> PerState:
    """Returns π, with a restart that is infinitesimal: far below any product of the rates."""
    moves = chain.extended_moves
    factors = elimination.factorise(moves, chain.pattern, _infinitesimal_leak(chain))
    inflow = Extended.infinitesimal_where(_is_state_zero(chain))
    return factors.left(inflow, carried=True).to_float()


def exact_averages(chain: Chain) -> Averages:
    """Returns what `restarted_averages` does, with a restart that is infinitesimal."""
    leak = _infinitesimal_leak(chain)
    rewards = Extended.of(chain.stack_columns(chain.rewards(ALL_STATES)))
    carried = Extended(jnp.concatenate([leak.parts, rewards.parts], 1))
    factors = elimination.factorise(chain.extended_moves, chain.pattern, carried)

    total_rewards = factors.carried[0, 1:]
    mean_rewards = (total_rewards * (leak[0] / factors.pivots[:1])).to_float()
    # The infinitesimal is read as ε here, so that this Z agrees with that of the quick way.
    log_z = factors.pivots.log(infinitesimal=RESTART).sum(0) - np.log(RESTART)
    return Averages(list(mean_rewards), log_z)


def anchored(chain: Chain, factorise: Form) -> tuple[PerState, PerChain]:
    """Returns π in a form that JAX can differentiate, and the longest mean time to the anchor.

    The anchor is the most likely state, and leaks at rate 1. Then π is in proportion to the visits
    y of a walk from the anchor until it leaks, where y·A is 1 at the anchor and else 0. JAX
    differentiates that equation by further solves with the same factors. Each of those multiplies
    rounding errors by about the time returned.
    """
    states, _ = chain.shape
    constant_chain = lax.stop_gradient(chain)
    rough_pi, _ = restarted_distribution(constant_chain, factorise)
    most_likely = rough_pi.argmax(0)
    state_numbers = jnp.arange(states)[:, None]
    anchor = (state_numbers == most_likely).astype(float)

    def leak(some_states: States) -> list[AtStates]:
        # The restart keeps the pivots positive where a state cannot reach the anchor.
        is_anchor = state_numbers[some_states] == most_likely
        return [is_anchor.astype(float) + RESTART]

    def times_matrix(y: PerState) -> PerState:
        """Returns y·A without the restart. JAX differentiates this, and not the factors."""
        return anchor * y - chain.net_inflow(y)

    factors = factorise(constant_chain, leak)
    visits = lax.custom_linear_solve(
        times_matrix,
        anchor,
        solve=lambda _, values: factors.left(values),
        transpose_solve=lambda _, values: factors.right(values),
    )
    pi = visits / visits.sum(0)
    time_to_leak = factors.right(jnp.ones_like(anchor))
    return pi, time_to_leak.max(0)


def exact_anchored(chain: Chain, anchor: StateMask) -> PerState:
    """Returns π in a form that JAX differentiates step by step, with no subtraction in any step.

    `anchor` is true at no more than one state of each chain, which must be in a closed class.

    One state of each closed class leaks at rate 1: the `anchor`, if the class has it, or else its
    lowest state. The mass from state 0 that leaks there is the weight of the class. Let the chain
    come back to that state after each leak. Then π is the weight, times the visits to each state
    from one leak to the next, over the time from one leak to the next.
    """
    one_per_step = jnp.ones_like(anchor)
    carried = Extended.one_where(jnp.stack([anchor, one_per_step], 1))
    # `drain` gives the leak to the lowest state of each other class, and marks it in `closed`.
    factors = elimination.factorise(chain.extended_moves, chain.pattern, carried, drain=True)
    assert factors.closed is not None

    visits_from_zero, time_to_leak = _visits_and_times(chain, factors)
    # At a leak of 1, the visits to a state are also the mass that leaks there.
    class_weights = Extended.one_where(anchor | factors.closed) * visits_from_zero
    return factors.left(class_weights / time_to_leak).to_float()


def _visits_and_times(
    chain: Chain, factors: elimination.Factors[Extended]
) -> tuple[Float[Extended, "states chains"], Float[Extended, "states chains"]]:
    """Returns the visits to each state from state 0, and the time from each state, until a leak.

    They solve y·A = e₀ and A·x = 1, where the second carried column began as that 1. The two
    substitutions are stacked on a last axis, so that they compile to one loop.
    """
    width = max(chain.pattern.reach)

    def widened(links: Extended) -> Extended:
        missing = width - links.parts.shape[1]
        return Extended(jnp.pad(links.parts, ((0, 0), (0, missing), (0, 0))))

    def stacked(for_visits: Extended, for_times: Extended) -> Extended:
        return Extended(jnp.stack([for_visits.parts, for_times.parts], -1))

    both = elimination.substitute_up(
        values=stacked(Extended.one_where(_is_state_zero(chain)), factors.carried[:, 1]),
        links=stacked(widened(factors.columns), widened(factors.rows)),
        pivots=stacked(factors.pivots, factors.pivots),
    )
    return both[..., 0], both[..., 1]


def is_most_likely(pi: PerState) -> StateMask:
    """Returns a mask that is true at the one most likely state of each chain."""
    return jnp.arange(len(pi))[:, None] == pi.argmax(0)


def _is_state_zero(chain: Chain) -> StateMask:
    states, _ = chain.shape
    return jnp.broadcast_to(jnp.arange(states)[:, None] == 0, chain.shape)


def _infinitesimal_leak(chain: Chain) -> Float[Extended, "states 1 chains"]:
    """Returns the one carried column of a restart that is infinitesimal in every state."""
    return Extended.infinitesimal_where(chain.stack_columns([True]))
