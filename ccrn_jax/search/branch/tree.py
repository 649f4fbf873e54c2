"""Branch and bound at one load: split the box with the highest bound, until none can beat the best.

A box is (low or high, a or b, S), in whole numbers of levels.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ccrn_jax.search.branch.incumbent import Incumbent

SLACK = 5e-10  # a box whose bound is within this of the best is not opened
_MOST_BYTES = 1 << 29  # of waiting boxes; past that the search goes depth first, which adds few


class Node(NamedTuple):
    """These sort by bound, highest first, and then newest first."""

    minus_bound: float
    minus_number: int
    box: bytes
    entry: int  # at which to split it
    start: Any


class Tree:
    def __init__(self, best: Incumbent, trees: int) -> None:
        """It shares the memory with so many `trees`."""
        self.best, self.start = best, None
        self._heap: list[Node] = []
        self._stack: list[Node] = []
        self._most_nodes = _MOST_BYTES // trees // (500 + 4 * best.whole.nbytes)
        self._numbers = itertools.count(0, -1)
        self._closed = 0.0  # the highest bound of the boxes that were set aside

    @property
    def bound(self) -> float:
        """No policy of the grid is better. It holds once the tree is planted."""
        waiting = (-node.minus_bound for node in (*self._heap[:1], *self._stack))
        return max(self.best.mu_s, self._closed, *waiting)

    def plant(self, neighbour: "Tree | None") -> None:
        """Bounds the whole grid, starting from the answer at a nearby load."""
        best = self.best
        best.consider(best.simple_points())
        if neighbour:
            best.consider(neighbour.best.point[None])
        self._relaxation = best.model.box_bounds(best.net, best.load)
        (self.start,) = self._open([best.whole], [neighbour and neighbour.start], [math.inf])

    def grow(self) -> Iterator[None]:
        """Yields after each short step, and ends when no box is left to open."""
        climbed, first, wandering = -math.inf, self.bound, self.best.wander()
        for step in itertools.count():
            if self.bound <= self.best.mu_s + SLACK or not (self._heap or self._stack):
                return
            if self.best.score > climbed:
                for _ in self.best.climb():
                    yield
                    if self.bound <= self.best.mu_s + SLACK:
                        return
                climbed = self.best.score
            if children := [
                child for node in self._most_promising() for child in self._split(node)
            ]:
                self._open(*zip(*children, strict=True))
            # While the bounds give no lead, a better policy may end the search, if it comes early.
            if self.bound >= first and step % (1 + step // 100) == 0:
                next(wandering)
            yield

    def _most_promising(self) -> list[Node]:
        nodes: list[Node] = []
        while 2 * len(nodes) < self._relaxation.batch and (self._stack or self._heap):
            node = self._stack.pop() if self._stack else heapq.heappop(self._heap)
            if -node.minus_bound > self.best.mu_s + SLACK:
                nodes.append(node)
            else:
                self._closed = max(self._closed, -node.minus_bound)
        return nodes

    def _split(self, node: Node) -> list[tuple[np.ndarray, Any, float]]:
        whole = self.best.whole
        lower, upper = (np.frombuffer(node.box, whole.dtype).reshape(2, -1).copy() for _ in "lu")
        middle = sum(lower[:, node.entry].tolist()) // 2
        lower[1, node.entry], upper[0, node.entry] = middle, middle + 1
        return [(box.reshape(whole.shape), node.start, -node.minus_bound) for box in (lower, upper)]

    def _open(self, boxes: Any, starts: Any, limits: Any) -> Any:
        """Bounds the boxes, tries a policy of each, and keeps those that may hold a better one."""
        best, boxes = self.best, np.array(boxes)
        found = self._relaxation.estimate(boxes / best.top, starts, best.mu_s + SLACK)
        bounds = np.fmin(found.bound, limits)
        if (hopeful := bounds > best.mu_s + SLACK).any():
            best.consider((found.guess[hopeful] * best.top).round().astype(boxes.dtype))

        boxes[:, 1] = np.where(found.branching_score < 0, boxes[:, 0], boxes[:, 1])
        sizes = np.log1p(boxes[:, 1] - boxes[:, 0], dtype=float).sum((1, 2))
        doubts = (found.branching_score * (boxes[:, 1] > boxes[:, 0])).reshape(len(boxes), -1)
        few = math.log(2 * best.batch / self._relaxation.batch + 0.5)
        for box, bound, size, doubt, start in zip(
            boxes, bounds.tolist(), sizes, doubts, found.starts, strict=True
        ):
            if bound > best.mu_s + SLACK and size <= few:
                best.consider(_all_points(box))
            elif bound > best.mu_s + SLACK and doubt.max() > 0:
                self._keep(Node(-bound, next(self._numbers), box.tobytes(), doubt.argmax(), start))
            else:
                self._closed = max(self._closed, bound)
        return found.starts

    def _keep(self, node: Node) -> None:
        if len(self._heap) < self._most_nodes:
            heapq.heappush(self._heap, node)
        else:
            self._stack.append(node)


def _all_points(box: np.ndarray) -> np.ndarray:
    free = np.nonzero(box[1] > box[0])
    counts = (box[1] - box[0])[free].astype(int) + 1
    points = np.repeat(box[:1], math.prod(counts), 0)
    points[:, free[0], free[1]] += np.indices(counts, box.dtype).reshape(len(counts), len(points)).T
    return points
