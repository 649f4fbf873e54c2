"""`decisions.solve` without the C++ kernel: the same policy iteration, on SciPy's sparse LU.

`processes.py` defines the terms. Each round finds the values of one policy, notes the bound that
they give, and changes every choice whose other end gains more.
"""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import sparse
from scipy.sparse import csgraph, linalg

from ccrn_kernels.processes import LEAK, DecisionProcess, Limits, Questions, Solved

_ByAnswer = Float[np.ndarray, "states choices answer"]
_Chosen = Bool[np.ndarray, "states choices"]
_ByState = Float[np.ndarray, "states"]

_ROUNDOFF = 2.0**-53
_OTHER_ROUNDINGS = 32  # in a gain, beside those of its sum: in a chance, and as answers are mixed
_SOLVES = 4  # the first loses as many digits as the leak is small, and the others mend that


class _Policy(NamedTuple):
    """One policy, ready to be solved for."""

    shares: _ByAnswer  # of a state's steps that give each answer
    factors: linalg.SuperLU  # of leak + I - P


class _Values(NamedTuple):
    """A policy's mean reward g and its values w. With several closed classes, g is the best's."""

    mean: float
    by_state: _ByState
    best_state: int  # which ends in that class


def solve(process: DecisionProcess, questions: Questions, limits: Limits) -> Solved:
    """Policy iteration for one box after another."""
    deadline = time.monotonic() + limits.seconds
    of_each_box = [
        _Iteration(process, ends, prices).run(chosen, limits, deadline)
        for ends, prices, chosen in zip(*questions, strict=True)
    ]
    return Solved(*map(np.array, zip(*of_each_box, strict=True)))


