"""`informed.solve` without the C++ kernel, level by level on dense matrices."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ccrn_kernels.graph import reachable
from ccrn_kernels.informed import Informed
from ccrn_kernels.queue_chain import QueueChain

# These decide how near the bound comes to the best that is possible, and never whether it is one.
_MOST_ROUNDS, _SETTLED = 60, 1e-11
_DISCOUNT = 1e-13  # keeps choices that leave several closed classes solvable


class Ends(NamedTuple):
    """The slots at the (low, high) end of a box."""

    served: np.ndarray  # (2, S, S)
    kept: np.ndarray
    idle: np.ndarray
    reward: np.ndarray  # (2, S)
    charge: np.ndarray  # of an idle slot, in units of the price


class PolicyIteration:
    def __init__(self, chain: QueueChain, load: float, drift: float) -> None:
        self._chain, self._load, self._drift = chain, load, drift
        offsets, size = chain.pattern.offsets, len(chain.table)
        self._moves = np.zeros((3, 2, size, size))
        kinds = np.cumsum(np.equal(offsets, 0)) - 1
        for k, (kind, offset) in enumerate(zip(kinds, offsets, strict=True)):
            self._moves[kind] += chain.table[:, k].T[..., None] * np.eye(size, k=offset)

    def solve(self, box: np.ndarray, chosen: np.ndarray, enough: float) -> Informed:
        ends, bound = self._ends(box), np.inf
        live = reachable(np.sum(ends[:3], (0, 1)))
        leaves = np.triu(ends.served + ends.kept, 1).sum(2)
        for _ in range(_MOST_ROUNDS):
            top = np.where(chosen[-2], leaves[1], leaves[0])
            chosen = np.vstack([chosen[:-1], chosen[-1] & (top >= _DISCOUNT)])
            solved = _Solved(ends, live, chosen, self._load)
            gains = solved.gains()
            excess = max(gains[..., live].max(), 0)
            bound = min(bound, solved.price * (self._drift - self._load) + excess + solved.rounding)
            if bound <= enough or excess <= max(_SETTLED, 4 * solved.rounding):
                break
            chosen = _improved(chosen, gains * live, solved.rounding)

        visits, busy = (self._drift - self._load) * solved.visits(), gains[:, 1:-1]
        losses = np.maximum(visits * (busy - busy[::-1])[::-1], 0).sum(1)
        owed = visits[-1] @ np.abs(gains[:, -1].max(0) - gains[:, -2].max(0))
        return Informed(bound, chosen, np.where(live, losses, -1.0), owed)

    def _ends(self, box: np.ndarray) -> Ends:
        first, second = box.swapaxes(0, 1)
        served, kept, idle = (
            yes[..., None] * taken + (1 - yes[..., None]) * declined
            for yes, (taken, declined) in zip((first, first, second), self._moves, strict=True)
        )
        (taken, declined), costs = self._chain.table[:, -1].T, self._chain.costs
        reward = second * taken + (1 - second) * declined
        return Ends(served, kept, idle, reward, self._drift + idle @ costs - costs)


class _Solved:
    """The values under some choices."""

    def __init__(self, ends: Ends, live: np.ndarray, chosen: np.ndarray, load: float) -> None:
        self._ends, self._load = ends, load
        eye, phases = np.eye(len(live)), np.arange(len(live))
        own, *levels = ((row, phases) for row in chosen[:-1].astype(int))
        self._rises = [ends.idle[own], *(ends.kept[level] for level in levels)]

        # From the top down: the visits to a level before it is left downwards, and where that is.
        self._stays: list[np.ndarray] = []
        falls, leaving = [eye], ~chosen[-1, :, None]
        for level, kept in zip(levels[::-1], self._rises[:0:-1], strict=True):
            served = ends.served[level]
            down, leaving = (1 - load) * served * leaving, np.ones_like(leaving)
            rest = eye - (served - down) - (1 - load) * kept - load * kept @ falls[0]
            self._stays.insert(0, linalg.lapack.dtrtri(rest.T, lower=1)[0].T)
            falls.insert(0, self._stays[0] @ down)

        system = (1 + _DISCOUNT) * eye - self._rises[0] @ ((1 - load) * eye + load * falls[0])
        system[:, 0] = ends.charge[own]  # the value of phase 0 is 0, and the price takes its place
        self._factors = linalg.lu_factor(np.where(live[:, None], system, eye), check_finite=False)
        values = [linalg.lu_solve(self._factors, ends.reward[own] * live, check_finite=False)]
        self.rounding = 4e-15 * (1 + 2 * np.abs(values[0]).max())
        self.price, values[0][0] = values[0][0], 0
        for fall in falls:
            values.append(fall @ values[-1])
        self._values = np.array(values)

    def gains(self) -> np.ndarray:
        """Over the values, of each end: in an idle slot, at each level, and above the top one."""
        ends, load, values = self._ends, self._load, self._values
        after = (1 - load) * values[:-1] + load * values[1:]  # before the slot's arrival is known
        idle = ends.reward - self.price * ends.charge + ends.idle @ after[0]
        busy = after[:-1] @ ends.served.mT + after[1:] @ ends.kept.mT
        above = (ends.served + ends.kept) @ values[-1]
        return np.concatenate([idle[:, None], busy, above[:, None]], 1) - values

    def visits(self) -> np.ndarray:
        """In proportion to the slots at each level above 0."""
        unit = np.eye(1, len(self._values[0]))[0]
        visits = [linalg.lu_solve(self._factors, unit, 1, check_finite=False)]
        for rise, stay in zip(self._rises, self._stays, strict=False):
            visits.append(self._load * visits[-1] @ rise @ stay)
        return np.abs(visits[1:])


def _improved(chosen: np.ndarray, gains: np.ndarray, rounding: float) -> np.ndarray:
    def better(chosen: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.where(np.abs(high - low) > rounding, high > low, chosen)

    above = better(chosen[-1], *gains[:, -2:].max(0))
    gains[:, -2] = np.where(above, gains[:, -1], gains[:, -2])
    return np.vstack([better(chosen[:-1], *gains[:, :-1]), above])
