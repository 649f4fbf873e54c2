"""The highest limit of stability that any policy of a user's system has in the coupled model.

A policy's limit is the least service rate of the closed classes of busy moves that it can reach:
see `backlog_classes.py`. For policies that see the whole state, the highest is found thus:

1. An *end component* is a set of states that some policy can keep busy slots within. The best rate
   in each is that of an average-reward decision process.
2. A busy state's *prospect* is the best such rate that it can reach. A policy that steers each
   state towards its prospect has a limit of at least the smallest prospect of any state.
3. A policy with a higher limit must avoid the states with that smallest prospect. So they are
   struck out, with each answer that can lead to them, and each state that then has no answer left.

This is repeated until the first state is struck out. The largest of those smallest prospects is the
answer. If a policy sees less, it is only an upper bound, and `highest_load.py` searches below it.
"""

from __future__ import annotations

import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from ccrn_jax.analysis import backlog_classes, highest_load
from ccrn_jax.analysis.box_bounds import mean_by_entry
from ccrn_jax.analysis.highest_load import HighestLoad
from ccrn_jax.model.played.end_components import end_components
from ccrn_jax.model.played.explored import Explored
from ccrn_jax.model.played.listing import KEPT, Moves
from ccrn_jax.model.policy import Policy
from ccrn_kernels.chains import decisions
from ccrn_kernels.execution import chunks
from ccrn_kernels.processes import DecisionProcess, Questions

_Allowed = Bool[np.ndarray, "slot answer states"]  # the busy slot first, and the yes first

_BUSY = 0
_IDLE = 1
_ROUNDING = 1e-12  # prospects that are this near count as one
_VALUES_AT_ONCE = 1 << 22


@functools.lru_cache(maxsize=4)
def highest(system: Explored) -> HighestLoad:
    """A bound on the limit of every policy, and the policy found that comes nearest to it."""
    bound, yes = _seeing_all(system)
    footprint = backlog_classes.footprint(system)
    size = max(_VALUES_AT_ONCE // footprint, 1)

    def limits(policies: Policy) -> Float[np.ndarray, "policies"]:
        parts = (slice(first, first + size) for first in range(0, len(policies.a), size))
        each = (backlog_classes.classes(system, chunks.take(policies, part)) for part in parts)
        return np.concatenate([classes.limit for classes in each])

    work = 20 * footprint * round(system._listing.size**0.5)
    return highest_load.search(system, mean_by_entry(system, yes)[None], bound, limits, work)


def _seeing_all(system: Explored) -> tuple[float, Float[np.ndarray, "slot states"]]:
    """A limit that no policy exceeds, and the chance of a yes in each state that comes to it."""
    moves = system._listing.moves
    allowed = np.ones((2, 2, system._listing.size), bool)
    bound = -1.0
    while allowed[_IDLE, :, 0].any():
        busy_moves = moves.busy.where(allowed[_BUSY, moves.busy.answers, moves.busy.sources])
        rates, steering = _best_rates(system, busy_moves, allowed[_BUSY])
        prospects = _highest_within_reach(busy_moves, rates)
        least = prospects[allowed[_BUSY].any(axis=0)].min()
        if least > bound:
            bound = least
            # Any mix of the allowed answers gets to a good enough component in the end.
            yes = allowed[:, 0] / np.maximum(allowed.sum(axis=1), 1)
            yes[_BUSY] = np.where(rates >= least, steering, yes[_BUSY])
        allowed[_BUSY, :, prospects <= least + _ROUNDING] = False
        _strike_out_dead_ends(moves, allowed)
    return float(bound) + _ROUNDING, yes


def _best_rates(
    system: Explored, moves: Moves, allowed: Bool[np.ndarray, "answer states"]
) -> tuple[Float[np.ndarray, "states"], Float[np.ndarray, "states"]]:
    """The best rate of each state's end component, or -1 for none, and its answer for that."""
    components = end_components(moves, allowed)
    staying = moves.where(components.stays[moves.answers, moves.sources])
    rates = np.full(system._listing.size, -1.0)
    steering = np.zeros(system._listing.size)
    for states in components.members():
        stays = components.stays[:, states]
        service = system._service[:, states]
        if len(states) == 1 or np.ptp(service[stays]) <= _ROUNDING:
            rates[states] = service[stays].max()
            steering[states] = np.where(stays, service, -1).argmax(axis=0) == 0
        else:
            rates[states], steering[states] = _best_of_component(staying, states, stays, service)
    return rates, steering


def _best_of_component(
    moves: Moves,
    states: Int[np.ndarray, "members"],
    stays: Bool[np.ndarray, "answer members"],
    service: Float[np.ndarray, "answer members"],
) -> tuple[float, Float[np.ndarray, "members"]]:
    """The highest rate within one end component, and each member's answer, as 1 for a yes."""
    own = moves.where(np.isin(moves.sources, states))
    rows = 2 * np.searchsorted(states, own.sources) + own.answers
    listed = decisions.compressed(
        rows, np.searchsorted(states, own.targets), own.chances, 2 * len(states)
    )
    process = DecisionProcess(
        *listed,
        rewards=service.T[None, :, None],
        weights=np.ones(1),
        instant=np.zeros(len(states), bool),  # every step takes a slot
        part_starts=np.array([0, len(states)]),  # and all states are solved together
    )
    may_say_yes, may_say_no = stays
    ends = np.array([~may_say_no, may_say_yes], float)  # the least and most chance of a yes
    first_guess = np.ones((1, len(states), 1), bool)  # the most everywhere
    question = Questions(ends[None, ..., None], np.ones((1, 1)), first_guess)
    solved = decisions.solve(process, question)
    return float(solved.bound[0]), np.where(solved.chosen[0, :, 0], ends[1], ends[0])


def _highest_within_reach(
    moves: Moves, values: Float[np.ndarray, "states"]
) -> Float[np.ndarray, "states"]:
    """For each state, the highest value of those that these moves can lead it to."""
    while True:
        further = values.copy()
        np.maximum.at(further, moves.sources, values[moves.targets])
        if np.array_equal(further, values):
            return values
        values = further


def _strike_out_dead_ends(moves: Moves, allowed: _Allowed) -> None:
    """Strikes out each answer that can lead to a slot with no answer, until there is none."""
    while True:
        is_dead = allowed.sum(axis=1) == 0  # (slot, states)
        may_empty = moves.kinds != KEPT
        leads_there = is_dead[_BUSY, moves.targets] | (may_empty & is_dead[_IDLE, moves.targets])
        fatal = moves.where(leads_there & allowed[moves.slots, moves.answers, moves.sources])
        if len(fatal.sources) == 0:
            return
        allowed[fatal.slots, fatal.answers, fatal.sources] = False
