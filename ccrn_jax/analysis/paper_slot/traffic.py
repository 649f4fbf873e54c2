"""Box bounds for the paper's slot, from the least and the most traffic that a box can carry.

A box holds the policies whose entries lie between a low end and a high one. A policy carries the
primary traffic h(ρ) = ρ·μp(ρ) when a share ρ of the slots are busy, and settles at the smallest
root of h(ρ) = λp. There μs = G(ρ) - λp, with the same concave G for all policies: see `energy.py`.

So a policy beats a given μs only if its smallest root lies in the *window* of ρ where G is high
enough. No policy of a box does so if

- none carries the load anywhere in the window, or
- all carry it already where the window starts, and so have settled before.

The most and the least traffic at one ρ are each a small decision process, from
`slot_process.py`. A box that is not ruled out gets the bound that holds for all policies.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from ccrn_jax.analysis.box_bounds import Boxes, Estimates
from ccrn_jax.analysis.decoupled.operating_point import root_range
from ccrn_jax.analysis.paper_slot import energy
from ccrn_jax.analysis.slot_process import (
    GREEDY_CHOICES,
    Box,
    Choices,
    Prices,
    SlotProcess,
    Solution,
    at_chosen_end,
)
from ccrn_jax.model.chains import slot_weights
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import overheard
from ccrn_jax.model.state_order import to_lattice
from ccrn_jax.model.tabulated import table_of

_MOST_HALVINGS = 3  # of a window, to show that no policy carries the load in it
_FOR_MOST_TRAFFIC = Prices(extra_traffic=1, mu_s=0)
_FOR_LEAST_TRAFFIC = Prices(extra_traffic=-1, mu_s=0)


class _Start(NamedTuple):
    """The choices that carried the most and the least traffic in a similar box."""

    most: Choices
    least: Choices


_FIRST_START = _Start(most=GREEDY_CHOICES, least=~GREEDY_CHOICES)


class _Estimate(NamedTuple):
    """One box's share of `Estimates`."""

    bound: float
    guess: Float[np.ndarray, "a_or_b states"]
    branching_score: Float[np.ndarray, "a_or_b states"]
    start: _Start | None


class TrafficBounds:
    """The `BoxBounds` of a network at one load, where no policy's μs exceeds `ceiling`."""

    batch = 2  # the halves of one box, as boxes are solved one at a time

    def __init__(self, net: Network, load: float, ceiling: float, deadline: float) -> None:
        self._net = net
        self._load = load
        self._ceiling = ceiling
        self._deadline = deadline

    def estimate(self, boxes: Boxes, starts: Sequence[object], enough: float) -> Estimates:
        """Each box's bound: `enough` if the box is ruled out, and otherwise the ceiling."""
        if self._ceiling <= enough or time.monotonic() >= self._deadline:
            return Estimates.uninformed(boxes, self._ceiling, starts)

        estimates = [
            self._estimate_one(box, cast(_Start | None, start), enough)
            for box, start in zip(boxes, starts, strict=True)
        ]
        return Estimates(
            bound=np.array([each.bound for each in estimates]),
            guess=np.array([each.guess for each in estimates]),
            branching_score=np.array([each.branching_score for each in estimates]),
            starts=[each.start for each in estimates],
        )

    def _estimate_one(self, box: Box, start: _Start | None, enough: float) -> _Estimate:
        """Tries each way to rule the box out. If none does, the guess carries the most traffic."""
        unused = box[0]
        ruled_out = _Estimate(bound=enough, guess=unused, branching_score=unused, start=start)
        if _has_a_floor(self._net, box):
            return ruled_out

        process = SlotProcess(self._net, box, self._deadline)
        left, right = _window(self._net, self._load, enough)
        start = start or _FIRST_START

        most = process.solve(right, _FOR_MOST_TRAFFIC, start.most)
        if self._none_carries_the_load(process, most, left, right, _MOST_HALVINGS):
            return ruled_out

        least = process.solve(left, _FOR_LEAST_TRAFFIC, start.least)
        # The reward is f_pd·ρ - h here, so this bounds λp - h where the window starts.
        shortfall = self._load - self._net.f_pd * left + self._reward_bound(least, left)
        if shortfall <= 0:
            return ruled_out

        # The box would be ruled out if either the surplus or the shortfall were gone. An entry
        # scores the larger share of them that fixing it could remove.
        surplus = abs(self._traffic_bound(most, right) - self._load) + 1e-15
        share = np.maximum(most.influence / surplus, least.influence / shortfall)
        return _Estimate(
            bound=self._ceiling,
            guess=at_chosen_end(most.choices, box),
            branching_score=np.where(most.live, share + 1e-300, -1.0),  # positive if live
            start=_Start(most.choices, least.choices),
        )

    def _reward_bound(self, solution: Solution, rho: float) -> float:
        """A mean reward that no policy of the box exceeds at ρ, from a solution at any ρ."""
        return float((np.array(slot_weights(self._net, np.array(rho))) @ solution.gains).max())

    def _traffic_bound(self, most: Solution, rho: float) -> float:
        """An h(ρ) that no policy of the box exceeds, from a solution for the most traffic."""
        return self._net.f_pd * rho + self._reward_bound(most, rho)

    def _none_carries_the_load(
        self, process: SlotProcess, most: Solution, left: float, right: float, halvings: int
    ) -> bool:
        """Whether h(ρ) < λp is proved for every policy of the box, from ρ = `left` to `right`.

        `most` is a solution for the most traffic at `right`. If its bound is too loose further
        left, the interval is halved, up to `halvings` times.
        """

        def proved_at(rho: float) -> bool:
            return self._traffic_bound(most, rho) < self._load

        if not proved_at(right):
            return False
        # The bound is convex in ρ on each side of the kink in the idle weight, which is
        # min(1 - ρ, most_idle). So it is highest at an end or at the kink.
        kink = 1 - float(table_of(self._net).most_idle)
        if proved_at(left) and proved_at(np.clip(kink, left, right)):
            return True
        if halvings == 0:
            return False

        middle = (left + right) / 2
        if not self._none_carries_the_load(process, most, middle, right, halvings - 1):
            return False
        most_at_middle = process.solve(middle, _FOR_MOST_TRAFFIC, most.choices)
        return self._none_carries_the_load(process, most_at_middle, left, middle, halvings - 1)


def _has_a_floor(net: Network, box: Box) -> bool:
    """Whether every policy of the box has b = 1 throughout some relay length above 0.

    The relay can never fall from such a floor. Suppose that the battery can move both ways while
    the relay stays still, so that the states of each length communicate. The relay then ends up at
    or above the last floor that it reaches. The moves there are those at or above length 0, as
    `premise.obeys_energy_identity` checks. So the policy has the rates of its copy shifted down to
    0, which has no floor and lies in another box.
    """
    rises_alone = net.delta > 0 and overheard(net) < 1
    falls_alone = net.delta < 1 and net.f_sd < 1
    if not (rises_alone and falls_alone):
        return False
    least_b = box[0, 1]  # a box has 0 for the empty relay, where b is no choice
    never_relays = to_lattice(net, least_b == 1)  # (battery, relay)
    return bool(never_relays.all(axis=0).any())


@functools.lru_cache
def _window(net: Network, load: float, enough: float) -> tuple[float, float]:
    """The least and the most ρ at which a policy can settle with μs ≥ `enough`."""
    (start,), (end,) = energy.window(net, np.array([enough + load]))
    _, last_root = root_range(net, np.array(load))
    return start, min(end, float(last_root))
