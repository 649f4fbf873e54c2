"""Whether each queue of a simulation grows without bound, has settled, or needs more slots.

A *case* is a policy and its loads. It has several independent *runs*, each of which starts empty,
plays a warm-up, and is then measured for `record.slots`. An *error* is a standard error over runs.

A queue's *limit* is the most load that it can carry. Near that, it moves as a Brownian motion with
drift d and variance σ² a slot, reflected at 0. Its mean is then m = σ²/(2|d|), and it forgets its
start in a relaxation time τ = σ²/d² = 4m²/σ².

Each run is also continued beside two *copies* with the same random numbers, one begun empty and one
filled. A copy's *excursion* lasts until it *coalesces*, or reaches the same state as the run.

Each function named `_slots_to...` is one test. It returns the slots to try next for each case that
fails it, and 0 for the others.
"""

import math
from typing import NamedTuple

import numpy as np

from ccrn_jax.analysis.simulation import coupling
from ccrn_jax.analysis.simulation.coupling import Excursion
from ccrn_jax.analysis.simulation.estimates import mean_and_error
from ccrn_jax.analysis.simulation.limit import Backlog
from ccrn_jax.analysis.simulation.runs import Counts, Mask, PerCase, Record, Runs, Samples
from ccrn_jax.analysis.simulation.slot_rules import Loads, Queues

_FALSE_ALARM = 1e-5  # the chance that noise alone makes a settled queue seem to drift
# The mean growth over its spread between runs. At its limit a queue's length is half-normal, for
# which that is √(2/(π - 2)) = 1.32, and no stable one passes it. The margin, over √runs, allows for
# the error of that ratio.
_GROWTH_AT_THE_LIMIT = 1.32
_GROWTH_MARGIN = 5.0
_LEAST_RELAXATIONS = 5  # a queue that is still spreading seems to have had about one
_MOST_BIAS = 0.5  # from the empty start, in standard errors
_MOST_BACKLOG_EFFECT = 0.25  # of one long primary backlog on the mean queue, in standard errors
_MOST_EXCURSION_EFFECT = 1.0  # the same for the longest excursions of the copies
_LEAST_ARRIVALS = 200  # over all runs, for a mean delay to be about normal
_LEAST_MEMORY = 3  # an event that was never seen may well have been due three times
_BLIND_STEP = 10  # the factor by which to lengthen a run, where nothing says how much it needs


class Verdict(NamedTuple):
    """What the runs of each case can be trusted for."""

    growing: Queues[Mask]  # without bound
    too_short: Mask  # whether any test failed
    slots_needed: PerCase  # NaN unless too short
    memory: PerCase  # the slots that one excursion from the usual states may last


def judge(runs: Runs, record: Record, backlog: Backlog) -> Verdict:
    """The verdict on each case, from its runs and from what theory knows of its primary queue."""
    counts = record.counts
    capacities = Queues(math.inf, runs.net.M, runs.net.N, math.inf)
    arrivals = Queues(
        primary=counts.primary_arrives,
        battery=counts.harvested,
        relay=counts.admitted,
        secondary=counts.secondary_arrives,
    )
    rates = Queues(*(count.mean(axis=1) / record.slots for count in arrivals))
    growing = _growing(runs, record, backlog, capacities, rates)

    needs = [_slots_to_see_arrivals(record, load) for load in runs.loads if load is not None]
    needs.append(_slots_to_cover_backlogs(record, backlog, growing.primary))
    for k, capacity in enumerate(capacities):
        to_settle = _slots_to_stop_drifting(record, k, capacity)
        if capacity == math.inf:
            relaxation = _relaxation_from_mean(record, record.length_sums[k], rates[k])
            to_settle = np.maximum(to_settle, _slots_to_relax(record, relaxation))
        to_escape = _slots_to_relax(record, _relaxation_from_growth(record, record.growth[k]))
        needs.append(np.where(growing[k], to_escape, to_settle))
    needed = np.max(needs, axis=0)

    # The copies cost more slots, so they are kept for the cases that have passed so far.
    passed = needed == 0
    empty, filled = coupling.follow_copies(runs, record, growing, passed)
    needed = np.where(passed, _slots_to_cover_excursions(record, growing, empty, filled), needed)

    durations = [backlog.duration, empty.duration.mean(axis=1), filled.duration.mean(axis=1)]
    return Verdict(
        growing=growing,
        too_short=needed > 0,
        slots_needed=np.where(needed > 0, _rounded_up(needed), np.nan),
        memory=np.max(durations, axis=0).clip(min=_LEAST_MEMORY),
    )


