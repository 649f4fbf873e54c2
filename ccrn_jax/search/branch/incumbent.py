"""The best policy so far at one load, and the quick ways to a better one.

A point of the grid is (a or b, S): whole numbers of levels, with the states in the slot's order.
"""

import copy
from collections.abc import Iterator

import jax
import numpy as np

from ccrn_jax.analysis.box_bounds import all_policies
from ccrn_jax.analysis.interface import Model
from ccrn_jax.analysis.results import OperatingPoint
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.model.state_order import coordinates, to_lattice, to_states
from ccrn_kernels.primitive import backend

_WORK_A_CALL = 5e8
_FEWEST, _MOST = 16, 4096  # policies in a call
_LEAST_GAIN = 1e-12  # so that rounding does not decide between equally good policies
_LEAST_MASS = 1e-11  # of a state in which a change could matter


class Incumbent:
    point: np.ndarray
    operating_point: OperatingPoint

    def __init__(self, net: Network, model: Model, load: float, levels: int) -> None:
        self.net, self.model, self.load, self.top = net, model, load, levels - 1
        self.whole = (all_policies(net)[0] * self.top).astype(np.min_scalar_type(-levels))
        self.batch = int(np.clip(_WORK_A_CALL / model.work(net), _FEWEST, _MOST))
        self.score, self.evaluated = -np.inf, 0
        self._random = np.random.default_rng(0)

    @property
    def mu_s(self) -> float:
        return max(self.score, 0.0)

    def policy(self, points: np.ndarray) -> Policy:
        return unchecked(*np.moveaxis(to_lattice(self.net, points / self.top), -3, 0))

    def consider(self, points: np.ndarray) -> bool:
        """Takes the best of these if it is better. Among equals the first wins."""
        self.evaluated += len(points)
        if not backend.uses_native():  # each new size of batch would be compiled
            points = np.resize(points, (-(-len(points) // 64) * 64, *points.shape[1:]))
        found = self.model.evaluate(self.net, self.policy(points), np.array(self.load))
        scores = np.where(found.stable, found.mu_s, -1.0)
        best = int(np.argmax(scores >= scores.max() - _LEAST_GAIN))
        if better := scores[best] > self.score + _LEAST_GAIN:
            self.point, self.score = points[best].copy(), float(scores[best])
            self.operating_point = jax.tree.map(lambda x: x[best], found)
        return bool(better)

    def simple_points(self) -> np.ndarray:
        """Always relay, and admit from some level of the battery up. The first is greedy."""
        battery = coordinates(self.net)[0]
        least = np.unique(np.linspace(0, battery.max() + 1, min(self.batch, 64)).round())
        admit = self.whole[1, 0] * (battery >= least[:, None])
        return np.stack([admit, 0 * admit], 1)

    def climb(self) -> Iterator[None]:
        """Takes the best change of one entry, or else of a few, for as long as one gains."""
        while len(near := self._neighbours()):
            if not self.consider(near):
                yield
                if not self.consider(self._combined(near)):
                    return
            yield

    def wander(self) -> Iterator[None]:
        """Climbs for ever from random changes to much of the best point, and yields as it goes."""
        other, shape = copy.copy(self), (_FEWEST, *self.point.shape)
        while True:
            drawn = self._random.integers(0, self.whole[1], shape, self.point.dtype, endpoint=True)
            other.score, other.evaluated = -np.inf, 0
            other.consider(np.where(self._random.random(shape) < 0.3, drawn, self.point))
            yield from other.climb()
            self.evaluated += other.evaluated
            self.consider(other.point[None])
            yield

    def _combined(self, near: np.ndarray) -> np.ndarray:
        picks = self._random.integers(len(near), size=(3, min(self.batch, len(near) ** 2)))
        changes = (near - self.point)[picks]
        changes[0, ::2] = 0
        return np.clip(self.point + changes.sum(0), *self.whole).astype(near.dtype)

    def _neighbours(self) -> np.ndarray:
        """If they are too many, some at each order of magnitude of their state's probability."""
        leaps = 1 << np.arange(self.top.bit_length())
        values = self.point[..., None] + np.concatenate([leaps, -leaps])
        changes = np.argwhere((values >= 0) & (values <= self.whole[1, ..., None]))
        if len(changes) > self.batch and self.operating_point.stable:
            policy, rho = self.policy(self.point), np.array(self.operating_point.rho)
            pi = self.model.distribution(self.net, policy, np.array(self.load), rho)
            mass = to_states(self.net, pi)[changes[:, 1]]
            changes = changes[np.argsort(-mass)[: (mass > _LEAST_MASS).sum()]]
        which, state, leap = changes[:: max(-(-len(changes) // self.batch), 1)].T
        points = np.repeat(self.point[None], len(state), 0)
        points[np.arange(len(state)), which, state] = values[which, state, leap]
        return points
