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
_SOLVES = 3  # the first loses as many digits as the leak is small, and the others mend that
# A bound this near the mean reward stands once so many rounds have not lowered it.
_NEAR_IN_LEAKS = 1000
_PATIENCE = 3


class _Round(NamedTuple):
    """One policy, evaluated."""

    chosen: _Chosen
    shares: _ByAnswer  # of a state's steps that give each answer
    factors: linalg.SuperLU
    mean: float
    best_state: int  # which ends in its best closed class
    gains: _ByAnswer
    noise: Float[np.ndarray, "states choices"]  # what rounding may add to a difference of gains
    bound: float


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
        best = latest = self._round(chosen)
        rounds = rounds_at_best = 1
        while True:
            chosen = self._improved(latest)
            finished = bool((chosen == latest.chosen).all())
            if best.bound <= max(limits.enough, latest.mean + limits.tolerance):
                finished = True
            # Choices that differ only beyond the horizon of the leak can go round in circles.
            is_near = best.bound <= latest.mean + _NEAR_IN_LEAKS * LEAK * self._reward_sizes.max()
            if not finished and is_near and rounds >= rounds_at_best + _PATIENCE:
                latest = best
                finished = True
            if finished or rounds == limits.most_rounds or time.monotonic() >= deadline:
                break
            latest = self._round(chosen)
            rounds += 1
            if latest.bound < best.bound:
                best, rounds_at_best = latest, rounds

        visits = self._visits(latest.factors, latest.best_state)
        return Solved(
            bound=np.array(best.bound),
            chosen=latest.chosen if finished else chosen,
            means=(self._process.rewards * latest.shares).sum((2, 3)) @ visits,
            visits=visits,
            gains=latest.gains,
            live=self._live,
            finished=np.array(finished),
            rounds=np.array(rounds),
        )

    def _round(self, chosen: _Chosen) -> _Round:
        yes = np.where(chosen, self._ends[1], self._ends[0])
        shares = self._process.weights[:, None] * _by_answer(yes)
        factors = self._factorise(shares)
        mean, values, best_state = self._evaluate(factors, shares)
        gains, rounding = self._gains(values)
        noise = 2 * rounding.sum(-1) + 8 * _ROUNDOFF * abs(values)[:, None]
        return _Round(chosen, shares, factors, mean, best_state, gains, noise, self._bound(gains))

    def _improved(self, latest: _Round) -> _Chosen:
        """The better end of each choice. A tie stays, as does a difference within the noise."""
        low, high = self._ends
        advantage_of_yes = latest.gains[..., 0] - latest.gains[..., 1]
        is_clear = (low < high) & (abs(advantage_of_yes) > latest.noise)
        return np.where(is_clear, advantage_of_yes > 0, latest.chosen)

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

    def _factorise(self, shares: _ByAnswer) -> linalg.SuperLU:
        """The factors of leak + I - P, where a state's steps give these shares to its answers."""
        moves = self._matrix(shares.ravel()[self._row] * self._live[self._source])
        leaving = moves.sum(axis=1)
        leak = np.where(self._process.instant & (leaving > 0), 0.0, LEAK)
        matrix = sparse.csc_array(sparse.diags_array(leak + leaving) - moves)
        return linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0)  # as its rows dominate

    def _evaluate(self, factors: linalg.SuperLU, shares: _ByAnswer) -> tuple[float, _ByState, int]:
        """The policy's mean reward, its values, and a state that ends in its best closed class.

        Each pass solves for what is left of the gains. A solution is that residual's mean over the
        leak, plus the change in the values. Those of the worse closed classes sink, so that any way
        out of them is taken.
        """
        mean = 0.0
        values = np.zeros(len(self._live))
        for _ in range(_SOLVES):
            gains = self._rewards + self._row_sums(self._rises(values))
            residual = (shares * gains).sum((1, 2)) - mean * ~self._process.instant
            change = factors.solve(residual * self._live)
            best_state = int(np.where(self._live, change, -np.inf).argmax())
            mean += LEAK * change[best_state]
            values += change - change[best_state]
        return mean, values, best_state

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
