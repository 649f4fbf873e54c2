"""How the runs forget their start, and what they would do in states that they seldom reach.

Each run is continued beside two copies that share its random numbers. One copy starts empty. The
other starts with its queues filled, which may be far too rare a state for any run to have met it.
Once a copy reaches the same state as its run, the two stay together: they have coalesced. A copy
that never does has found a trap, such as a relay level from which the policy sends nothing.

This is coupling in the sense of Markov chains, and has nothing to do with the coupled model.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ccrn_jax.analysis.simulation.runs import Counts, Mask, PerCase, Record, Runs, Samples
from ccrn_jax.analysis.simulation.slot_rules import BLOCK, Queues
from ccrn_jax.model.network import overheard
from ccrn_jax.model.policy import Policy

_HEIGHT = 16  # to which a queue is filled, above the last level at which the policy changes
_EXTRA_SLOTS = 2_000  # a copy may take this much longer than a run, to work off its start


class Excursion(NamedTuple):
    """The way of one copy back to its run."""

    coalesced: Mask  # in every run
    duration: PerCase  # the mean slots that it took, rounded up to the end of a stretch
    excess: Queues[Samples]  # the sum over those slots of the copy's length less the run's
    excess_after_warmup: Queues[Samples]  # the same, without as many slots as the warm-up has


def from_empty(runs: Runs, record: Record, growing: Queues[Mask], wanted: Mask) -> Excursion:
    """The excursion of a copy that starts as the runs did. Only `wanted` cases are followed."""
    return _follow(runs, record, runs.empty_queues(), growing, wanted)


def from_filled(runs: Runs, record: Record, growing: Queues[Mask], wanted: Mask) -> Excursion:
    """The excursion of a copy that starts filled. Only `wanted` cases are followed."""
    return _follow(runs, record, _filled(runs), growing, wanted)


def _follow(
    runs: Runs, record: Record, start: Queues[Counts], growing: Queues[Mask], wanted: Mask
) -> Excursion:
    """Plays the copies and the runs side by side, in stretches that double, until they coalesce."""
    # A growing queue never forgets, so the copy takes over its length, and it is not compared.
    # Nor does a battery that cannot fall, if a growing queue takes every fresh quantum.
    frozen = (runs.net.delta == 1) & (growing.primary | growing.secondary)
    ignored = np.array(growing._replace(battery=growing.battery | frozen))[:, :, None]
    original = record.end
    copy = Queues(*np.where(ignored, original, start))

    def differing() -> Bool[np.ndarray, "cases runs"]:
        return (np.not_equal(copy, original) & ~ignored).any(axis=0)

    run_length = record.warmup + record.slots
    horizon = run_length + _EXTRA_SLOTS
    duration = np.zeros(original.primary.shape)
    excess = np.zeros(np.shape(original))
    excess_after_warmup = np.zeros(np.shape(original))
    elapsed = 0
    while elapsed < horizon and differing()[wanted].any():
        boundary = record.warmup if elapsed < record.warmup else horizon
        reached = min(2 * elapsed + BLOCK, boundary)
        apart = differing()
        of_original = runs.play(original, run_length + elapsed, run_length + reached)
        of_copy = runs.play(copy, run_length + elapsed, run_length + reached)

        gained = np.subtract(of_copy.length_sums, of_original.length_sums) * apart
        excess += gained
        if elapsed >= record.warmup:
            excess_after_warmup += gained
        duration += apart * (reached - elapsed)

        # A copy that has coalesced is done, however long the rest of its batch takes.
        original = of_original.end
        copy = Queues(*np.where(apart, of_copy.end, original))
        elapsed = reached

    return Excursion(
        coalesced=~differing().any(axis=1),
        duration=duration.mean(axis=1),
        excess=Queues(*excess),
        excess_after_warmup=Queues(*excess_after_warmup),
    )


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
