"""How the runs forget their start, and what they would do in states that they seldom reach.

Each run is continued beside two copies that share its random numbers. One copy starts empty. The
other starts just after a burst of traffic, which may be far too rare for any run to have met it.
Once a copy reaches the same state as its run, the two stay together: they have coalesced. A copy
that never does has found a trap, such as a relay level from which the policy sends nothing.

This is coupling in the sense of Markov chains, and has nothing to do with the coupled model.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from ccrn_jax.analysis.simulation.runs import Counts, Mask, PerCase, Record, Runs, Samples
from ccrn_jax.analysis.simulation.slot_rules import BLOCK, Queues
from ccrn_jax.model import network
from ccrn_jax.model.policy import Policy, unchecked

_BURST = 8  # slots that each half of a burst lasts, beyond those that the policy calls for
_EXTRA_SLOTS = 2_000  # a copy may take this much longer than a run, to work off the burst


class Excursion(NamedTuple):
    """The way of one copy back to its run."""

    coalesced: Mask  # in every run
    duration: PerCase  # the mean slots that it took, rounded up to the end of a stretch
    excess: Queues[Samples]  # the sum over those slots of the copy's length less the run's
    excess_after_warmup: Queues[Samples]  # the same, without as many slots as the warm-up has


def from_empty(runs: Runs, record: Record, growing: Queues[Mask], wanted: Mask) -> Excursion:
    """The excursion of a copy that starts as the runs did. Only `wanted` cases are followed."""
    return _follow(runs, record, runs.empty_queues(), growing, wanted)


def from_burst(runs: Runs, record: Record, growing: Queues[Mask], wanted: Mask) -> Excursion:
    """The excursion of a copy that starts after a burst. Only `wanted` cases are followed."""
    return _follow(runs, record, _after_burst(runs), growing, wanted)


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


def _after_burst(runs: Runs) -> Queues[Counts]:
    """The queues after slots in which packets arrive and are admitted whenever they can be.

    The slot rules play these slots, with each probability rounded to 0 or 1. That makes nothing
    happen that was impossible, so the real network can reach the same battery and relay.
    """
    net = runs.net
    rounded = {"f_pd": math.floor(net.f_pd), "f_ps": math.ceil(net.f_ps)}
    if net.p_md is not None:
        rounded["p_fa"] = math.ceil(net.p_fa)
        rounded["p_md"] = math.floor(net.p_md)
        rounded["listen_cost"] = math.floor(net.listen_cost)
    policy = unchecked(np.ceil(runs.policy.a), runs.policy.b)
    loads = jax.tree.map(np.ceil, runs.loads)
    lengths = _BURST + _last_change(runs.policy)

    # Energy comes only in the second half, since a policy may admit at just one end of the battery.
    queues = runs.empty_queues()
    for delta in (math.floor(net.delta), math.ceil(net.delta)):
        changes = {name: float(value) for name, value in (rounded | {"delta": delta}).items()}
        burst_net = network.unchecked(net, **changes)
        burst = dataclasses.replace(runs, net=burst_net, policy=policy, loads=loads)
        played = 0
        for length in np.unique(lengths).tolist():
            further = burst.play(queues, played, length).end
            queues = Queues(*np.where((lengths >= length)[:, None], further, queues))
            played = length

    # The primary queue's backlogs are known from theory. A short one of the others is enough.
    longest = 2 * _BURST
    return Queues(
        primary=np.zeros_like(queues.primary),
        battery=queues.battery if net.M < math.inf else np.minimum(queues.battery, longest),
        relay=queues.relay if net.N < math.inf else np.minimum(queues.relay, longest),
        secondary=np.minimum(queues.secondary, longest),
    )


def _last_change(policy: Policy) -> Int[np.ndarray, "cases"]:
    """A level of the battery and the relay beyond which the policy is constant.

    A burst need not go further, since a trap takes a change of policy.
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
