"""The choice of a and b at a fixed ρ, as a Markov decision process with an average reward.

ρ is the probability that a slot is busy. Each state has two choices, a in a busy slot and b in an
idle one, and each may lie anywhere between the two ends of a *box*. All that follows from a choice
is linear in it, so one of the ends is always best. A busy slot earns a price for the table's
`extra_service`, and an idle one a price for its `delivered`.

Give each state any value w. A state's *gain* in a slot is the slot's reward plus the expected rise
in w. The rises cancel in the long run, so no policy of the box has a mean reward above the largest

    ρ·(best gain in a busy slot) + (1 - ρ)·(best gain in an idle slot)

of any *live* state, which is one that some policy of the box can reach. Policy iteration finds the
values that make this tight. It holds for any values, so no bound rests on their having converged.

An axis named `slot` has the busy slot and a first, and then the idle slot and b. One named `end`
has the low end of the box, and then the high end.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias, cast

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse import linalg

from ccrn_jax.model.chains import slot_chain, slot_weights
from ccrn_jax.model.system import System
from ccrn_kernels.chains.graph import reachable
from ccrn_kernels.formulas import band

Box: TypeAlias = Float[np.ndarray, "end slot states"]
Choices: TypeAlias = Bool[np.ndarray, "slot #states"]  # true for the high end of the box
Gains: TypeAlias = Float[np.ndarray, "slot live"]

GREEDY_CHOICES: Choices = np.array([[True], [False]])  # admit, and relay first

_MOST_ROUNDS = 30
_DISCOUNT = 1e-12  # keeps a policy with several closed classes solvable
_ROUNDING = 4e-15  # allowed for in a gain, as a share of the size of its terms


class Prices(NamedTuple):
    """What a packet earns."""

    extra_traffic: float  # a primary packet that is served beyond the table's `least_service`
    mu_s: float  # a packet of the secondary user's own


class Solution(NamedTuple):
    """Where policy iteration ends.

    Attributes:
        choices: the policy.
        gains: the best gain of each live state over that policy's values, rounded up.
        influence: how far the mean reward moves, to first order, if one choice goes to its other
            end.
        extra_traffic: the policy's ρ·(μp - `least_service`).
        mu_s: its μs.
    """

    choices: Choices
    gains: Gains
    influence: Float[np.ndarray, "slot states"]
    extra_traffic: float
    mu_s: float


class DecisionProcess:
    """The process over the policies of one box, for any ρ and any prices.

    Attributes:
        live: whether some policy of the box can reach each state from state 0.
    """

    def __init__(self, system: System, box: Box) -> None:
        self._system = system
        chain = slot_chain(system)
        states = box.shape[-1]

        # The chain lists the moves of a busy slot, those of an idle slot, and a reward for each.
        self._slot_of_move = np.where(np.arange(len(chain.offsets)) < chain.first_mode_moves, 0, 1)
        self._moves_of_slot = np.eye(2)[:, self._slot_of_move]  # (slot, moves): 1 if it has it
        chance_of_yes = box[:, [*self._slot_of_move, 0, 1]]
        if_yes, if_no = np.asarray(chain.table).T
        rows = chance_of_yes * if_yes + (1 - chance_of_yes) * if_no
        self._moves = rows[:, :-2]  # (end, moves, states)
        self._packets = rows[:, -2:]  # (end, slot, states): the rewards before their prices

        # The state to which each move leads. One that would leave the range has probability 0.
        self._targets = band.targets(chain.offsets, states).clip(0, states - 1)
        at_either_end = sparse.csr_array(
            _compressed(self._moves.sum(0), self._targets), (states,) * 2
        )
        self.live: Bool[np.ndarray, "states"] = reachable(at_either_end)

    def solve(self, rho: float, prices: Prices, start: Choices) -> Solution:
        """The policy with the highest mean reward, by policy iteration from the choices `start`."""
        weights = weights_at(self._system, rho)[:, None]  # (slot, 1)
        rewards = self._packets * np.array(prices)[:, None]  # (end, slot, states)
        largest_price = max(abs(price) for price in prices)

        improved = np.broadcast_to(start, rewards.shape[1:])
        for _ in range(_MOST_ROUNDS):
            choices = improved
            factors = self._factorise(weights, choices)
            earned = (weights * at_chosen_end(choices, rewards)).sum(0)
            values = self._values(factors, earned, largest_price)
            gains, rounding = self._gains(values, rewards, largest_price)

            # A choice changes only for more than rounding, or ties could flip for ever.
            advantage_of_high = np.where(self.live, gains[1] - gains[0], 0.0)
            is_clear = abs(advantage_of_high) > 4 * rounding
            improved = np.where(is_clear, advantage_of_high > 0, choices)
            if (improved == choices).all():
                break

        visits = weights * self._distribution(factors)  # (slot, states)
        extra_traffic, mu_s = (visits * at_chosen_end(choices, self._packets)).sum(1)
        return Solution(
            choices=choices,
            gains=(gains.max(0) + rounding)[:, self.live],
            influence=abs(visits * advantage_of_high),
            extra_traffic=extra_traffic,
            mu_s=mu_s,
        )

    def _factorise(self, weights: Float[np.ndarray, "slot 1"], choices: Choices) -> linalg.SuperLU:
        """The LU factors of Aᵀ, where A·x = (each state's reward) gives a policy's values.

        With g the mean reward and P the policy's moves, the row of a live state s says that

            g + Σ P[s, t]·(w[s] - w[t]) + _DISCOUNT·w[s] = the reward of s.

        w[0] is fixed at 0, and g takes its place in x. The row of any other state is w[s] = 0.
        """
        moves = at_chosen_end(choices[self._slot_of_move], self._moves)
        moves = np.where(self.live, moves * weights[self._slot_of_move], 0.0)
        states = np.arange(len(self.live))

        off_diagonal = np.where(self._targets > 0, -moves, 0.0)
        diagonal = moves.sum(0) + np.where(self.live, _DISCOUNT, 1.0)
        diagonal[0] = 0.0
        times_mean_reward = np.where(self.live, 1.0, 0.0)

        entries = np.vstack([off_diagonal, diagonal, times_mean_reward])
        columns = np.vstack([self._targets, states, np.zeros_like(states)])
        # The rows of A, read as compressed columns, are Aᵀ.
        return linalg.splu(sparse.csc_array(_compressed(entries, columns), (len(states),) * 2))

    def _values(
        self, factors: linalg.SuperLU, earned: Float[np.ndarray, "states"], largest_price: float
    ) -> Float[np.ndarray, "states"]:
        """w, for the factorised policy, which earns this much in a slot in each state."""
        values = factors.solve(np.where(self.live, earned, 0.0), trans="T")
        values[0] = 0  # in place of the mean reward

        # One more solve undoes the discount. If the correction is large, the discount is all that
        # ties the closed classes together, and it stays.
        correction = factors.solve(_DISCOUNT * values, trans="T")[1:]
        if abs(correction).max(initial=0) < 1e-6 * largest_price:
            values[1:] += correction
        return values

    def _gains(
        self,
        values: Float[np.ndarray, "states"],
        rewards: Float[np.ndarray, "end slot states"],
        largest_price: float,
    ) -> tuple[Float[np.ndarray, "end slot states"], Float[np.ndarray, "slot states"]]:
        """The gains over these values at both ends of the box, and a bound on their rounding."""
        after_move = values[self._targets]
        expected_rise = self._moves_of_slot @ (self._moves * (after_move - values))
        size_of_terms = self._moves_of_slot @ (self._moves * (abs(after_move) + abs(values)))
        rounding = _ROUNDING * (largest_price + size_of_terms.max(0))
        return rewards + expected_rise, rounding

    def _distribution(self, factors: linalg.SuperLU) -> Float[np.ndarray, "states"]:
        """The factorised policy's π. Aᵀ·π = (1, 0, …, 0) says that π sums to 1 and is balanced."""
        right_side = np.zeros(len(self.live))
        right_side[0] = 1.0
        return factors.solve(right_side)


def weights_at(system: System, rho: float) -> Float[np.ndarray, "slot"]:
    """The weights of the busy and the idle moves: ρ, and 1 - ρ unless the table caps that."""
    return np.array(slot_weights(system, cast(Array, rho)))


def at_chosen_end(
    choices: Bool[np.ndarray, "rows states"], at_each_end: Float[np.ndarray, "end rows states"]
) -> Float[np.ndarray, "rows states"]:
    """The entries of the high end where the choice is true, and of the low end elsewhere."""
    return np.where(choices, at_each_end[1], at_each_end[0])


def _compressed(
    entries: Float[np.ndarray, "per_row rows"], columns: Int[np.ndarray, "per_row rows"]
) -> tuple[Float[np.ndarray, "all"], Int[np.ndarray, "all"], Int[np.ndarray, "rows+1"]]:
    """SciPy's (data, indices, indptr) of a matrix with equally many entries in each row."""
    per_row = len(entries)
    row_starts = np.arange(0, entries.size + 1, per_row, dtype=np.int32)
    return entries.T.ravel(), columns.T.ravel().astype(np.int32), row_starts
