"""The choice of a and b at a fixed ρ, as a Markov decision process with an average reward.

ρ is the probability that a slot is busy. Each state has two choices, a in a busy slot and b in an
idle one, and each may lie anywhere between the two ends of a *box*. A busy slot earns a price for
the table's `extra_service`, and either kind a price for the packets that it delivers.

Give each state any value w. A state's *gain* in a slot is the slot's reward plus the expected rise
in w. The rises cancel in the long run, so no policy of the box has a mean reward above the largest

    ρ·(best gain in a busy slot) + (1 - ρ)·(best gain in an idle slot)

of any *live* state, which is one that some policy of the box can reach. The kernel finds the values
that make this tight. It holds for any values, so no bound rests on their having converged.

An axis named `slot` has the busy slot and a first, and then the idle slot and b. One named `end`
has the low end of the box, and then the high end.
"""

from __future__ import annotations

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from ccrn_jax.analysis.box_bounds import Boxes
from ccrn_jax.model.chains import slot_chain
from ccrn_jax.model.state_order import in_each_state, table_by_state
from ccrn_jax.model.tabulated import Tabulated, table_of
from ccrn_kernels.chains import decisions
from ccrn_kernels.execution.caching import cached_for_floats
from ccrn_kernels.formulas.equation import capped_weights
from ccrn_kernels.processes import DecisionProcess, Questions, Solved

Box: TypeAlias = Float[np.ndarray, "end slot states"]
Choices: TypeAlias = Bool[np.ndarray, "slot #states"]  # true for the high end of the box
Gains: TypeAlias = Float[np.ndarray, "slot live"]

GREEDY_CHOICES: Choices = np.array([[True], [False]])  # admit, and relay first


class Prices(NamedTuple):
    """What a packet earns."""

    extra_traffic: float  # a primary packet that is served beyond the table's `least_service`
    mu_s: float  # a packet of the secondary user's own


class Solution:
    """Where policy iteration ended.

    Attributes:
        bound: no policy of the box has a higher mean reward.
        choices: the policy.
        live: whether some policy of the box can reach each state from state 0.
        extra_traffic: the policy's ρ·(μp - `least_service`).
        mu_s: its μs.
    """

    def __init__(self, solved: Solved, box: Box, weights: Float[np.ndarray, "slot"]) -> None:
        self._solved = solved
        self._box = box
        self._weights = weights
        self.bound = float(solved.bound[0])
        self.choices: Choices = solved.chosen[0].T
        self.live: Bool[np.ndarray, "states"] = solved.live[0]
        self.extra_traffic, self.mu_s = solved.means[0].tolist()

    @property
    def gains(self) -> Gains:
        """The best gain of each live state over the policy's values, rounded up."""
        return self._gains_at_ends().max(0)[:, self.live]

    @property
    def visits(self) -> Float[np.ndarray, "slot states"]:
        """The share of the slots that are of each kind and in each state."""
        return self._weights[:, None] * self._solved.visits[0]

    @property
    def advantage_of_high(self) -> Float[np.ndarray, "slot states"]:
        """How much more the high end of each choice gains than the low one."""
        at_low_end, at_high_end = self._gains_at_ends()
        return at_high_end - at_low_end

    @property
    def influence(self) -> Float[np.ndarray, "slot states"]:
        """How far the mean reward moves, to first order, if one choice goes to its other end."""
        return self.visits * abs(self.advantage_of_high)

    def _gains_at_ends(self) -> Float[np.ndarray, "end slot states"]:
        if_yes, if_no = self._solved.gains[0].T
        return self._box * if_yes + (1 - self._box) * if_no


class SlotProcess:
    """The process over the policies of one box, for any ρ and any prices.

    A solve takes only one round after `deadline`. Its gains then still give a true bound.
    """

    def __init__(self, system: Tabulated, box: Box, deadline: float = math.inf) -> None:
        self.box = box
        self._deadline = deadline
        self._process = _process(system)
        self._most_idle = float(table_of(system).most_idle)
        self._ends = np.array(box.mT[None], float, order="C")

    def weights(self, rho: float) -> Float[np.ndarray, "slot"]:
        """The weights of the busy and the idle moves: ρ, and 1 - ρ unless the table caps that."""
        return np.array(capped_weights(np.array(rho), self._most_idle))

    def solve(self, rho: float, prices: Prices, start: Choices) -> Solution:
        """The policy with the highest mean reward, by policy iteration from the choices `start`."""
        weights = self.weights(rho)
        chosen = np.empty((1, self.box.shape[-1], 2), bool)
        chosen[0] = start.T
        solved = decisions.solve(
            self._process._replace(weights=weights),
            Questions(self._ends, np.array([prices], float), chosen),
            tolerance=-math.inf,  # a slot with little weight needs its best choice too
            deadline=self._deadline,
        )
        return Solution(solved, self.box, weights)


def most_extra_service(
    system: Tabulated, boxes: Boxes, deadline: float
) -> Float[np.ndarray, "boxes"]:
    """For each box, a μp - `least_service` that no policy exceeds if every slot is busy."""
    ends = in_each_state(system, boxes).mT
    prices = np.tile(Prices(extra_traffic=1.0, mu_s=0.0), (len(boxes), 1))
    always_busy = _process(system)._replace(weights=np.array([1.0, 0.0]))
    questions = Questions(ends, prices, chosen=np.ones(ends[:, 0].shape, bool))
    return decisions.solve(always_busy, questions, tolerance=1e-15, deadline=deadline).bound


def at_chosen_end(choices: Choices, box: Box) -> Float[np.ndarray, "slot states"]:
    """The entries of the high end where the choice is true, and of the low end elsewhere."""
    return np.where(choices, box[1], box[0])


@cached_for_floats
def _process(system: Tabulated) -> DecisionProcess:
    """The process with one part. Its kinds of reward are those of `Prices`."""
    chain = slot_chain(system)
    table = np.asarray(chain.table)  # (states, the moves and then a reward for each slot, answer)
    states = len(table)
    sources, columns, answers = np.nonzero(table[:, :-2])
    slots = columns >= chain.first_mode_moves
    rows = 4 * sources + 2 * slots + answers
    targets = sources + np.array(chain.offsets)[columns]
    moves = decisions.compressed(rows, targets, table[sources, columns, answers], 4 * states)

    rewards = np.zeros((2, states, 2, 2))
    for slot in (0, 1):
        rewards[slot, :, slot] = table[:, slot - 2]
    if_busy = table_of(system).delivered_if_busy
    if if_busy is not None:
        rewards[1, :, 0] = table_by_state(system, if_busy).T
    instant = np.zeros(states, bool)
    return DecisionProcess(*moves, rewards, np.full(2, 0.5), instant, np.array([0, states]))
