"""A bound on a rising queue's mean reward, over a box of choices that may depend on its level q.

A *box* gives each choice of each phase a low and a high end. A decision process that is *informed*
of q may pick either end at each level, so it earns no less than any fixed choices in the box.

It needs costs that act as a potential: in every busy slot, the chance to serve less the mean rise
in cost is one number, the `drift`. So a busy slot lowers q + cost by drift - load on average,
whatever is chosen. With a price κ = mean reward / (drift - load) on each of those units, busy slots
are free, and the values w of the decision process stay bounded however long the queue.

Any w and κ give a bound: κ·(drift - load), plus the most that any choice in any reachable state
gains over w. Each answer is worked out in that way, so it rests on no convergence. Nor is the queue
cut: w is taken as the same from a `top` level up, and is checked against the slots above it too.

The C++ kernel does this for a batch. Without it, NumPy does, by plain policy iteration. Either way
it runs on the host, and JAX cannot trace it.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from ccrn_kernels.chains.queue_chain import QueueChain
from ccrn_kernels.native import direct
from ccrn_kernels.operations import InformedBound, InformedOperands, Operation
from ccrn_kernels.primitive import backend


def solve(
    chain: QueueChain,
    boxes: Float[np.ndarray, "boxes 2 2 phases"],
    chosen: Bool[np.ndarray, "boxes top+2 phases"],
    load: float,
    drift: float,
    enough: float,
) -> InformedBound:
    """The bound of each box, with the choices that come nearest to it.

    Args:
        chain: a rising queue, in NumPy arrays.
        boxes: the choices' probabilities, as (box, low or high end, busy or idle slot, phase).
        chosen: the choices to start from, laid out as `InformedBound.chosen`. Its shape sets `top`.
        load: the chance that a packet arrives in a slot.
        drift: as at the top of this module. It must be above the load.
        enough: work on a box stops as soon as its bound is no more than this.
    """
    if backend.cpu_backend().name != "native":
        from ccrn_kernels.chains.policy_iteration import PolicyIteration  # SciPy is slow to import

        solver = PolicyIteration(chain, load, drift)
        of_each_box = [
            solver.solve(box, start, enough) for box, start in zip(boxes, chosen, strict=True)
        ]
        fields = zip(*of_each_box, strict=True)
        return InformedBound(*map(np.array, fields))

    operands = InformedOperands(
        table=chain.table[None],
        boxes=boxes,
        chosen=chosen,
        costs=chain.costs[None],
        load_drift_enough=np.array([[load, drift, enough]]),
    )
    phases = len(chain.table)
    operation = Operation(
        "queue_informed",
        chain.pattern,
        chain.first_mode_moves,
        operands=tuple(np.shape(operand)[1:] for operand in operands),
        results=((), chosen.shape[1:], (2, phases), ()),
    )
    all_active = [True]
    found = InformedBound(*direct.call(operation, len(boxes), all_active, *operands))
    return found._replace(chosen=found.chosen > 0)  # the kernel gives floats
