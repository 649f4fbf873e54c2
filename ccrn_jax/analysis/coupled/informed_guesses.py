"""What the informed controller of a box suggests: a real policy, and where to split the box.

The controller may choose anew at each length of the primary queue, or *level*. A real policy has
one a for all levels. An entry's two *losses* are the μs that is given up, to first order, if it
takes its low end at every level, or its high end. The guess leans to the end that loses less, and
its own loss shows what a split would tell. These guide a search, and no bound rests on them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

from ccrn_jax.analysis.box_bounds import Boxes
from ccrn_jax.analysis.coupled.informed_prices import Priced
from ccrn_jax.analysis.coupled.informed_process import InformedProcess, Layout
from ccrn_kernels.execution.arrays import sums_by_group
from ccrn_kernels.processes import Solved

_ByEntry: TypeAlias = Float[np.ndarray, "boxes a_or_b entries"]

_LEAST_LOSS = 5e-14  # any less is rounding
_HUGE_KAPPA = 1e5


def guesses_and_scores(
    process: InformedProcess, boxes: Boxes, found: Sequence[Priced]
) -> tuple[_ByEntry, _ByEntry]:
    """The `guess` and the `branching_score` of `Estimates`."""
    layout = process.layout
    low, high = boxes.swapaxes(0, 1)
    solved = [_that_meets_delay(each) for each in found]
    gains = np.array([each.gains[:, 0] for each in solved])
    visits = np.array([each.visits for each in solved])
    chosen = np.array([each.chosen[:, 0] for each in solved])
    live = np.array([each.live for each in solved])

    advantage_of_yes = visits * (gains[..., 0] - gains[..., 1])
    loss_if_low = _by_entry(layout, np.maximum(advantage_of_yes, 0)) * (high - low)
    loss_if_high = _by_entry(layout, np.maximum(-advantage_of_yes, 0)) * (high - low)
    both_losses = loss_if_low + loss_if_high
    # The shortest queue settles ties.
    share_of_high = np.minimum(_by_entry(layout, chosen, levels=slice(1, 2)), 1)
    np.divide(loss_if_low, both_losses, out=share_of_high, where=both_losses > _LEAST_LOSS)
    guess = low + share_of_high * (high - low)

    loss = share_of_high * loss_if_high
    score = np.where(loss > _LEAST_LOSS, loss, 0.0)
    if process.max_delay is not None:
        score += _by_entry(layout, np.array([_loss_of_mixing(each) for each in found]))
    # With no loss anywhere a bound can still be above the box's best, so any split may tell. But
    # next to the limit of stability, where κ is huge, that is rounding and no split would.
    is_precise = np.array([abs(each.start.prices.kappa) < _HUGE_KAPPA for each in found])
    score += is_precise[:, None, None] * _by_entry(layout, _LEAST_LOSS * visits + 1e-300)
    return guess, np.where(_by_entry(layout, live) > 0, score, -1.0)


def _that_meets_delay(found: Priced) -> Solved:
    """Of two tied controllers the one with slack to spare, and otherwise that of the bound."""
    if found.tied is None:
        return found.solved
    _, line = found.tied.mixture[-1]
    return line.detail


def _loss_of_mixing(found: Priced) -> Float[np.ndarray, "process_states"]:
    """The μs that the bound owes to mixing two controllers, spread over where they differ."""
    if found.tied is None or len(found.tied.mixture) == 1:
        return np.zeros(found.solved.visits.shape)
    (share, too_slow), (other_share, quick) = found.tied.mixture
    differs = too_slow.detail.chosen[:, 0] != quick.detail.chosen[:, 0]
    visits = differs * np.minimum(too_slow.detail.visits, quick.detail.visits)
    loss = min(share, other_share) * abs(too_slow.reward - quick.reward)
    return loss * visits / (visits.sum() + 1e-300)


def _by_entry(
    layout: Layout, values: Shaped[np.ndarray, "boxes process_states"], levels: slice = slice(1, -1)
) -> _ByEntry:
    """For each entry of a policy, the sum of the values over the states that it decides."""
    idle, busy = layout.state[:2]
    by_phase = [values.take(layout.state[levels], axis=1).sum(axis=1), values.take(idle, axis=1)]
    entry = layout.entry[np.concatenate([busy, idle])]
    sums = sums_by_group(np.concatenate(by_phase, axis=1), entry, count=layout.entry.max())
    return np.reshape(sums, (len(values), 2, -1))
