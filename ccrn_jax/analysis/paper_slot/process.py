"""The choice of a and b at a fixed ρ, as a decision process with a reward in each kind of slot.

Any values w bound its mean reward, by the most that a state gains over w in one slot. Policy
iteration only finds good values, so no bound rests on its having converged.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ccrn_jax.model.chains import slot_chain, slot_weights
from ccrn_jax.model.network import Network
from ccrn_kernels.chains.graph import reachable
from ccrn_kernels.formulas import band

_MOST_ROUNDS = 30
_DISCOUNT = 1e-12  # keeps a policy with several closed classes solvable

GREEDY_ENDS = np.array([[True], [False]])


class Best(NamedTuple):
    """Each array begins with the busy slot and a, and then the idle slot and b."""

    chosen: np.ndarray  # (2, S): whether it takes the high end of the box
    gains: np.ndarray  # the most that such a slot can gain, with rounding, in each live state
    influence: np.ndarray  # of each entry on the mean reward
    means: np.ndarray  # of `slot.chain`'s two rewards, over all slots


class Process:
    """Over the policies of a box. A state is live if one of them can reach it."""

    def __init__(self, net: Network, box: np.ndarray) -> None:
        chain, self._net = slot_chain(net), net
        self._modes = (np.arange(len(chain.offsets)) >= chain.first_mode_moves).astype(int)
        yes, (taken, declined) = box[:, [*self._modes, 0, 1]], np.asarray(chain.table).T
        rows = yes * taken + (1 - yes) * declined
        self._moves, self._rewards = rows[:, :-2], rows[:, -2:]  # at each end of the box
        size = box.shape[-1]
        self._targets = band.targets(chain.offsets, size).clip(0, size - 1)
        self.live = reachable(_matrix(self._moves.sum(0), self._targets))

    def best(self, rho: float, prices: tuple[float, float], chosen: np.ndarray) -> Best:
        """With these prices on the two rewards, starting from these choices."""
        weights = np.array(slot_weights(self._net, rho))[:, None]
        rewards, scale = self._rewards * np.array(prices)[:, None], max(map(abs, prices))
        better = np.broadcast_to(chosen, rewards.shape[1:])
        for _ in range(_MOST_ROUNDS):
            factors = self._factorise(weights, chosen := better)
            earned = (weights * np.where(chosen, *rewards[::-1])).sum(0)
            values = factors.solve(earned * self.live, "T")
            values[0] = 0
            # One more solve undoes the discount, unless that is all that ties the classes together.
            undone = factors.solve(_DISCOUNT * values, "T")[1:]
            values[1:] += undone * (abs(undone).max(initial=0) < 1e-6 * scale)
            there = values[self._targets]
            gains = rewards + self._by_mode(self._moves * (there - values))
            sizes = self._by_mode(self._moves * (abs(there) + abs(values))).max(0)
            rounding, advantage = 4e-15 * (scale + sizes), (gains[1] - gains[0]) * self.live
            better = np.where(abs(advantage) > 4 * rounding, advantage > 0, chosen)
            if (better == chosen).all():
                break
        visits = weights * factors.solve(np.eye(1, len(values))[0])
        means = (visits * np.where(chosen, *self._rewards[::-1])).sum(1)
        return Best(chosen, (gains.max(0) + rounding)[:, self.live], abs(visits * advantage), means)

    def _by_mode(self, values: np.ndarray) -> np.ndarray:
        return np.eye(2)[:, self._modes] @ values

    def _factorise(self, weights: np.ndarray, chosen: np.ndarray) -> linalg.SuperLU:
        """Of the transpose. The value of state 0 is 0, and the mean reward takes its place."""
        moves = np.where(chosen[self._modes], *self._moves[::-1]) * weights[self._modes]
        moves, states = moves * self.live, np.arange(len(self.live))
        diagonal = (moves.sum(0) + np.where(self.live, _DISCOUNT, 1.0)) * (states > 0)
        entries = np.vstack([-moves * (self._targets > 0), diagonal, self.live])
        columns = np.vstack([self._targets, states, 0 * states])
        return linalg.splu(_matrix(entries, columns, sparse.csc_array))


def _matrix(
    entries: np.ndarray, columns: np.ndarray, kind: type = sparse.csr_array
) -> sparse.sparray:
    """From the same number of entries for each row, (K, S). As columns, that is its transpose."""
    count, size = entries.shape
    starts = np.arange(0, entries.size + 1, count, dtype=np.int32)
    return kind((entries.T.ravel(), columns.T.ravel().astype(np.int32), starts), (size, size))
