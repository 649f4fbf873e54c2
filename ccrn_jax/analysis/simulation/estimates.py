"""The means of a simulation and their standard errors, from the totals of its runs."""

import math
from collections.abc import Mapping

import numpy as np

from ccrn_jax.analysis.simulation.runs import Counts, Mask, PerCase, Record, Runs, Samples
from ccrn_jax.model.parameters import overheard
from ccrn_jax.model.policy import written_out

_FEW_ERRORS = 5  # a mean within so many errors of 0 rests on fewer than 25 independent events
_PROBABILITIES = ("rho", "mu_p", "mu_s")  # whose opposite outcome may be the rare one


def mean_and_error(samples: Samples | Counts) -> tuple[PerCase, PerCase]:
    """The mean over the runs, and its standard error."""
    runs = samples.shape[1]
    return samples.mean(axis=1), samples.std(axis=1, ddof=1) / math.sqrt(runs)


def estimate(runs: Runs, record: Record, too_short: Mask, memory: PerCase) -> dict[str, PerCase]:
    """Each estimate `x` of a `Simulation`, and its `x_error`, by name.

    Args:
        runs: the cases that were played.
        record: what their runs showed.
        too_short: where the errors are infinite.
        memory: the slots that one excursion from the usual states may last.
    """
    samples = samples_of(record, has_secondary_queue=runs.loads.lambda_s is not None)
    return as_fields(*with_errors(samples, _always_zero(runs), record, too_short, memory))


def samples_of(record: Record, has_secondary_queue: bool) -> dict[str, Samples]:
    """What each run gives for each estimate, by name."""
    counts = record.counts
    sums = record.length_sums
    secondary_sums = sums.secondary * (1 if has_secondary_queue else np.nan)
    per_slot = {
        "rho": counts.busy,
        "mu_s": counts.secondary_delivered,
        "primary_throughput": counts.primary_delivered + counts.relay_delivered,
        "primary_queue": sums.primary,
        "relay_queue": sums.relay,
        "secondary_queue": secondary_sums,
        "battery": sums.battery,
        "wasted_energy": counts.wasted,
    }
    samples = {name: totals / record.slots for name, totals in per_slot.items()}
    samples["mu_p"] = _ratio(counts.primary_delivered + counts.admitted, counts.busy)
    samples["primary_delay"] = _ratio(sums.primary + sums.relay, counts.primary_arrives)
    samples["secondary_delay"] = _ratio(secondary_sums, counts.secondary_arrives)
    return samples


def with_errors(
    samples: Mapping[str, Samples],
    impossible: Mapping[str, Mask | bool],
    record: Record,
    too_short: Mask,
    memory: PerCase,
) -> tuple[dict[str, PerCase], dict[str, PerCase]]:
    """The mean of each, and its error. `impossible` says where one is known to be exactly 0."""
    # The spread between runs says nothing of events that few or none of them saw. The error then
    # allows for one more excursion, with such an event in each of its slots.
    measured_slots = record.end.primary.shape[1] * record.slots
    one_excursion = np.minimum(memory / measured_slots, 1.0)

    means = {}
    errors = {}
    for name, values in samples.items():
        mean, error = mean_and_error(values)
        rarer_outcome = np.minimum(mean, 1 - mean) if name in _PROBABILITIES else abs(mean)
        seldom_seen = (rarer_outcome <= _FEW_ERRORS * error) | (np.ptp(values, axis=1) == 0)
        seldom_seen &= np.logical_not(impossible.get(name, False))
        error = np.where(seldom_seen, np.maximum(error, one_excursion), error)
        means[name] = mean
        errors[name] = error + np.where(too_short, np.inf, 0)
    return means, errors


def as_fields(means: dict[str, PerCase], errors: dict[str, PerCase]) -> dict[str, PerCase]:
    """Both under the names that they have in a `Simulation`."""
    return means | {f"{name}_error": error for name, error in errors.items()}


def _ratio(amount: Samples | Counts, base: Counts) -> Samples:
    """Samples whose mean is the ratio of the two means, with its error by the delta method."""
    mean_base = base.mean(axis=1, keepdims=True)
    mean_base = np.where(mean_base > 0, mean_base, np.nan)
    ratio = amount.mean(axis=1, keepdims=True) / mean_base
    return ratio + (amount - ratio * base) / mean_base


def _always_zero(runs: Runs) -> dict[str, Mask | bool]:
    """Where the parameters make an estimate exactly 0, so that it has no error."""
    net = runs.net
    no_primary = runs.loads.lambda_p == 0
    no_secondary = False if runs.loads.lambda_s is None else runs.loads.lambda_s == 0
    no_energy = net.delta == 0
    never_admits = ~written_out(net, runs.policy).a.any(axis=(1, 2))
    return {
        "rho": no_primary,
        "mu_s": no_secondary | no_energy | (net.f_sd == 0),
        "primary_throughput": no_primary,
        "primary_queue": no_primary,
        "relay_queue": no_primary | never_admits | (overheard(net) == 0),
        "secondary_queue": no_secondary,
        "battery": no_energy or net.M == 0,
        "wasted_energy": no_energy or net.M == math.inf,
    }
