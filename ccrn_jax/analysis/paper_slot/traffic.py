"""The least and the most primary traffic, h(ρ), that the policies of a box can carry.

A policy beats a given μs only if its smallest root lies in the window where G is high enough. So a
box is ruled out if all its policies carry the load already where the window starts, or if none does
anywhere in it. Each of those is a small decision process.
"""

import functools
from collections.abc import Sequence

import numpy as np

from ccrn_jax.analysis.box_bounds import Estimates
from ccrn_jax.analysis.decoupled.operating_point import root_range
from ccrn_jax.analysis.paper_slot import energy
from ccrn_jax.analysis.paper_slot.process import GREEDY_ENDS, Best, Process
from ccrn_jax.model.chains import slot_weights
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import overheard
from ccrn_jax.model.state_order import to_lattice
from ccrn_jax.model.system import table_of

_MOST_HALVINGS = 3
_MOST, _LEAST = (1, 0), (-1, 0)  # prices on the packets admitted, and on the secondary user's own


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
        process, (left, right) = Process(self._net, box), _window(self._net, self._load, enough)
        most, least = start or (GREEDY_ENDS, ~GREEDY_ENDS)
        top = process.best(right, _MOST, most)
        if self._short(process, top, left, right, _MOST_HALVINGS):
            return enough, box[0], box[0], start
        bottom = process.best(left, _LEAST, least)
        below = self._load - self._net.f_pd * left + self._highest(bottom, left)
        if below <= 0:
            return enough, box[0], box[0], start
        # An entry counts for the share that it could take off the way to either end.
        above = abs(self._net.f_pd * right + self._highest(top, right) - self._load) + 1e-15
        shares = np.maximum(top.influence / above, bottom.influence / below)
        doubt = np.where(process.live, shares + 1e-300, -1.0)
        return self._ceiling, np.where(top.chosen, *box[::-1]), doubt, (top.chosen, bottom.chosen)

    def _highest(self, best: Best, rho: float) -> float:
        return float((np.array(slot_weights(self._net, rho)) @ best.gains).max())

    def _short(self, process: Process, top: Best, left: float, right: float, halvings: int) -> bool:
        """Whether no policy carries the load on this interval. `top` is that of its right end."""

        def short_at(rho: float) -> bool:
            return self._net.f_pd * rho + self._highest(top, rho) < self._load

        if not short_at(right):
            return False
        # The bound from one w is convex in ρ, on each side of any kink in the weights.
        if short_at(left) and short_at(np.clip(1 - table_of(self._net).most_idle, left, right)):
            return True
        middle = (left + right) / 2
        return (
            halvings > 0
            and self._short(process, top, middle, right, halvings - 1)
            and self._short(
                process, process.best(middle, _MOST, top.chosen), left, middle, halvings - 1
            )
        )


def _has_a_floor(net: Network, box: np.ndarray) -> bool:
    """Whether the relay can never fall from some length. Such policies are copies of others.

    If the battery can move both ways with the relay still, the states of each length communicate.
    The relay then ends up above the last floor that it reaches, and the slot there is as above 0.
    """
    mixing = 0 < net.delta < 1 and net.f_sd < 1 and overheard(net) < 1
    return mixing and bool(to_lattice(net, box[0, 1] == 1).all(0).any())


@functools.lru_cache
def _window(net: Network, load: float, enough: float) -> tuple[float, float]:
    left, right = energy.window(net, np.array([enough + load]))
    return left[0], min(right[0], float(root_range(net, load)[1]))
