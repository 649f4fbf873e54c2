"""One policy that carries just the load, from two that tie: one with too little, one with too much.

ρ is the probability that a slot is busy, and a policy's traffic is ρ·μp(ρ). Two policies *tie* if
both make the most of μs plus a price on traffic. Any policy that makes only tied choices, and
carries the load at that ρ, has the μs that the tie promises. But it settles at the smallest ρ at
which it carries the load, and that may be a lower one. So there are several candidates.

They are only proposals. Each is evaluated like any other policy, and no bound rests on them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ccrn_jax.analysis import batches
from ccrn_jax.analysis.box_bounds import as_policy, mean_by_entry
from ccrn_jax.analysis.decoupled import rates
from ccrn_jax.analysis.slot_process import Box, Solution, at_chosen_end
from ccrn_jax.model.tabulated import Tabulated, table_of

Entries: TypeAlias = Float[np.ndarray, "*batch a_or_b states"]

_NEVER_VISITED = 1e-100  # a state that is less likely counts as that
_TIED = 1e-9  # both ends of a choice are as good if their gains are this near


class Tie(NamedTuple):
    """The end of the search for a price at one ρ.

    Attributes:
        mu_s: what a mixture of the two policies gives.
        needed: the traffic, beyond ρ times the table's `least_service`, that makes the load.
        short, ample: the policies that carry too little and too much.
        optimal: the solution at the price at which they tie.
    """

    mu_s: float
    rho: float
    needed: float
    short: Solution
    ample: Solution
    optimal: Solution


def candidates(system: Tabulated, box: Box, tie: Tie) -> Iterator[Entries]:
    """Policies that may keep the tie's promise, the cheapest to find first."""
    yield _mixed_occupations(box, tie)

    # From the ample policy, move its tied choices together: those of b, of a, or of both.
    is_tied = abs(tie.optimal.advantage_of_high) <= _TIED
    start = at_chosen_end(np.where(is_tied, tie.ample.choices, tie.optimal.choices), box)
    low, high = box
    only_a = np.array([[True], [False]])
    towards = [
        np.where(~only_a, high, start),
        np.where(only_a, low, start),
        at_chosen_end(tie.short.choices, box),
        np.where(~only_a, low, start),
        np.where(only_a, high, start),
    ]
    for end in towards:
        between = _that_carries_the_load(system, tie, start, np.where(is_tied, end, start))
        if between is not None:
            yield between


def _mixed_occupations(box: Box, tie: Tie) -> Entries:
    """The policy that is in each state, and makes each choice, as often as a mixture of the two."""
    short, ample = tie.short, tie.ample
    share_of_ample = (tie.needed - short.extra_traffic) / (
        ample.extra_traffic - short.extra_traffic
    )
    from_short = (1 - share_of_ample) * short.visits.sum(0)
    from_ample = share_of_ample * ample.visits.sum(0)
    visits = from_short + from_ample
    with_yes = from_short * at_chosen_end(short.choices, box)
    with_yes += from_ample * at_chosen_end(ample.choices, box)
    where_neither_goes = at_chosen_end(tie.optimal.choices, box)
    return np.divide(with_yes, visits, out=where_neither_goes, where=visits > _NEVER_VISITED)


def _that_carries_the_load(
    system: Tabulated, tie: Tie, start: Entries, end: Entries
) -> Entries | None:
    """The policy between these two that carries the load at the tie's ρ, if there is one."""
    from scipy.optimize import brentq  # slow to import

    load = tie.needed + tie.rho * float(table_of(system).least_service)

    def surplus(share: float) -> float:
        return traffic(system, start + share * (end - start), tie.rho) - load

    if not surplus(1) < 0 < surplus(0):
        return None
    return start + brentq(surplus, 0, 1, xtol=1e-15, disp=False) * (end - start)


def traffic(system: Tabulated, entries: Entries, rho: float) -> float:
    """ρ·μp(ρ) of one policy."""
    policy = as_policy(system, mean_by_entry(system, entries))
    service = batches.run(rates.service_rates, system, policy, np.array(rho), rates.footprint)
    return rho * float(service.mu_p)
