"""The informed bound: the best μs if the secondary user could also see the primary queue's length.

It could then do all that it could before, so that bounds every policy. The kernel solves this
decision process for a box of policies, with one choice for each state and each length up to a top
level, which stands for all longer queues too. Its answer is a bound with any top level, and a
higher one only tightens it.

The premise is `structure.drains_at_one_rate`: a busy slot lowers the queued and the held packets
together by f_pd - λp on average, whatever is chosen.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from ccrn_jax.analysis.box_bounds import Boxes, Estimates, all_policies
from ccrn_jax.analysis.coupled import no_load
from ccrn_jax.model.chains import queue_chain
from ccrn_jax.model.policy import GREEDY
from ccrn_jax.model.state_order import band_width
from ccrn_jax.model.system import System, states, table_of
from ccrn_kernels import operations
from ccrn_kernels.chains import informed
from ccrn_kernels.execution.threads import cores
from ccrn_kernels.primitive import backend

# Whether the high end of the box is taken: for b in row 0, and for a at each length of the primary
# queue, or *level*, from 1 to the top. A last row marks where the top stands for longer queues.
InformedChoices = Bool[np.ndarray, "rows states"]

# The top level rises from the first until cutting the queue there costs the bound next to nothing.
_FIRST_TOP = 8
_HIGHEST_TOP = 4096
_LARGEST_TRUNCATION_ERROR = 1e-11
_MOST_VALUES = 1 << 26  # that one box may hold, which can lower the highest top

_LEAST_LOSS = 5e-14  # any less is rounding
_WORK_A_CALL = 5e8  # multiply-adds, which set how many boxes go in one batch


class Informed:
    """The `BoxBounds` of the coupled model. A start is a box's informed choices, packed as bits."""

    def __init__(self, system: System, load: float) -> None:
        self._system = system
        self._load = load
        self._top = _FIRST_TOP
        # A box holds about this many values for each state at each level.
        row_length = band_width(system) if _is_native() else 3 * states(system)
        self._highest_top = min(_HIGHEST_TOP, _MOST_VALUES // (states(system) * row_length))
        self.batch = int(np.clip(_WORK_A_CALL / work(system), 2, 32 * cores()))

    def estimate(self, boxes: Boxes, starts: Sequence[object], enough: float) -> Estimates:
        """A bound on μs in each box, a policy that may come near it, and where to split the box.

        Args:
            boxes: the low and the high policy of each.
            starts: for each box, a start from an earlier estimate, or None.
            enough: a box is left as soon as its bound is no higher than this.
        """
        low, high = boxes.swapaxes(0, 1)
        if not 0 < self._load < table_of(self._system).least_service:
            # With no load all policies are alike, and above the limit none is stable.
            mu_s = no_load.mu_s(self._system, GREEDY) if self._load == 0 else 0.0
            return Estimates(np.full(len(boxes), mu_s), low, np.zeros(low.shape), starts)

        found = self._solve(boxes, [self._unpacked(start) for start in starts], enough)
        idle_choice = found.chosen[:, 0]
        first_busy_choice = found.chosen[:, 1]

        # A real policy has one a for all levels. The losses are the μs that a state gives up if all
        # its levels take the low end, or the high one, and are negative if it is never reached. The
        # guess leans to the end that loses less, and its own loss shows what a split would tell.
        loss_if_low, loss_if_high = found.losses.swapaxes(0, 1)
        both_losses = loss_if_low + loss_if_high
        share_of_high = np.divide(
            loss_if_low, both_losses, out=first_busy_choice.astype(float), where=both_losses > 0
        )
        loss = share_of_high * loss_if_high
        unreachable = both_losses < 0
        score_of_a = np.where(unreachable, -1.0, np.where(loss > _LEAST_LOSS, loss, 0.0))
        score_of_b = np.where(unreachable, -1.0, 0.0)  # b is chosen at one level only
        return Estimates(
            bound=found.bound,
            guess=low + np.stack([share_of_high, idle_choice], 1) * (high - low),
            branching_score=np.stack([score_of_a, score_of_b], 1),
            starts=[np.packbits(rows, 1).tobytes() for rows in found.chosen],
        )

    def _solve(
        self, boxes: Boxes, choices: Sequence[InformedChoices], enough: float
    ) -> operations.InformedBound:
        """The kernel's answer, from these choices. It raises `_top` until that is high enough."""
        chain = queue_chain(self._system)
        service = float(table_of(self._system).least_service)
        while True:
            chosen = np.stack([self._up_to_top(rows) for rows in choices])
            found = informed.solve(chain, boxes, chosen, self._load, service, enough)
            too_low = (found.truncation_error > _LARGEST_TRUNCATION_ERROR) & (found.bound > enough)
            if self._top >= self._highest_top or not too_low.any():
                return found
            choices = list(found.chosen)
            self._top = min(self._top * 3 // 2, self._highest_top)

    def _unpacked(self, start: object) -> InformedChoices:
        """The choices that a start holds, or with none, those of the greedy policy."""
        size = states(self._system)
        if not isinstance(start, bytes):
            # The lowest b, and the highest a at a top level of 1.
            return np.broadcast_to([[False], [True], [False]], (3, size))
        bytes_a_row = (size + 7) // 8
        packed = np.frombuffer(start, np.uint8).reshape(-1, bytes_a_row)
        return np.unpackbits(packed, 1, size).view(bool)

    def _up_to_top(self, rows: InformedChoices) -> InformedChoices:
        """The choices, cut or extended to the present top level. New levels repeat the old top."""
        if len(rows) == self._top + 2:
            return rows
        old_top = len(rows) - 2
        levels = np.minimum(np.arange(self._top + 1), old_top)
        return rows[[*levels, -1]]


def work(system: System) -> int:
    """Roughly the multiply-adds that one box takes."""
    size = states(system)
    return 300 * size**2 if _is_native() else 300 * size**3


def bounds(system: System, loads: Float[np.ndarray, "loads"]) -> Float[np.ndarray, "loads"]:
    """The bound over all policies. Each load starts from the answer at the one before."""
    found = []
    starts: Sequence[object] = [None]
    for load in loads.tolist():
        estimates = Informed(system, load).estimate(all_policies(system), starts, enough=-np.inf)
        found.append(estimates.bound[0])
        starts = estimates.starts
    return np.array(found)


def _is_native() -> bool:
    """Whether the C++ kernel does the work. Without it, NumPy does, on dense matrices."""
    return backend.cpu_backend()[0] == "native"
