"""Monte Carlo estimates of what the protocol does, with their standard errors."""

import concurrent.futures
import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ccrn_jax import checks
from ccrn_jax import progress as bars
from ccrn_jax.analysis import batches
from ccrn_jax.analysis.result import Answer
from ccrn_jax.analysis.simulation import slot_rules, verdicts
from ccrn_jax.analysis.simulation.slot_rules import Events, Loads, Queues
from ccrn_jax.model.network import Network, lean, states
from ccrn_jax.model.policy import Policy, check_values, fitted, unchecked
from ccrn_kernels import placement
from ccrn_kernels.native import cores
from ccrn_kernels.precision import in_float64, numbers, traced

SLOTS, RUNS = 100_000, 64
MAX_SLOTS = 10**9  # keeps the sum of a growing queue's lengths within 64 bits
MAX_RUNS = 1_000_000  # over the whole batch
_SLOTS_A_CALL = 10**7  # over all runs: Ctrl-C is heard between calls


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation(Answer):
    """Means over the runs. Each `x` has `x_error`, its standard error across them.

    Attributes:
        stable: false if a queue of packets kept growing. Its length and its delay are then those of
            this many slots, and settle nowhere. True is no verdict if the runs were `too_short`.
        primary_growing, relay_growing, secondary_growing: which did.
        too_short: whether some other queue had too few slots to settle. The means are then biased
            by the empty start, and every error is infinite.
        slots_needed: in that case, about the fewest `slots` that could do. Otherwise NaN.
        rho: the share of slots in which the primary user is busy.
        mu_p: the packets that leave its queue in such a slot.
        mu_s: the secondary user's own packets delivered in a slot.
        primary_throughput: primary packets delivered in a slot, directly or by the relay.
        primary_queue, relay_queue, secondary_queue, battery: lengths at the start of a slot.
        primary_delay, secondary_delay: slots from arrival to delivery, by Little's law.
        wasted_energy: quanta lost to a full battery in a slot.

    What is not defined is NaN: a delay with no arrivals, or the queue of a saturated user.
    """

    stable: Any
    primary_growing: Any
    relay_growing: Any
    secondary_growing: Any
    rho: Any
    rho_error: Any
    mu_p: Any
    mu_p_error: Any
    mu_s: Any
    mu_s_error: Any
    primary_throughput: Any
    primary_throughput_error: Any
    primary_queue: Any
    primary_queue_error: Any
    relay_queue: Any
    relay_queue_error: Any
    secondary_queue: Any
    secondary_queue_error: Any
    battery: Any
    battery_error: Any
    primary_delay: Any
    primary_delay_error: Any
    secondary_delay: Any
    secondary_delay_error: Any
    wasted_energy: Any
    wasted_energy_error: Any
    too_short: Any = False
    slots_needed: Any = math.nan

    _kind = "simulate"