class _Iteration:
    """The work on one box."""

    def __init__(
        self,
        process: DecisionProcess,
        ends: Float[np.ndarray, "end states choices"],
        prices: Float[np.ndarray, "kinds"],
    ) -> None:
        self._process = process
        self._ends = ends
        self._rewards = np.tensordot(prices, process.rewards, 1)
        self._reward_sizes = np.tensordot(abs(prices), abs(process.rewards), 1)
        self._moves_of_row = np.diff(process.row_starts)
        self._row = np.repeat(np.arange(self._rewards.size), self._moves_of_row)  # of each move
        self._source = self._row // self._rewards[0].size
        self._start = int(process.part_starts[-2])
        self._live = self._find_live()

    def run(self, chosen: _Chosen, limits: Limits, deadline: float) -> Solved:
        """The results from this first policy on."""
        low, high = self._ends
        bound = np.inf
        rounds = 0
        while True:
            policy = self._factorise(np.where(chosen, self._ends[1], self._ends[0]))
            values = _Values(0.0, np.zeros(len(self._live)), self._start)
            discount = LEAK if rounds >= limits.plain_rounds else 0.0
            for _ in range(_SOLVES):
                values = self._corrected(policy, values, discount)
            gains, rounding = self._gains(values.by_state)
            latest = self._bound(gains)
            bound = min(latest, bound)
            rounds += 1

            # A tie stays as it is, and so does a difference that rounding could explain.
            advantage_of_yes = gains[..., 0] - gains[..., 1]
            noise = 2 * rounding.sum(-1) + 8 * _ROUNDOFF * abs(values.by_state)[:, None]
            is_clear = (low < high) & (abs(advantage_of_yes) > noise)
            improved = np.where(is_clear, advantage_of_yes > 0, chosen)
            is_settled = latest <= values.mean + limits.tolerance or (improved == chosen).all()
            finished = is_settled or bound <= limits.enough
            if finished:
                break
            chosen = improved
            if rounds == limits.most_rounds or time.monotonic() >= deadline:
                break

        if finished and discount:
            # The discount adds about leak·w to the bound. One more solve may take that out.
            undiscounted, _ = self._gains(self._corrected(policy, values, discount=0).by_state)
            if self._bound(undiscounted) <= latest:
                gains = undiscounted
                bound = min(self._bound(gains), bound)

        visits = self._visits(policy.factors, values.best_state)
        return Solved(
            bound=np.array(bound),
            chosen=chosen,
            means=(self._process.rewards * policy.shares).sum((2, 3)) @ visits,
            visits=visits,
            gains=gains,
            live=self._live,
            finished=np.array(finished),
            rounds=np.array(rounds),
        )

    def _find_live(self) -> Bool[np.ndarray, "states"]:
        moves = self._matrix(_by_answer(self._ends).sum(0).ravel()[self._row])
        live = np.zeros(moves.shape[0], bool)
        live[csgraph.breadth_first_order(moves, self._start, return_predecessors=False)] = True
        return live

    def _matrix(self, shares: Float[np.ndarray, "moves"]) -> sparse.csr_array:
        """The moves between different states, each with this share of its chance."""
        process = self._process
        chances = shares * process.chances
        kept = (chances > 0) & (process.targets != self._source)
        places = self._source[kept], process.targets[kept]
        return sparse.csr_array((chances[kept], places), (len(process.instant),) * 2)

    def _factorise(self, yes: Float[np.ndarray, "states choices"]) -> _Policy:
        """The policy that says yes with these probabilities."""
        shares = self._process.weights[:, None] * _by_answer(yes)
        moves = self._matrix(shares.ravel()[self._row] * self._live[self._source])
        leaving = moves.sum(axis=1)
        leak = np.where(self._process.instant & (leaving > 0), 0.0, LEAK)
        matrix = sparse.csc_array(sparse.diags_array(leak + leaving) - moves)
        # Its diagonal dominates, so no rows need be exchanged.
        return _Policy(shares, linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0))

    def _corrected(self, policy: _Policy, values: _Values, discount: float) -> _Values:
        """Values nearer to those at which each state's gain is g + discount·w, and the top w is 0.

        It solves for what is left of the gains. The solution is that residual's mean divided by the
        leak, plus the change in w. The discount is 0, for a tight bound, or else the leak.
        """
        w = values.by_state
        gains = self._rewards + self._row_sums(self._rises(w))
        expected = np.where(self._process.instant, 0.0, values.mean + discount * w)
        change = policy.factors.solve(((policy.shares * gains).sum((1, 2)) - expected) * self._live)
        best = int(np.where(self._live, change + w * (discount > 0), -np.inf).argmax())
        mean = values.mean + LEAK * change[best] + discount * w[best]
        return _Values(mean, w + (change - change[best] - w[best]), best)

    def _rises(self, values: _ByState) -> Float[np.ndarray, "moves"]:
        """Each move's chance, times the rise in the values along it."""
        return self._process.chances * (values[self._process.targets] - values[self._source])

    def _row_sums(self, terms: Float[np.ndarray, "moves"]) -> _ByAnswer:
        return np.bincount(self._row, terms, self._rewards.size).reshape(self._rewards.shape)

    def _gains(self, values: _ByState) -> tuple[_ByAnswer, _ByAnswer]:
        """The gain of each answer, rounded up, and what that allows for rounding."""
        rises = self._rises(values)
        terms = self._moves_of_row.reshape(self._rewards.shape) + len(self._process.rewards)
        sizes = self._reward_sizes + self._row_sums(abs(rises))
        rounding = (terms + _OTHER_ROUNDINGS) * _ROUNDOFF * sizes
        gains = self._rewards + self._row_sums(rises) + rounding
        return np.where(self._live[:, None, None], gains, 0.0), rounding

    def _bound(self, gains: _ByAnswer) -> float:
        """There is at most one instant step for each that takes time, so their gains add up."""
        instant = self._process.instant
        best = (_by_answer(self._ends) * gains).sum(-1).max(0) @ self._process.weights
        bound = best[self._live & ~instant].max() + best[self._live & instant].max(initial=0)
        return np.nan_to_num(bound, nan=np.inf)

    def _visits(self, factors: linalg.SuperLU, first_state: int) -> _ByState:
        """Each pass starts where the one before leaked, and so has forgotten the first state."""
        in_time = ~self._process.instant
        start = np.eye(1, len(in_time), first_state)[0]
        for _ in range(_SOLVES):
            visits = np.maximum(factors.solve(start, trans="T"), 0)
            visits /= visits @ in_time
            start = visits * in_time
        return visits


def _by_answer(yes: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape answer"]:
    """The probabilities of yes and of no."""
    return np.stack([yes, 1 - yes], axis=-1)