def judge_by_second_start(
    record: Record,
    loads: Loads[PerCase],
    backlog: Backlog,
    sums: list[tuple[Samples, Samples]],
    most_held: float,
) -> Verdict:
    """The same for a user's system, whose relay is the packets that its state holds.

    In place of the copies, `sums` has each total of the runs, beside that of runs with the same
    random numbers and another start.
    """
    rate = record.counts.primary_arrives.mean(axis=1) / record.slots
    outgrew = _outgrew_the_limit(record.growth.primary, rate, record.slots)
    growing = backlog.endless | (backlog.undecided & outgrew)

    relaxation = _relaxation_from_mean(record, record.length_sums.primary, rate)
    to_settle = [
        _slots_to_relax(record, relaxation),
        _slots_to_stop_drifting(record, Queues._fields.index("primary"), math.inf),
        _slots_to_stop_drifting(record, Queues._fields.index("relay"), most_held),
        *(_slots_to_forget_the_start(record, *pair) for pair in sums),
    ]
    to_escape = _slots_to_relax(record, _relaxation_from_growth(record, record.growth.primary))
    needs = [
        _slots_to_see_arrivals(record, loads.lambda_p),
        _slots_to_cover_backlogs(record, backlog, growing),
        np.where(growing, to_escape, np.max(to_settle, axis=0)),
    ]
    needed = np.max(needs, axis=0)
    never = np.zeros_like(growing)
    return Verdict(
        growing=Queues(growing, never, never, never),
        too_short=needed > 0,
        slots_needed=np.where(needed > 0, _rounded_up(needed), np.nan),
        memory=backlog.duration.clip(min=_LEAST_MEMORY),
    )


def _slots_to_forget_the_start(record: Record, sums: Samples, from_elsewhere: Samples) -> PerCase:
    """Fails runs whose total differs from that of another start, beyond chance and its error."""
    from scipy.special import stdtrit  # slow to import

    mean, error = mean_and_error(sums)
    bias, noise = mean_and_error(sums - from_elsewhere)
    significant = abs(bias) > -stdtrit(sums.shape[1] - 1, _FALSE_ALARM / 2) * noise
    sizeable = abs(bias) > np.maximum(_MOST_BIAS * error, 1e-4 * abs(mean))
    return np.where(significant & sizeable, _BLIND_STEP * (record.warmup + record.slots), 0.0)


def _growing(
    runs: Runs, record: Record, backlog: Backlog, capacities: Queues[float], rates: Queues[PerCase]
) -> Queues[Mask]:
    """Which queues grow without bound. Theory decides where it can, and the runs elsewhere."""
    outgrew = [
        _outgrew_the_limit(growth, rate, record.slots) & (capacity == math.inf)
        for growth, rate, capacity in zip(record.growth, rates, capacities, strict=True)
    ]
    seen = Queues(*outgrew)
    # Theory finds the primary load at or above its limit (`endless`), below it, or `undecided`.
    primary = backlog.endless | (backlog.undecided & seen.primary)
    secondary = seen.secondary
    if runs.loads.lambda_s is not None:  # an endless backlog leaves it no idle slot
        secondary = secondary | (primary & (runs.loads.lambda_s > 0))
    return seen._replace(primary=primary, secondary=secondary)


