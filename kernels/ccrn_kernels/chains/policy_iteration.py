"""`informed.solve` without the C++ kernel: policy iteration, level by level on dense matrices.

It bounds a queue's mean reward over a *box*, which gives the probability of each choice a low (0)
and a high (1) *end*. Either end may be picked at each *level*, or length of the queue, from 0 to
`top`. `chosen` is true for the high end. It has a row for each level, and then a row that marks the
phases in which the top level stands for those above it, and so cannot be left downwards.

Only idle slots earn a reward. Each also has a *charge*, and whatever is chosen the charges average
drift - load over all slots. The *price* κ is the reward for each unit of charge, and the *values* w
are what each state is worth when charges are paid at that price. A slot's *gain* is its reward less
κ·charge, plus the mean rise in w. So κ·(drift - load) plus the greatest gain is a bound, for any κ
and w. informed.py has more.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from ccrn_kernels.chains.graph import reachable
from ccrn_kernels.chains.queue_chain import QueueChain
from ccrn_kernels.operations import InformedBound

Box = Float[np.ndarray, "2 2 phases"]  # (low or high end, busy or idle slot, phase)
Chosen = Bool[np.ndarray, "top+2 phases"]
Matrix = Float[np.ndarray, "phases phases"]
# For each end: in an idle slot, at each level from 1 to the top, and above the top.
Gains = Float[np.ndarray, "2 top+2 phases"]

# The last two rows of `Chosen`, and of each end's `Gains`.
_TOP = -2
_ABOVE_TOP = -1

# These decide how near the bound comes to the best that is possible, and never whether it is one.
_MOST_ROUNDS = 60
_SETTLED_GAIN = 1e-11
_DISCOUNT = 1e-13  # keeps choices that leave several closed classes solvable

_RELATIVE_ROUNDING = 4e-15  # allowed for in a gain, as a share of the values that it is made of


class _Slots(NamedTuple):
    """What a slot does at each end of a box.

    Attributes:
        served: the moves of the phase in a busy slot that serves its packet.
        kept: those in a busy slot that keeps it.
        idle: those in an idle slot.
        reward: of an idle slot.
        charge: of an idle slot, in units of the price: the drift, plus the mean rise in cost.
    """

    served: Float[np.ndarray, "2 phases phases"]
    kept: Float[np.ndarray, "2 phases phases"]
    idle: Float[np.ndarray, "2 phases phases"]
    reward: Float[np.ndarray, "2 phases"]
    charge: Float[np.ndarray, "2 phases"]


class PolicyIteration:
    """Finds the bound of one box after another, for one queue at one load.

    `load` is the chance of an arrival in a slot. `drift` is a busy slot's chance to serve less its
    mean rise in `chain.costs`, which must be the same in every phase and for every choice.
    """

    def __init__(self, chain: QueueChain, load: float, drift: float) -> None:
        self._chain = chain
        self._load = load
        self._drift = drift
        self._moves = _dense_moves(chain)

    def solve(self, box: Box, chosen: Chosen, enough: float) -> InformedBound:
        """The least bound that any round gives, from the choices `chosen` on.

        It stops once that is no more than `enough`, or no choice gains anything that matters. The
        other fields are from the last round, which need not be the one with the least bound.
        """
        slots = self._slots(box)
        any_move = np.sum([slots.served, slots.kept, slots.idle], (0, 1))
        live = reachable(any_move)  # from phase 0
        # The chance that a busy slot leaves each phase, at each end. It can only go to a later one.
        chance_to_rise = np.triu(slots.served + slots.kept, 1).sum(2)
        net_drift = self._drift - self._load

        bound = np.inf
        for _ in range(_MOST_ROUNDS):
            chosen = _without_traps(chosen, chance_to_rise)
            values = _Values(slots, live, chosen, self._load)
            gains = values.gains()
            most_gain = max(gains[..., live].max(), 0)
            bound = min(bound, values.price * net_drift + most_gain + values.rounding)
            if bound <= enough or most_gain <= max(_SETTLED_GAIN, 4 * values.rounding):
                break
            chosen = _improved(chosen, gains * live, values.rounding)

        shares = net_drift * values.visits()  # of all slots, at each level from 1 and in each phase
        # `losses` is what fixing a phase's busy choice at each end would cost, to first order.
        busy_gains = gains[:, 1:_ABOVE_TOP]
        other_end_gains_more = busy_gains[::-1] - busy_gains
        losses = np.maximum(shares * other_end_gains_more, 0).sum(1)
        # `truncation_error` estimates how far the bound would fall with a higher top level.
        mismatch_at_top = np.abs(gains[:, _ABOVE_TOP].max(0) - gains[:, _TOP].max(0))
        return InformedBound(
            bound=np.asarray(bound),
            chosen=chosen,
            losses=np.where(live, losses, -1.0),
            truncation_error=shares[-1] @ mismatch_at_top,
        )

    def _slots(self, box: Box) -> _Slots:
        """What a slot does at each end of this box."""
        busy_choice, idle_choice = box.swapaxes(0, 1)
        served_moves, kept_moves, idle_moves = self._moves
        idle = _expected(idle_choice[..., None], idle_moves)
        idle_rewards = np.asarray(self._chain.table[:, -1].T)
        costs = np.asarray(self._chain.costs)
        return _Slots(
            served=_expected(busy_choice[..., None], served_moves),
            kept=_expected(busy_choice[..., None], kept_moves),
            idle=idle,
            reward=_expected(idle_choice, idle_rewards),
            charge=self._drift + idle @ costs - costs,
        )


class _Values:
    """The values w and the price κ under some choices.

    Busy slots have no reward and no charge, so the value of a busy state is that of the phase in
    which the queue next falls a level. Only level 0 needs a linear solve.

    Attributes:
        price: κ.
        rounding: how much of a gain may be rounding error.
    """

    def __init__(
        self, slots: _Slots, live: Bool[np.ndarray, "phases"], chosen: Chosen, load: float
    ) -> None:
        self._slots = slots
        self._load = load
        identity = np.eye(len(live))
        phases = np.arange(len(live))
        idle_ends, *busy_ends = chosen[:_ABOVE_TOP].astype(int)
        idle = slots.idle[idle_ends, phases]
        kept = [slots.kept[ends, phases] for ends in busy_ends]
        served = [slots.served[ends, phases] for ends in busy_ends]
        # The moves after which an arrival raises the queue, from each level below the top.
        self._rises = [idle, *kept[:-1]]
        self._stays, falls = _descents(served, kept, chosen[_ABOVE_TOP], load)

        # At level 0, w = reward - κ·charge + (the moves to the next idle slot)·w. The value of
        # phase 0 is fixed at 0, and κ takes its place among the unknowns.
        system = (1 + _DISCOUNT) * identity - idle @ ((1 - load) * identity + load * falls[0])
        system[:, 0] = slots.charge[idle_ends, phases]
        system = np.where(live[:, None], system, identity)
        self._factors = linalg.lu_factor(system, check_finite=False)
        rewards = np.where(live, slots.reward[idle_ends, phases], 0.0)
        unknowns = linalg.lu_solve(self._factors, rewards, check_finite=False)
        self.rounding = _RELATIVE_ROUNDING * (1 + 2 * np.abs(unknowns).max())
        self.price = unknowns[0]

        values = [np.concatenate([[0.0], unknowns[1:]])]
        for fall in falls:
            values.append(fall @ values[-1])
        self._values = np.array(values)  # at the levels 0 to top + 1

    def gains(self) -> Gains:
        """What one slot at each end of the box gains over the values."""
        slots = self._slots
        values = self._values
        # The value of each level just before it is known whether a packet arrives.
        before_arrival = (1 - self._load) * values[:-1] + self._load * values[1:]
        idle = slots.reward - self.price * slots.charge + slots.idle @ before_arrival[0]
        busy = before_arrival[:-1] @ slots.served.mT + before_arrival[1:] @ slots.kept.mT
        above_top = (slots.served + slots.kept) @ values[-1]
        return np.concatenate([idle[:, None], busy, above_top[:, None]], 1) - values

    def visits(self) -> Float[np.ndarray, "top phases"]:
        """The slots spent at each level from 1 up and in each phase, for each unit of charge."""
        # Column 0 of the system holds the charges, so this gives the idle slots for a charge of 1.
        first_unit_vector = np.eye(1, self._values.shape[1])[0]
        visits = [linalg.lu_solve(self._factors, first_unit_vector, trans=1, check_finite=False)]
        for rise, stay in zip(self._rises, self._stays, strict=True):
            visits.append(self._load * visits[-1] @ rise @ stay)
        return np.abs(visits[1:])


def _dense_moves(chain: QueueChain) -> Float[np.ndarray, "3 2 phases phases"]:
    """The table as matrices: (served or kept or idle, taken or declined, from, to)."""
    phases = len(chain.table)
    moves = np.zeros((3, 2, phases, phases))
    kind = -1
    for move, offset in enumerate(chain.pattern.offsets):
        if offset == 0:  # each kind begins with that
            kind += 1
        moves[kind] += chain.table[:, move].T[..., None] * np.eye(phases, k=offset)
    return moves


def _expected(choice: np.ndarray, outcomes: Float[np.ndarray, "2 ..."]) -> np.ndarray:
    """The mean of the outcomes (taken, declined) of a choice that is taken with this chance."""
    taken, declined = outcomes
    return choice * taken + (1 - choice) * declined


def _descents(
    served: list[Matrix], kept: list[Matrix], above_top: Bool[np.ndarray, "phases"], load: float
) -> tuple[list[Matrix], list[Matrix]]:
    """How the queue comes down from each level, given the moves at the levels 1 to the top.

    Returns:
        stays: for each of those levels, the mean slots spent there in each phase before the queue
            falls below it, from each phase.
        falls: for each of them, the chance of each phase just after that fall. A last entry, for
            the level above the top, is the identity, since that level has the top's values.
    """
    identity = np.eye(len(above_top))
    stays: list[Matrix] = []
    falls = [identity]
    for level in reversed(range(len(served))):
        down = (1 - load) * served[level]
        if level == len(served) - 1:
            down = np.where(above_top[:, None], 0.0, down)
        # The identity, less every way to be at this level again without having been below it.
        leaving = (
            identity
            - (served[level] - down)
            - (1 - load) * kept[level]
            - load * kept[level] @ falls[0]
        )
        # The phase only rises, so that is upper triangular. LAPACK reads its transpose in place.
        transposed_inverse, _ = linalg.lapack.dtrtri(leaving.T, lower=1)
        stays.insert(0, transposed_inverse.T)
        falls.insert(0, stays[0] @ down)
    return stays, falls


def _without_traps(chosen: Chosen, chance_to_rise: Float[np.ndarray, "2 phases"]) -> Chosen:
    """The same choices, but with no mark in the last row for a phase that is hardly ever left.

    A marked phase cannot fall from the top level, so it would hold the queue there for ever.
    """
    at_top = np.where(chosen[_TOP], chance_to_rise[1], chance_to_rise[0])
    above_top = chosen[_ABOVE_TOP] & (at_top >= _DISCOUNT)
    return np.vstack([chosen[:_ABOVE_TOP], above_top])


def _improved(chosen: Chosen, gains: Gains, rounding: float) -> Chosen:
    """The choices that gain most. One changes only for a difference above `rounding`."""

    def second_is_better(present: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Whether `second` is the greater gain, or `present` where they tie."""
        return np.where(np.abs(second - first) > rounding, second > first, present)

    best_at_top = gains[:, _TOP].max(0)
    best_above_top = gains[:, _ABOVE_TOP].max(0)
    above_top = second_is_better(chosen[_ABOVE_TOP], best_at_top, best_above_top)

    # Where the top level stands for those above it, its end is chosen by their gains.
    level_gains = gains[:, :_ABOVE_TOP].copy()
    level_gains[:, -1] = np.where(above_top, gains[:, _ABOVE_TOP], gains[:, _TOP])
    low, high = level_gains
    return np.vstack([second_is_better(chosen[:_ABOVE_TOP], low, high), above_top])
