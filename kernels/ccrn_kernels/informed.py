"""A bound on a rising queue's mean reward, over a box of choices that may depend on its level q.

It needs costs that act as a potential: in every busy slot, the chance to serve less the mean rise
in cost is one number, the `drift`. So a busy slot lowers q + cost by drift - load on average,
whatever is chosen. With a price κ = mean reward / (drift - load) on each of those units, busy slots
are free, and the values w of the decision process stay bounded however long the queue.

Any w and κ give a bound: κ·(drift - load), plus the most that any choice in any reachable state
gains over w. Each answer is worked out in that way, so it rests on no convergence. Nor is the queue
cut: w is taken as the same from a top level up, and is checked against the slots above it too.

The C++ kernel does this for a batch. Without it, NumPy does, by plain policy iteration.
"""

from typing import Any, NamedTuple

import numpy as np

from ccrn_kernels import backend, native
from ccrn_kernels.operation import Operation
from ccrn_kernels.queue_chain import QueueChain


class Informed(NamedTuple):
    """For each box."""

    bound: Any
    # Whether the high end is taken, (top + 2, S): in an idle slot, and then at each level. The last
    # row says where the top level stands for those above it, and so cannot be left downwards.
    chosen: Any
    # To first order, what taking one end of the first choice at all levels would lose, (2, S). It
    # is negative in phases that cannot be reached.
    losses: Any
    owed: Any  # and what the bound may owe to the top being too low


def solve(
    chain: QueueChain,
    boxes: np.ndarray,
    chosen: np.ndarray,
    load: float,
    drift: float,
    enough: float,
) -> Informed:
    """From boxes (B, low or high, first or second choice, S), and choices to start from.

    It stops early with any box whose bound is no more than `enough`.
    """
    if backend.cpu_backend()[0] != "native":
        from ccrn_kernels.policy_iteration import PolicyIteration  # SciPy is slow to import

        solver = PolicyIteration(chain, load, drift)
        each = (solver.solve(*pair, enough) for pair in zip(boxes, chosen, strict=True))
        return Informed(*map(np.array, zip(*each, strict=True)))
    operands = (
        chain.table[None],
        boxes,
        chosen,
        chain.costs[None],
        np.array([[load, drift, enough]]),
    )
    shapes, results = (
        tuple(x.shape[1:] for x in operands),
        ((), chosen.shape[1:], boxes.shape[2:], ()),
    )
    operation = Operation("queue_informed", chain.pattern, chain.split, shapes, results)
    bound, ends, *rest = native.call_in_place(operation, len(boxes), [True], *operands)
    return Informed(bound, ends > 0, *rest)
