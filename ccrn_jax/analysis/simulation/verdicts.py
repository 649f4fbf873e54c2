"""Whether each queue of a simulation kept growing, settled, or has not had the time to show which.

Near its limit, a queue moves as a Brownian motion that is reflected at 0. docs/protocol.md says
what follows from that. Arrays are (cases, runs).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ccrn_jax.analysis.simulation.slot_rules import Events, Queues
from ccrn_jax.model.network import Network

_FALSE_ALARM = 1e-5  # the chance that noise alone makes a settled queue seem to drift
# Growth over its spread between runs. A queue that is at its limit reaches 1.32, and so no stable
# one passes that. The rest allows for the error of that ratio.
_ESCAPED, _ESCAPE_ERROR = 1.32, 5.0
_LEAST_RELAXATIONS = 5  # a queue that is still spreading seems to have had about one
_MOST_BIAS = 0.5  # in standard errors


class Record(NamedTuple):
    """Of the measured slots."""

    warmup: int
    slots: int
    counts: Events
    growth: Queues
    mean: Queues
    drift: Queues  # the mean over their second half, less that over the first


def mean_and_error(samples: Any) -> tuple[np.ndarray, np.ndarray]:
    return samples.mean(1), samples.std(1, ddof=1) / math.sqrt(samples.shape[1])


def judge(net: Network, lambda_p: np.ndarray, record: Record) -> dict[str, np.ndarray]:
    counts, bounded = record.counts, net.N < math.inf
    arrivals = {
        "primary": counts.primary_arrives,
        "relay": counts.admitted,
        "secondary": counts.secondary_arrives,
    }
    fields, needed = {}, np.zeros(len(lambda_p))
    for name, entering in arrivals.items():
        rate = np.asarray(entering).mean(1) / record.slots
        # A long backlog fills a finite relay, so from f_pd on any gain is one that will go on.
        doomed = (lambda_p >= net.f_pd) & (name == "primary" and bounded)
        growing = np.zeros(len(rate), bool)
        if name != "relay" or not bounded:
            growing = _growing(getattr(record.growth, name), rate, record.slots, doomed)
            wanted = np.maximum(_to_relax(record, name, rate), _to_stop_drifting(record, name))
            needed = np.maximum(needed, np.where(growing, 0, wanted))
        fields[f"{name}_growing"] = growing
    for name, size in (("relay", net.N), ("battery", net.M)):
        if size < math.inf:
            needed = np.maximum(needed, _to_stop_drifting(record, name, size))
    stable = ~np.any(list(fields.values()), axis=0)
    return fields | {"stable": stable, "too_short": needed > 0, "slots_needed": _rounded(needed)}


def _growing(growth: Any, rate: np.ndarray, slots: int, doomed: np.ndarray) -> np.ndarray:
    runs, (mean, error) = growth.shape[1], mean_and_error(growth)
    spread = np.maximum(error * math.sqrt(runs), np.sqrt(rate * (1 - rate) * slots))
    escaped = mean > spread * (_ESCAPED + _ESCAPE_ERROR / math.sqrt(runs))
    return (mean > np.maximum(4 * error, max(math.sqrt(slots) / 10, 2))) & (escaped | doomed)


def _to_relax(record: Record, name: str, rate: np.ndarray) -> np.ndarray:
    """The slots that an unbounded queue needs, or 0 if it had enough."""
    lengths = getattr(record.mean, name)
    runs, mean, variance = lengths.shape[1], lengths.mean(1), 2 * rate * (1 - rate)
    relaxation = np.divide(4 * mean**2, variance, out=np.zeros_like(mean), where=variance > 0)
    left = np.exp(-record.warmup / np.maximum(relaxation, 1e-9))
    bias = np.sqrt(runs * relaxation / (8 * record.slots)) * left
    short = (record.warmup + record.slots < _LEAST_RELAXATIONS * relaxation) | (bias > _MOST_BIAS)
    return short * np.maximum(max(25, 6 * math.log(runs)) * relaxation, 2 * record.slots)


def _to_stop_drifting(record: Record, name: str, size: float = 0) -> np.ndarray:
    """The same for any queue that is still on its way. One that is filling needs time to fill."""
    from scipy.special import stdtrit  # slow to import

    drift = getattr(record.drift, name)
    mean, error = mean_and_error(drift)
    drifting = abs(mean) > -stdtrit(drift.shape[1] - 1, _FALSE_ALARM / 2) * error
    drifting &= abs(mean) > 0.01 * getattr(record.mean, name).mean(1)
    filling = np.divide(size * record.slots / 2, mean, out=np.zeros_like(mean), where=mean > 0)
    return drifting * 10 * np.maximum(record.warmup + record.slots, 1.5 * filling)


def _rounded(slots: np.ndarray) -> np.ndarray:
    """Up to one figure, with NaN for none."""
    unit = 10 ** np.floor(np.log10(np.maximum(slots, 1)))
    return np.where(slots > 0, np.ceil(slots / unit) * unit, np.nan)
