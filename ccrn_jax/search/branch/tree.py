"""Branch and bound at one load: split the box with the highest bound, until none can beat the best.

A box is a set of policies of the grid (`boxes.py`), and the incumbent is the best policy so far
(`incumbent.py`). For any box, the model's box bounds (`analysis/box_bounds.py`) give a throughput
μs that no policy in it exceeds, a policy worth trying, and a branching score for each entry, which
says where to split. Each policy of the grid is always in a box that waits, in a box that was
dropped, or no better than the incumbent. So the highest of those bounds holds for the whole grid.
"""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from ccrn_jax.analysis.box_bounds import Estimates
from ccrn_jax.search.branch.boxes import HIGH, LOW, Box, all_points, halves, log_sizes
from ccrn_jax.search.branch.incumbent import Incumbent

_SLACK = 5e-10  # a box whose bound is within this of the incumbent's μs is dropped
_MOST_BYTES = 1 << 29  # of waiting boxes; past that the search goes depth first, which adds few


class _NewBox(NamedTuple):
    """A box that has no bound of its own yet."""

    box: Box
    start: object  # a hint that the box bounds gave for a similar box, or None
    parent_bound: float


class _Node(NamedTuple):
    """A box that waits to be split. Nodes sort by bound, highest first, and then newest first."""

    minus_bound: float
    minus_number: int
    packed_box: bytes  # which takes less memory than an array
    branching_entry: int  # at which to split it, as an index into a flattened point
    start: object  # the hint that the box bounds gave for it

    @property
    def bound(self) -> float:
        return -self.minus_bound


