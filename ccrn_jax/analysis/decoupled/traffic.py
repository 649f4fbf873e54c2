"""The least and the most primary traffic, h(ρ), that the policies of a box can carry.

A policy beats a given μs only if its smallest root lies in the window where G is high enough. So a
box is ruled out if all its policies carry the load already where the window starts, or if none does
anywhere in it. Each of those is a small decision process. Any values w bound its mean reward, by
the most that a state gains over w, and the bounds here are worked out in that way.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ccrn_jax.analysis.decoupled import energy
from ccrn_jax.analysis.decoupled.operating_point import root_range
from ccrn_jax.analysis.relaxation import Estimates
from ccrn_jax.model import slot
from ccrn_jax.model.network import Network, overheard
from ccrn_kernels import band
from ccrn_kernels.graph import reachable

# These decide how many boxes are ruled out, and never whether one should be.
_MOST_ROUNDS, _MOST_HALVINGS = 20, 3
_DISCOUNT = 1e-12  # keeps a policy with several closed classes solvable


class Extreme(NamedTuple):
    """Of the packets that a box admits in a slot, times a sign."""

    chosen: np.ndarray  # (a or b, S): whether that takes the high end
    gains: (
        np.ndarray
    )  # the most that a busy or an idle slot can gain, with rounding, in live states
    influence: np.ndarray  # of each entry on it


class Traffic:
    """A `Relaxation`. Its starts are the choices that carry the most and the least."""

    batch = 2

    def __init__(self, net: Network, load: float, ceiling: float) -> None:
        self._net, self._load, self._ceiling = net, load, ceiling

    def estimate(self, boxes: np.ndarray, starts: Sequence, enough: float) -> Estimates:
        if self._ceiling <= enough:
            return Estimates(np.full(len(boxes), self._ceiling), boxes[:, 0], boxes[:, 0], starts)
        each = (self._one(*pair, enough) for pair in zip(boxes, starts, strict=True))
        *arrays, starts = zip(*each, strict=True)
        bound, guess, doubt = map(np.array, arrays)
        return Estimates(bound, guess, doubt, starts)

    def _one(self, box: np.ndarray, start: tuple | None, enough: float) -> tuple:
        if _has_a_floor(self._net, box):
            return enough, box[0], box[0], start
        process, (left, right) = _Process(self._net, box), _window(self._net, self._load, enough)
        greedy = np.broadcast_to([[True], [False]], box.shape[1:])
        most, least = start or (greedy, ~greedy)
        top = process.extreme(1, right, most)
        if self._short(process, top, left, right, _MOST_HALVINGS):
            return enough, box[0], box[0], start
        bottom = process.extreme(-1, left, least)
        below = self._load - self._net.f_pd * left + self._highest(bottom, left)
        if below <= 0:
            return enough, box[0], box[0], start
        # An entry counts for the share that it could take off the way to either end.
        above = abs(self._net.f_pd * right + self._highest(top, right) - self._load) + 1e-15
        shares = np.maximum(top.influence / above, bottom.influence / below)
        doubt = np.where(process.live, shares + 1e-300, -1.0)
        return self._ceiling, np.where(top.chosen, *box[::-1]), doubt, (top.chosen, bottom.chosen)

    def _highest(self, extreme: Extreme, rho: float) -> float:
        return float((np.array(slot.weights(self._net, rho)) @ extreme.gains).max())

    def _short(
        self, process: "_Process", top: Extreme, left: float, right: float, halvings: int
    ) -> bool:
        """Whether no policy carries the load on this interval. `top` is that of its right end."""

        def short_at(rho: float) -> bool:
            return self._net.f_pd * rho + self._highest(top, rho) < self._load

        if not short_at(right):
            return False
        # The bound from one w is convex in ρ, on each side of any kink in the weights.
        if short_at(left) and short_at(np.clip(1 - slot.most_powered(self._net), left, right)):
            return True
        middle = (left + right) / 2
        return (
            halvings > 0
            and self._short(process, top, middle, right, halvings - 1)
            and self._short(
                process, process.extreme(1, middle, top.chosen), left, middle, halvings - 1
            )
        )


def _has_a_floor(net: Network, box: np.ndarray) -> bool:
    """Whether the relay can never fall from some length. Such policies are copies of others.

    If the battery can move both ways with the relay still, the states of each length communicate.
    The relay then ends up above the last floor that it reaches, and the slot there is as above 0.
    """
    mixing = 0 < net.delta < 1 and net.f_sd < 1 and overheard(net) < 1
    return mixing and bool(slot.to_grid(net, box[0, 1] == 1).all(0).any())


@functools.lru_cache
def _window(net: Network, load: float, enough: float) -> tuple[float, float]:
    left, right = energy.window(net, np.array([enough + load]))
    return left[0], min(right[0], float(root_range(net, load)[1]))


class _Process:
    def __init__(self, net: Network, box: np.ndarray) -> None:
        chain, self._net = slot.chain(net), net
        self._modes = (np.arange(len(chain.offsets)) >= chain.split).astype(int)
        yes, (taken, declined) = box[:, [*self._modes, 0]], chain.table[:, :-1].T
        rows = yes * taken + (1 - yes) * declined
        self._moves, self._admitted = rows[:, :-1], rows[:, -1]  # at each end of the box
        size = box.shape[-1]
        self._targets = band.targets(chain.offsets, size).clip(0, size - 1)
        self.live = reachable(_matrix(self._moves.sum(0), self._targets))

    def extreme(self, sign: int, rho: float, chosen: np.ndarray) -> Extreme:
        """By policy iteration from these choices."""
        weights = np.array(slot.weights(self._net, rho))
        for _ in range(_MOST_ROUNDS):
            factors = self._factorise(weights, chosen)
            admitted = sign * np.where(chosen[0], *self._admitted[::-1])
            values = factors.solve(weights[0] * admitted * self.live, "T")
            values[0] = 0
            there = values[self._targets]
            gains = self._by_mode(self._moves * (there - values))
            gains[:, 0] += sign * self._admitted
            rounding = 4e-15 * (1 + self._by_mode(self._moves * (abs(there) + abs(values))).max(0))
            advantage = (gains[1] - gains[0]) * self.live
            better = np.where(abs(advantage) > rounding + 1e-11, advantage > 0, chosen)
            if (better == chosen).all():
                break
            chosen = better
        mass = factors.solve(np.eye(1, len(values))[0])
        influence = abs(weights[:, None] * mass * advantage)
        return Extreme(chosen, (gains.max(0) + rounding)[:, self.live], influence)

    def _by_mode(self, values: np.ndarray) -> np.ndarray:
        return np.eye(2)[:, self._modes] @ values

    def _factorise(self, weights: np.ndarray, chosen: np.ndarray) -> linalg.SuperLU:
        """Of the transpose. The value of state 0 is 0, and the mean reward takes its place."""
        moves = np.where(chosen[self._modes], *self._moves[::-1]) * weights[self._modes, None]
        moves, states = moves * self.live, np.arange(len(self.live))
        diagonal = (moves.sum(0) + np.where(self.live, _DISCOUNT, 1.0)) * (states > 0)
        entries = np.vstack([-moves * (self._targets > 0), diagonal, self.live])
        return linalg.splu(_matrix(entries, np.vstack([self._targets, states, 0 * states])).T)


def _matrix(entries: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    """From the same number of entries for each row, (K, S)."""
    count, size = entries.shape
    starts = np.arange(0, entries.size + 1, count)
    return sparse.csr_array((entries.T.ravel(), columns.T.ravel(), starts), (size, size))
