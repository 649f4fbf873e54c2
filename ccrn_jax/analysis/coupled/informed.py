"""The informed bound: the best μs if the secondary user could also see the primary queue's length.

A packet that enters the relay leaves that queue. So a busy slot lowers the two together by
f_pd - λp on average, whatever is chosen, which is what `ccrn_kernels.informed` needs.
"""

from collections.abc import Sequence

import numpy as np

from ccrn_jax.analysis.coupled.no_load import unloaded
from ccrn_jax.analysis.relaxation import Estimates, all_policies
from ccrn_jax.model import slot
from ccrn_jax.model.network import Network, band_width, states
from ccrn_kernels import backend, informed
from ccrn_kernels.native import cores

# The top level rises until the bound owes it next to nothing. It is a bound with any.
_FIRST_TOP, _HIGHEST_TOP, _MOST_VALUES = 8, 4096, 1 << 26
_OWED, _LEAST_DOUBT = 1e-11, 5e-14
_WORK_A_CALL = 5e8


class Informed:
    """A `Relaxation`. Its starts are the informed choices, as bits."""

    def __init__(self, net: Network, load: float) -> None:
        self._net, self._load, self._top = net, load, _FIRST_TOP
        size, native = states(net), backend.cpu_backend()[0] == "native"
        self._highest = min(
            _HIGHEST_TOP, _MOST_VALUES // (size * (band_width(net) if native else 3 * size))
        )
        self.batch = int(np.clip(_WORK_A_CALL / work(net), 2, 32 * cores()))

    def estimate(self, boxes: np.ndarray, starts: Sequence, enough: float) -> Estimates:
        net, load, (low, high) = self._net, self._load, boxes.swapaxes(0, 1)
        if not 0 < load < net.f_pd:
            bound = np.full(len(boxes), unloaded(net)[1] * (load == 0))
            return Estimates(bound, low, 0 * low, starts)

        each = [self._unpacked(start) for start in starts]
        while True:
            chosen = np.stack([self._deepened(rows) for rows in each])
            found = informed.solve(slot.queue(net), boxes, chosen, load, net.f_pd, enough)
            if self._top >= self._highest or not (found.owed > _OWED)[found.bound > enough].any():
                break
            each, self._top = found.chosen, min(self._top * 3 // 2, self._highest)

        # An a that is the same at all levels loses least near the end that most of them take.
        if_low, if_high = found.losses.swapaxes(0, 1)
        total = if_low + if_high
        a = np.divide(if_low, total, out=found.chosen[:, 1] * 1.0, where=total > 0)
        doubt = np.where(total < 0, -1.0, a * if_high * (a * if_high > _LEAST_DOUBT))
        guess = low + np.stack([a, found.chosen[:, 0]], 1) * (high - low)
        starts = [np.packbits(rows, 1).tobytes() for rows in found.chosen]
        return Estimates(found.bound, guess, np.stack([doubt, np.minimum(doubt, 0)], 1), starts)

    def _unpacked(self, start: bytes | None) -> np.ndarray:
        size = states(self._net)
        if start is None:  # the greedy policy
            return np.broadcast_to([[False], [True], [False]], (3, size))
        bits = np.frombuffer(start, np.uint8).reshape(-1, -(-size // 8))
        return np.unpackbits(bits, 1, size).view(bool)

    def _deepened(self, rows: np.ndarray) -> np.ndarray:
        if len(rows) == self._top + 2:
            return rows
        return rows[[*np.minimum(np.arange(self._top + 1), len(rows) - 2), -1]]


def work(net: Network) -> float:
    """Roughly the multiply-adds that one box takes."""
    size = states(net)
    return 300 * size**2 * (1 if backend.cpu_backend()[0] == "native" else size)


def bounds(net: Network, loads: np.ndarray) -> np.ndarray:
    """Over all policies. Each load starts from the answer at the one before."""
    found = []
    starts: Sequence = [None]
    for load in loads.tolist():
        bound, _, _, starts = Informed(net, load).estimate(all_policies(net), starts, -np.inf)
        found.append(bound[0])
    return np.array(found)