class Tree:
    """The search at one load. Call `begin` and `bound_root` once, and then step through `grow`.

    Attributes:
        ceiling: a μs that no policy at all exceeds, on the grid or off it.
    """

    def __init__(self, incumbent: Incumbent, ceiling: float, trees: int) -> None:
        """`trees` is how many searches share the memory for waiting boxes."""
        self.incumbent = incumbent
        self.ceiling = ceiling
        self._has_root = False
        self._heap: list[_Node] = []
        self._stack: list[_Node] = []  # the nodes for which the heap has no room
        bytes_a_node = 500 + 4 * incumbent.grid.nbytes  # roughly, with its start
        self._most_in_heap = _MOST_BYTES // trees // bytes_a_node
        self._node_numbers = itertools.count()
        self._highest_dropped_bound = -math.inf
        self._root_start: object = None

    @property
    def bound(self) -> float:
        """A μs that no policy of the grid exceeds. It is negative if none of them is stable."""
        if not self._has_root:
            return max(self.incumbent.score, self.ceiling)
        top_of_heap = self._heap[:1]
        waiting = [node.bound for node in top_of_heap + self._stack]
        return max(self.incumbent.score, self._highest_dropped_bound, *waiting)

    def begin(self) -> None:
        """Takes the greedy policy as the first."""
        self.incumbent.consider(self.incumbent.threshold_points()[:1])

    def bound_root(self, nearby: Self | None) -> None:
        """Finds a good policy and bounds the whole grid, helped by the tree of a nearby load."""
        incumbent = self.incumbent
        incumbent.consider(incumbent.threshold_points()[1:])
        start = None
        if nearby is not None:
            incumbent.consider(nearby.incumbent.point[None])
            start = nearby._root_start

        self._box_bounds = incumbent.model.box_bounds(
            incumbent.system, incumbent.load, incumbent.deadline
        )
        estimates = self._examine([_NewBox(incumbent.grid, start, parent_bound=self.ceiling)])
        (self._root_start,) = estimates.starts
        self.ceiling = min(float(estimates.bound[0]), self.ceiling)
        self._has_root = True

    def grow(self) -> Iterator[None]:
        """Improves the incumbent and splits boxes, until no box that waits can beat it.

        It yields after each short step, and `bound` holds whenever it does.
        """
        root_bound = self.bound
        locally_best_score = -math.inf
        restarts = self.incumbent.iterated_local_search()

        for step in itertools.count():
            if self._is_proved() or not self._has_waiting_boxes():
                return

            if self.incumbent.score > locally_best_score:
                for _ in self.incumbent.local_search():
                    yield
                    if self._is_proved():
                        return
                locally_best_score = self.incumbent.score

            children = [child for node in self._take_next_nodes() for child in self._split(node)]
            if children:
                self._examine(children)

            # While splitting has not lowered the bound, a better policy may end the search sooner.
            # That pays most at the start, so restarts get rarer with each hundred steps.
            steps_between_restarts = 1 + step // 100
            if self.bound >= root_bound and step % steps_between_restarts == 0:
                next(restarts)
            yield

    @property
    def _cutoff(self) -> float:
        """The bound that a box must exceed to be worth searching. It rises with the incumbent.

        Until a policy is stable it is negative, as only such a bound shows that a box has none.
        """
        score = self.incumbent.score
        return score + _SLACK if score >= 0 else -_SLACK

    def _is_proved(self) -> bool:
        return self.bound <= self._cutoff

    def _has_waiting_boxes(self) -> bool:
        return bool(self._heap or self._stack)

    def _take_next_nodes(self) -> list[_Node]:
        """Removes and returns as many nodes as have halves for one call of the box bounds.

        The stack goes first, to free memory. Nodes that the incumbent has overtaken are dropped.
        """
        nodes: list[_Node] = []
        while 2 * len(nodes) < self._box_bounds.batch and self._has_waiting_boxes():
            node = self._stack.pop() if self._stack else heapq.heappop(self._heap)
            if node.bound > self._cutoff:
                nodes.append(node)
            else:
                self._drop(node.bound)
        return nodes

    def _split(self, node: _Node) -> list[_NewBox]:
        """The two halves of a node's box, which inherit its start and its bound."""
        grid = self.incumbent.grid
        box = np.frombuffer(node.packed_box, grid.dtype).reshape(grid.shape)
        return [_NewBox(half, node.start, node.bound) for half in halves(box, node.branching_entry)]

    def _examine(self, new_boxes: Sequence[_NewBox]) -> Estimates:
        """Bounds the boxes and tries a policy of each. Then enumerates, keeps or drops each box.

        Returns what the box bounds gave for them.
        """
        top_level = self.incumbent.levels - 1
        boxes = np.array([new.box for new in new_boxes])
        starts = [new.start for new in new_boxes]
        estimates = self._box_bounds.estimate(boxes / top_level, starts, self._cutoff)
        bounds = np.fmin(estimates.bound, [new.parent_bound for new in new_boxes])

        may_be_better = bounds > self._cutoff
        if may_be_better.any():
            nearest_points = (estimates.guess[may_be_better] * top_level).round()
            self.incumbent.consider(nearest_points.astype(boxes.dtype))

        # An entry that cannot matter is held at its low end, and one that is held cannot be split.
        cannot_matter = estimates.branching_score < 0
        boxes[:, HIGH] = np.where(cannot_matter, boxes[:, LOW], boxes[:, HIGH])
        can_split = boxes[:, HIGH] > boxes[:, LOW]
        branching_scores = np.where(can_split, estimates.branching_score, 0.0)

        # Enumerating a box is worth it if that costs no more than bounding its two halves would.
        most_to_enumerate = max(2 * self.incumbent.batch / self._box_bounds.batch, 1)
        is_small = log_sizes(boxes) <= math.log(most_to_enumerate + 0.5)  # 0.5 is against rounding

        for k, bound in enumerate(bounds.tolist()):
            is_worth_searching = bound > self._cutoff
            if is_worth_searching and is_small[k]:
                self.incumbent.consider(all_points(boxes[k]))
                if self.incumbent.is_late:  # then some of its points may have been left out
                    self._drop(bound)
            elif is_worth_searching and branching_scores[k].max() > 0:
                self._keep(boxes[k], bound, int(branching_scores[k].argmax()), estimates.starts[k])
            else:
                self._drop(bound)  # it cannot be better, or no split would lower its bound
        return estimates

    def _keep(self, box: Box, bound: float, branching_entry: int, start: object) -> None:
        """Adds a box to those that wait."""
        node = _Node(
            minus_bound=-bound,
            minus_number=-next(self._node_numbers),
            packed_box=box.tobytes(),
            branching_entry=branching_entry,
            start=start,
        )
        if len(self._heap) < self._most_in_heap:
            heapq.heappush(self._heap, node)
        else:
            self._stack.append(node)

    def _drop(self, bound: float) -> None:
        """Gives up a box. Its bound still counts in that of the whole grid."""
        self._highest_dropped_bound = max(self._highest_dropped_bound, bound)