def _outgrew_the_limit(growth: Counts, rate: PerCase, slots: int) -> Mask:
    """Whether a queue with this rate of arrivals gained more than one at its limit could."""
    runs = growth.shape[1]
    mean, error = mean_and_error(growth)
    spread_of_arrivals = np.sqrt(rate * (1 - rate) * slots)
    spread = np.maximum(error * math.sqrt(runs), spread_of_arrivals)
    beyond_the_limit = mean > spread * (_GROWTH_AT_THE_LIMIT + _GROWTH_MARGIN / math.sqrt(runs))
    beyond_noise = mean > np.maximum(4 * error, max(math.sqrt(slots) / 10, 2))
    return beyond_the_limit & beyond_noise


def _relaxation_from_mean(record: Record, length_sums: Counts, rate: PerCase) -> PerCase:
    """τ = 4m²/σ² of a stable queue, whose departures are taken to vary as its arrivals do."""
    mean = length_sums.mean(axis=1) / record.slots
    variance = 2 * rate * (1 - rate)
    return np.divide(4 * mean**2, variance, out=np.zeros_like(mean), where=variance > 0)


def _relaxation_from_growth(record: Record, growth: Counts) -> PerCase:
    """τ = σ²/d² of a growing queue: about how long it may still run empty."""
    drift = growth.mean(axis=1) / record.slots
    variance = growth.var(axis=1, ddof=1) / record.slots
    return np.divide(variance, drift**2, out=np.zeros_like(drift), where=drift > 0)


def _slots_to_relax(record: Record, relaxation: PerCase) -> PerCase:
    """Fails a run that lasts few relaxation times, or whose empty start still biases its mean."""
    runs = record.end.primary.shape[1]
    left_after_warmup = np.exp(-record.warmup / np.maximum(relaxation, 1e-9))
    # With no warm-up the bias is m·τ/(2·slots), and the error is m·√(2τ/(runs·slots)).
    bias_in_errors = np.sqrt(runs * relaxation / (8 * record.slots)) * left_after_warmup
    too_few = record.warmup + record.slots < _LEAST_RELAXATIONS * relaxation
    # The default warm-up, a tenth of this, cuts the bias faster than more runs cut the error.
    enough = np.maximum(max(25, 6 * math.log(runs)) * relaxation, 2 * record.slots)
    return np.where(too_few | (bias_in_errors > _MOST_BIAS), enough, 0.0)


def _slots_to_stop_drifting(record: Record, k: int, capacity: float) -> PerCase:
    """Fails runs if the mean length of queue k differs between their first and second halves.

    That difference is `record.drift`. A finite queue that is rising needs a warm-up to fill in.
    """
    from scipy.special import stdtrit  # slow to import

    runs = record.drift[k].shape[1]
    drift, error = mean_and_error(record.drift[k])
    mean_length = record.length_sums[k].mean(axis=1) / record.slots
    significant = abs(drift) > -stdtrit(runs - 1, _FALSE_ALARM / 2) * error
    sizeable = abs(drift) > 0.01 * mean_length

    slots_to_fill = np.zeros_like(drift)
    if capacity < math.inf:
        np.divide(capacity * record.slots / 2, drift, out=slots_to_fill, where=drift > 0)
    warmup_needed = np.maximum(record.warmup + record.slots, 1.5 * slots_to_fill)
    # The default warm-up is a tenth of the slots.
    return np.where(significant & sizeable, 10 * warmup_needed, 0.0)


def _slots_to_see_arrivals(record: Record, load: PerCase) -> PerCase:
    """Fails a load above 0 that brings too few packets."""
    runs = record.end.primary.shape[1]
    with np.errstate(over="ignore"):
        least = np.divide(_LEAST_ARRIVALS / runs, load, out=np.zeros_like(load), where=load > 0)
    return np.where(record.slots < least, least, 0.0)