@placement.follows_user
def simulate(
    net: Network,
    policy: Policy,
    lambda_p: Any,
    lambda_s: Any = None,
    slots: int = SLOTS,
    runs: int = RUNS,
    seed: int = 0,
    *,
    warmup: int | None = None,
    progress: Callable[[int, int], None] | bool | None = None,
) -> Simulation:
    """Runs the protocol slot by slot from empty queues. Policies and loads broadcast.

    Args:
        lambda_s: the secondary user's load. With None it always has a packet. With a number it has
            a real queue, and a choice that falls on an empty queue sends and spends nothing.
        slots: measured in each run, after `warmup` more, which default to a tenth as many.
        progress: called now and then with the slots done and the slots in all, for one run.
            True shows a bar.
    """
    if not callable(progress) and progress:
        with bars.chosen(progress, "slots", "simulation") as bar:
            return simulate(
                net, policy, lambda_p, lambda_s, slots, runs, seed, warmup=warmup, progress=bar
            )
    if traced(net, policy, lambda_p, lambda_s):
        raise ValueError(
            "simulate cannot run inside jax.jit, jax.vmap or jax.grad; pass it a batch"
        )
    policy = fitted(net, policy)
    check_values(policy)
    loads = _loads(lambda_p, lambda_s)
    shape = batches.batch_shape(policy, "lambda_p", loads.lambda_p, states(net))
    cases = math.prod(shape)
    options = settings(cases, slots, runs, seed, warmup)
    slots, runs, seed, warmup = options.values()
    options = {"lambda_s": None if lambda_s is None else np.asarray(lambda_s).tolist()} | options
    question = net, policy, {"lambda_p": loads.lambda_p}

    def flat(array: np.ndarray, *core: int) -> np.ndarray:
        return np.broadcast_to(array, shape + core).reshape(cases, *core)

    policy = unchecked(flat(policy.a, *net.shape), flat(policy.b, *net.shape))
    loads = jax.tree.map(flat, loads)
    rules = net if net.p_fa or net.p_md or net.listen_cost else lean(net)
    streams = np.random.SeedSequence(seed).generate_state(runs, np.uint64)

    def advance(queues: Queues, start: int, stop: int) -> tuple[Queues, Events, Queues]:
        totals: Any = None
        step = max(_SLOTS_A_CALL // max(cases * runs, 1), 63)
        for first in range(start, max(stop, start + 1), step):
            span = np.array([first, min(first + step, stop)])
            queues, *new = _on_all_cores(rules, policy, loads, streams, queues, span)
            totals = new if totals is None else jax.tree.map(np.add, totals, new)
            if callable(progress):
                progress(int(span[1]), warmup + slots)
        return queues, totals[0], totals[1]

    warm, _, _ = advance(Queues(*np.zeros((4, cases, runs), np.int64)), 0, warmup)
    halves = slots // 2, slots - slots // 2
    middle, *first = advance(warm, warmup, warmup + halves[0])
    final, *second = advance(middle, warmup + halves[0], warmup + slots)
    counts, lengths = jax.tree.map(np.add, first, second)
    record = verdicts.Record(
        warmup,
        slots,
        counts,
        growth=Queues(*np.subtract(final, warm)),
        mean=Queues(*np.divide(lengths, slots)),
        drift=Queues(*np.divide(second[1], halves[1]) - np.divide(first[1], max(halves[0], 1))),
    )
    fields = verdicts.judge(net, loads.lambda_p, record)
    if (too_short := fields["too_short"]).any():
        worst = np.nanargmax(fields["slots_needed"])
        warnings.warn(
            f"{slots:,} slots are too few for the queues to settle at lambda_p = "
            f"{loads.lambda_p[worst]:g}, so there is no verdict and no error bar there; it needs "
            f"at least {fields['slots_needed'][worst]:,.0f} slots, with the default warm-up",
            stacklevel=3,
        )
    fields |= _estimates(loads, counts, lengths, slots, too_short)
    found = Simulation(**{name: value.reshape(shape)[()] for name, value in fields.items()})
    return found._to(*question, **options)


def settings(
    cases: int, slots: int = SLOTS, runs: int = RUNS, seed: int = 0, warmup: int | None = None
) -> dict[str, Any]:
    """The settings of a simulation of so many cases, checked and with the defaults filled in."""
    slots = checks.whole("slots", slots, 1, MAX_SLOTS)
    return {
        "slots": slots,
        "runs": checks.whole("runs", runs, 2, MAX_RUNS // max(cases, 1)),
        "seed": checks.whole("seed", seed, 0, 2**63 - 1),
        "warmup": checks.whole("warmup", slots // 10 if warmup is None else warmup, 0, MAX_SLOTS),
    }


def _loads(lambda_p: Any, lambda_s: Any) -> Loads:
    given = {"lambda_p": lambda_p} | ({} if lambda_s is None else {"lambda_s": lambda_s})
    arrays = [numbers(name, value) for name, value in given.items()]
    for name, array in zip(given, arrays, strict=True):
        checks.probabilities(name, array)
    try:
        primary, *secondary = np.broadcast_arrays(*arrays)
    except ValueError:
        shapes = " and ".join(str(array.shape) for array in arrays)
        raise checks.BadValue("lambda_p", f"and lambda_s must broadcast; got {shapes}") from None
    return Loads(primary, secondary[0] if secondary else None)  # type: ignore[arg-type]


_each_run = jax.vmap(slot_rules.run, (None, None, None, 0, 0, None))
_each_case = jax.jit(jax.vmap(_each_run, (None, 0, 0, None, 0, None)))


@placement.on_cpu()
def _on_all_cores(
    net: Network, policy: Policy, loads: Loads, streams: Any, queues: Queues, span: np.ndarray
) -> Any:
    """XLA keeps a loop this small on one CPU core, so the runs go in equal shares to threads."""
    most = min(cores(), max(len(streams) // 8, 1)) if placement.platform() == "cpu" else 1
    threads = max(k for k in range(1, most + 1) if len(streams) % k == 0)

    def share(runs: np.ndarray) -> Any:
        own = Queues(*(queue[:, runs] for queue in queues))
        return in_float64(_each_case, net, policy, loads, streams[runs], own, span)

    with concurrent.futures.ThreadPoolExecutor(threads) as pool:
        shares = pool.map(placement.for_thread(share), np.split(np.arange(len(streams)), threads))
        return jax.tree.map(lambda *parts: np.concatenate(parts, 1), *shares)


def _estimates(
    loads: Loads, counts: Any, lengths: Any, slots: int, too_short: np.ndarray
) -> dict[str, np.ndarray]:
    def per(amount: np.ndarray, base: np.ndarray) -> np.ndarray:
        """Samples whose mean is the ratio of the means, with its error by the delta method."""
        mean = base.mean(1, keepdims=True)
        mean = np.where(mean > 0, mean, np.nan)
        ratio = amount.mean(1, keepdims=True) / mean
        return ratio + (amount - ratio * base) / mean

    secondary = lengths.secondary * (np.nan if loads.lambda_s is None else 1)
    samples = {
        "rho": counts.busy / slots,
        "mu_p": per(counts.primary_delivered + counts.admitted, counts.busy),
        "mu_s": counts.secondary_delivered / slots,
        "primary_throughput": (counts.primary_delivered + counts.relay_delivered) / slots,
        "primary_queue": lengths.primary / slots,
        "relay_queue": lengths.relay / slots,
        "secondary_queue": secondary / slots,
        "battery": lengths.battery / slots,
        "primary_delay": per(lengths.primary + lengths.relay, counts.primary_arrives),
        "secondary_delay": per(secondary, counts.secondary_arrives),
        "wasted_energy": counts.wasted / slots,
    }
    estimates = {}
    for name, values in samples.items():
        estimates[name], error = verdicts.mean_and_error(values)
        estimates[f"{name}_error"] = error + np.where(too_short, np.inf, 0)
    return estimates
