"""How the runs forget their start, and what they would do in states that they seldom reach.

Each run is continued beside two copies that share its random numbers. One copy starts empty. The
other starts with its queues filled, which may be far too rare a state for any run to have met it.
Once a copy reaches the same state as its run, the two stay together: they have coalesced. A copy
that never does has found a trap, such as a relay level from which the policy sends nothing.

This is coupling in the sense of Markov chains, and has nothing to do with the coupled model.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ccrn_jax.analysis.simulation.runs import Counts, Mask, Record, Runs, Samples, Stretch
from ccrn_jax.analysis.simulation.slot_rules import BLOCK, Queues
from ccrn_jax.model.parameters import overheard
from ccrn_jax.model.policy import Policy

_HEIGHT = 16  # to which a queue is filled, above the last level at which the policy changes
_EXTRA_SLOTS = 2_000  # a copy may take this much longer than a run, to work off its start


class Excursion(NamedTuple):
    """The way of one copy back to its run, so far."""

    queues: Queues[Counts]  # of the copy
    apart: Bool[np.ndarray, "cases runs"]  # whether it has yet to coalesce
    duration: Samples  # the slots that it took, rounded up to the end of a stretch
    excess: Queues[Samples]  # the sum over those slots of the copy's length less the run's
    excess_after_warmup: Queues[Samples]  # the same, without as many slots as the warm-up has


def follow_copies(
    runs: Runs, record: Record, growing: Queues[Mask], wanted: Mask
) -> tuple[Excursion, Excursion]:
    """The excursions of the empty copy and of the filled one.

    They are played until they have coalesced in every `wanted` case, or for about as long as the
    runs were. Those of the other cases mean nothing.
    """
    # A growing queue never forgets, so the copy takes over its length, and it is not compared.
    # Nor does a battery that cannot fall, if a growing queue takes every fresh quantum.
    frozen = (runs.net.delta == 1) & (growing.primary | growing.secondary)
    ignored = np.array(growing._replace(battery=growing.battery | frozen))[:, :, None]
    run_length = record.warmup + record.slots

    def differ(copy: Queues[Counts], original: Queues[Counts]) -> Bool[np.ndarray, "cases runs"]:
        return (np.not_equal(copy, original) & ~ignored).any(axis=0) & wanted[:, None]

    def begun(start: Queues[Counts]) -> Excursion:
        copy = Queues(*np.where(ignored, record.end, start))
        zeros = Queues(*np.zeros(np.shape(copy)))
        return Excursion(copy, differ(copy, record.end), zeros.primary, zeros, zeros)

    def continued(so_far: Excursion, original: Stretch, start: int, stop: int) -> Excursion:
        if not so_far.apart.any():
            return so_far
        copy = runs.play(so_far.queues, run_length + start, run_length + stop)
        gained = np.subtract(copy.length_sums, original.length_sums) * so_far.apart
        gained_after_warmup = gained * (start >= record.warmup)
        return Excursion(
            queues=copy.end,
            apart=so_far.apart & differ(copy.end, original.end),
            duration=so_far.duration + so_far.apart * (stop - start),
            excess=Queues(*np.add(so_far.excess, gained)),
            excess_after_warmup=Queues(*np.add(so_far.excess_after_warmup, gained_after_warmup)),
        )

    empty = begun(runs.empty_queues())
    filled = begun(_filled(runs))
    queues = record.end
    horizon = run_length + _EXTRA_SLOTS
    start = 0
    while start < horizon and (empty.apart | filled.apart).any():
        # Stretches double, up to a tenth of the horizon. One of them ends with the warm-up.
        length = min(start + BLOCK, horizon // 10)
        stop = min(start + length, record.warmup if start < record.warmup else horizon)
        original = runs.play(queues, run_length + start, run_length + stop)
        empty = continued(empty, original, start, stop)
        filled = continued(filled, original, start, stop)
        queues = original.end
        start = stop
    return empty, filled


def _filled(runs: Runs) -> Queues[Counts]:
    """Queues with as much in them as the network can put there, up to a height that is enough.

    The primary queue is left empty, since its backlogs are known from theory.
    """
    net = runs.net
    lambda_p, lambda_s = runs.loads
    height = _HEIGHT + _last_change(runs.policy)
    detects_primary = (lambda_p > 0) & (net.p_md != 1)

    # A quantum is stored in a slot in which the secondary user keeps silent.
    keeps_silent = detects_primary | bool(net.p_fa) | (lambda_s is not None)
    battery = np.where(keeps_silent & (net.delta > 0), np.minimum(height, net.M), 0)

    # The relay rises to the first length at which it admits nothing, whatever the battery holds.
    a = runs.policy.a if net.delta > 0 else runs.policy.a[:, :1]
    can_listen = net.delta > 0 or net.listen_cost != 1
    hears = detects_primary & can_listen & (overheard(net) > 0)
    admits = a.any(axis=1) & hears[:, None]
    highest = np.where(admits.all(axis=1), net.N, admits.argmin(axis=1))
    relay = np.minimum(height, highest)

    nothing = np.zeros_like(height)
    secondary = nothing if lambda_s is None else np.where(lambda_s > 0, _HEIGHT, 0)
    lengths = np.array([nothing, battery, relay, secondary], np.int64)
    return Queues(*np.repeat(lengths[:, :, None], len(runs.streams), axis=2))


def _last_change(policy: Policy) -> Int[np.ndarray, "cases"]:
    """A level of the battery and the relay beyond which the policy is constant.

    A copy need not start much higher, since a trap takes a change of policy.
    """
    free = (policy.a, policy.b)
    if policy.a.shape[2] > 1:  # a full relay admits nothing, and an empty one sends nothing
        free = (policy.a[:, :, :-1], policy.b[:, :, 1:])

    level = np.zeros(len(policy.a), np.int64)
    for choices in free:
        for axis, other_axis in ((1, 2), (2, 1)):
            changes = (np.diff(choices, axis=axis) != 0).any(axis=other_axis)
            levels = np.arange(changes.shape[1]) + 2  # 1 for `diff`, and 1 for b's first column
            level = np.maximum(level, (changes * levels).max(axis=1, initial=0))
    return level
