"""The incumbent of branch and bound: the best policy so far at one load, and ways to a better one.

Those ways are heuristics, and prove nothing. But the higher the incumbent's throughput μs, the more
boxes the tree can drop. `boxes.py` says how a policy is written as a point of the grid.
"""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Float

from ccrn_jax.analysis.interface import Model
from ccrn_jax.analysis.results import OperatingPoint
from ccrn_jax.model import families
from ccrn_jax.model.state_order import to_entries
from ccrn_jax.model.tabulated import Tabulated
from ccrn_jax.search import evaluations
from ccrn_jax.search.branch.boxes import HIGH, LOW, A, Point, Points, to_policy, whole_grid
from ccrn_kernels.primitive import backend

_WORK_A_CALL = 5e8  # multiply-adds, by which a batch of policies is sized
_SMALLEST_BATCH = 16
_LARGEST_BATCH = 4096
_COMPILED_BATCH_STEP = 64  # where each size of batch is compiled, sizes are multiples of this
_MOST_THRESHOLDS = 64
_SHARE_REDRAWN = 0.3  # of the entries, when the local search restarts
_LEAST_GAIN = 1e-12  # so that rounding does not decide between equally good policies
_LEAST_PROBABILITY = 1e-11  # of a state in which a change could matter


class Incumbent:
    """The best point of the grid among those that `consider` has been given.

    Attributes:
        point, operating_point: that point, and where the system settles under its policy. The first
            call of `consider` sets them.
        score: its μs. It is -1 if the point is unstable, and -inf while there is none.
        evaluated: how many points have been evaluated.
        grid: the box of all points.
        deadline: the `time.monotonic()` after which points are no longer evaluated.
        batch: how many points are worth one call of the model.
    """

    point: Point
    operating_point: OperatingPoint

    def __init__(
        self, system: Tabulated, model: Model, load: float, levels: int, deadline: float
    ) -> None:
        self.system = system
        self.model = model
        self.load = load
        self.levels = levels
        self.deadline = deadline
        self.grid = whole_grid(system, levels)
        affordable = _WORK_A_CALL / model.work(system)
        self.batch = int(np.clip(affordable, _SMALLEST_BATCH, _LARGEST_BATCH))
        self.score = -math.inf
        self.evaluated = 0
        self._random = np.random.default_rng(0)

    @property
    def mu_s(self) -> float:
        """Its throughput, which is 0 until a stable policy is found."""
        return max(self.score, 0.0)

    @property
    def is_late(self) -> bool:
        return time.monotonic() >= self.deadline

    def consider(self, points: Points) -> bool:
        """Evaluates the points, and takes the best if it is better. Returns whether it was.

        Among equally good points the first wins. Once it `is_late`, some or all are left out.
        """
        if len(points) == 0 or (self.is_late and self.score > -math.inf):
            return False
        count = len(points)
        if not backend.uses_native():
            points = _padded_with_repeats(points)
        policies = to_policy(self.system, points, self.levels)
        loads = np.full(len(points), self.load)
        found = evaluations.evaluate_until(self.system, self.model, policies, loads, self.deadline)
        self.evaluated += min(len(found.stable), count)

        scores = evaluations.score(found)
        among_the_best = scores >= scores.max() - _LEAST_GAIN
        best = int(np.argmax(among_the_best))
        is_better = bool(scores[best] > self.score + _LEAST_GAIN)
        if is_better:
            self.point = points[best].copy()
            self.score = float(scores[best])
            self.operating_point = jax.tree.map(lambda values: values[best], found)
        return is_better

    def threshold_points(self) -> Points:
        """First guesses: b = 0 everywhere, and a = 1 from a value of the battery up.

        For a `Network` they always relay, and admit once the battery holds so many quanta. The
        first of them is the greedy policy, and the last admits nothing. After those comes any
        policy that the model knows to carry the highest load.
        """
        variable = to_entries(self.system, families.threshold_variable(self.system))
        count = min(self.batch, _MOST_THRESHOLDS)
        thresholds = np.unique(np.linspace(0, variable.max() + 1, count).round())
        a = np.where(variable >= thresholds[:, None], self.grid[HIGH, A], self.grid[LOW, A])
        b = np.zeros_like(a)
        points = np.stack([a, b], axis=1)
        sturdiest = self.model.sturdiest(self.system)
        if sturdiest is None:
            return points
        nearest = to_entries(self.system, np.stack([sturdiest.a, sturdiest.b])) * self.grid[HIGH]
        return np.concatenate([points, nearest.round().astype(points.dtype)[None]])

    def local_search(self) -> Iterator[None]:
        """Takes the best change of one entry, or else of a few, for as long as one gains.

        It yields between batches, so that the caller can report its progress or stop.
        """
        while True:
            neighbours = self._neighbours()
            if len(neighbours) == 0:
                return
            improved = self.consider(neighbours)
            if not improved:
                yield
                improved = self.consider(self._combinations(neighbours))
            if not improved:
                return
            yield

    def iterated_local_search(self) -> Iterator[None]:
        """Restarts `local_search` for ever, from random changes to the best point.

        It yields between batches. A restart may begin below the incumbent, so it runs on a copy.
        """
        restart = copy.copy(self)  # which shares the random generator
        while True:
            restart.score = -math.inf
            restart.evaluated = 0
            restart.consider(self._perturbations())
            yield from restart.local_search()
            self.evaluated += restart.evaluated
            self.consider(restart.point[None])
            yield

    def _neighbours(self) -> Points:
        """At most a batch of points that differ from the best in one entry, by 1, 2, 4... levels.

        If there are more, it takes some at each order of magnitude of their state's probability.
        """
        powers_of_two = 2 ** np.arange((self.levels - 1).bit_length())
        steps = np.concatenate([powers_of_two, -powers_of_two])
        new_levels = self.point[..., None] + steps  # (a or b, states, steps)
        on_the_grid = (new_levels >= 0) & (new_levels <= self.grid[HIGH, ..., None])
        changes = np.argwhere(on_the_grid)  # each row is (a or b, state, step)

        if len(changes) > self.batch and self.operating_point.stable and not self.is_late:
            probability = self._state_probabilities()[changes[:, 1]]
            likeliest_first = np.argsort(-probability)
            that_matter = np.count_nonzero(probability > _LEAST_PROBABILITY)
            changes = changes[likeliest_first[:that_matter]]
        stride = max(math.ceil(len(changes) / self.batch), 1)
        a_or_b, state, step = changes[::stride].T

        points = np.repeat(self.point[None], len(state), axis=0)
        points[np.arange(len(state)), a_or_b, state] = new_levels[a_or_b, state, step]
        return points

    def _state_probabilities(self) -> Float[np.ndarray, "states"]:
        """The long-run distribution of the state under the best policy, which must be stable."""
        policy = to_policy(self.system, self.point, self.levels)
        rho = np.array(self.operating_point.rho)
        distribution = self.model.distribution(self.system, policy, np.array(self.load), rho)
        return np.asarray(to_entries(self.system, distribution))

    def _combinations(self, neighbours: Points) -> Points:
        """Points that each make the changes of two or three random neighbours at once."""
        count = min(self.batch, len(neighbours) ** 2)
        picks = self._random.integers(len(neighbours), size=(3, count))
        changes = (neighbours - self.point)[picks]  # (3, count, a or b, states)
        changes[0, ::2] = 0  # every other point makes only two
        combined = self.point + changes.sum(axis=0)
        return np.clip(combined, self.grid[LOW], self.grid[HIGH]).astype(neighbours.dtype)

    def _perturbations(self) -> Points:
        """A few copies of the best point, each with some of its entries drawn anew."""
        shape = (_SMALLEST_BATCH, *self.point.shape)
        drawn = self._random.integers(0, self.grid[HIGH], shape, self.point.dtype, endpoint=True)
        is_redrawn = self._random.random(shape) < _SHARE_REDRAWN
        return np.where(is_redrawn, drawn, self.point)


def _padded_with_repeats(points: Points) -> Points:
    """The points, repeated up to a round number, so that few sizes of batch are compiled."""
    count = math.ceil(len(points) / _COMPILED_BATCH_STEP) * _COMPILED_BATCH_STEP
    return np.resize(points, (count, *points.shape[1:]))