def _slots_to_cover_backlogs(record: Record, backlog: Backlog, growing: Mask) -> PerCase:
    """Fails runs that are short beside a long primary backlog, whether or not they met one.

    Theory gives its `duration`, τ, and its `area`, the sum of the queue's lengths while it lasts.
    """
    to_relax = _slots_to_relax(record, backlog.duration)
    to_relax = np.where(backlog.undecided & growing, 0.0, to_relax)

    # Below the limit, one backlog more or less must be lost in the error of the mean queue.
    least_error = backlog.area / _MOST_BACKLOG_EFFECT
    to_dilute = _slots_to_dilute(record, record.length_sums.primary, least_error)

    # Above it no slot is idle in the long run, so idle slots are left over from the start.
    idle, error = mean_and_error(record.slots - record.counts.busy)
    to_escape = np.where(idle > 3 * error, _BLIND_STEP * record.slots, 0.0)
    return np.maximum(to_relax, np.where(growing, to_escape, to_dilute))


def _slots_to_cover_excursions(
    record: Record, growing: Queues[Mask], empty: Excursion, filled: Excursion
) -> PerCase:
    """Fails runs whose copies did not coalesce, or show a bias or an excursion beyond the error."""
    from scipy.special import chdtri  # slow to import

    # The error that a few runs show may be far below the true one, so this takes its 95% bound.
    freedom = record.end.primary.shape[1] - 1
    most_effect = _MOST_EXCURSION_EFFECT * math.sqrt(freedom / chdtri(freedom, 0.95))

    still_apart = (empty.apart | filled.apart).any(axis=1)
    needs = [np.where(still_apart, _BLIND_STEP * (record.warmup + record.slots), 0.0)]
    for k, length_sums in enumerate(record.length_sums):
        mean, error = mean_and_error(length_sums)

        # What the empty copy lacks after a warm-up is what the runs lacked.
        bias, noise = mean_and_error(empty.excess_after_warmup[k])
        to_forget = np.where(abs(bias) - noise > _MOST_BIAS * error, 4 * record.slots, 0.0)

        area = np.maximum(_rare_area(empty.excess[k]), _rare_area(filled.excess[k]))
        to_dilute = _slots_to_dilute(record, length_sums, area / most_effect)
        absorbed = (error == 0) & (mean > 0)  # it has filled for good, as a battery does if δ = 1
        to_dilute = np.where(absorbed, 0.0, to_dilute)

        needs.append(np.where(growing[k], 0.0, np.maximum(to_forget, to_dilute)))
    return np.max(needs, axis=0)


def _rare_area(excess: Samples) -> PerCase:
    """What one long excursion that comes by chance adds to the sum of a queue's lengths.

    `excess` is a copy's length less its run's, summed over the excursion. With c² the squared
    coefficient of variation of its size, the result is the mean size times c², which weights each
    excursion by its size. Where c² < 1, a steady drift brought the copies back from further than
    chance would take a run. A second factor c² then gives about σ⁴/|d|³, however far they started.
    """
    size = abs(excess)
    mean = size.mean(axis=1)
    variation = np.divide(size.var(axis=1), mean**2, out=np.zeros_like(mean), where=mean > 0)
    return mean * variation * np.minimum(variation, 1)


def _slots_to_dilute(record: Record, length_sums: Counts, least_error: PerCase) -> PerCase:
    """Fails runs if the sum of a queue's lengths, over them all, has less than this error.

    With so small an error, one rare excursion more or less would move the sum by more than the
    error admits. Longer runs raise the error of the sum, while they lower that of the mean.
    """
    runs = length_sums.shape[1]
    _, error_of_mean = mean_and_error(length_sums)
    error = runs * error_of_mean
    shortfall = np.divide(least_error, error, out=np.full_like(error, np.inf), where=error > 0)
    # That error grows as √slots, and faster once the runs meet the rare excursions.
    factor = 2 * np.minimum(shortfall, math.sqrt(_BLIND_STEP)) ** 2
    return np.where(error < least_error, factor * record.slots, 0.0)


def _rounded_up(slots: PerCase) -> PerCase:
    """The slots, rounded up to one significant figure."""
    unit = 10 ** np.floor(np.log10(np.clip(slots, 1, 1e300)))
    return np.ceil(slots / unit) * unit
