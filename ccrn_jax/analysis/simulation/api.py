"""`simulate`: checks its arguments, plays the runs, and judges them."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, cast

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, Real

from ccrn_jax import checks
from ccrn_jax import progress as bars
from ccrn_jax.analysis import batches
from ccrn_jax.analysis.simulation import of_system
from ccrn_jax.analysis.simulation.estimates import estimate
from ccrn_jax.analysis.simulation.limit import long_backlog
from ccrn_jax.analysis.simulation.result import Simulation, SystemSimulation
from ccrn_jax.analysis.simulation.runs import PerCase, Runs, measure
from ccrn_jax.analysis.simulation.slot_rules import Loads
from ccrn_jax.analysis.simulation.table_runs import TableRuns
from ccrn_jax.analysis.simulation.verdicts import Verdict, judge
from ccrn_jax.analysis.snapshots import snapshot
from ccrn_jax.model.given import Net, checked_system
from ccrn_jax.model.network import Network
from ccrn_jax.model.played.explored import Explored
from ccrn_jax.model.policy import Policy, check_values, fitted, unchecked
from ccrn_jax.model.tabulated import entries, states
from ccrn_kernels.execution import placement
from ccrn_kernels.execution.precision import numbers, traced

Load: TypeAlias = Real[ArrayLike, "*#batch"] | Sequence[float]

SLOTS = 100_000
RUNS = 64
MAX_SLOTS = 10**9  # keeps the sum of a growing queue's lengths within 64 bits
MAX_RUNS = 1_000_000  # over the whole batch


@placement.on_users_devices
def simulate(
    net: Net,
    policy: Policy,
    lambda_p: Load,
    lambda_s: Load | None = None,
    slots: int = SLOTS,
    runs: int = RUNS,
    seed: int = 0,
    *,
    warmup: int | None = None,
    progress: Callable[[int, int], None] | bool | None = None,
) -> Simulation:
    """Plays the protocol slot by slot from empty queues, and estimates its long-run means.

    Args:
        net: a `Network`, whose battery and relay may be unbounded, or a `System`.
        policy: the secondary user's policy. Its leading axes broadcast with the loads to a batch.
        lambda_p: the probability that a primary packet arrives in a slot.
        lambda_s: the same for the secondary user. With None it always has a packet. With a number
            it has a real queue, and a choice that falls on an empty queue sends and spends nothing.
            A `System` takes none, since any such queue is part of its state.
        slots: the slots measured in each run.
        runs: the independent runs of each case. An estimate's miss over its error follows
            Student's t with `runs - 1` degrees of freedom.
        seed: fixes the random numbers, which all cases of a batch share.
        warmup: the slots played before those measured. The default is a tenth of `slots`.
        progress: called now and then with the slots done and the slots in all, for one run.
            True shows a bar.

    Returns:
        A `Simulation` whose fields have the shape of the batch. Where the runs were too short to
        show the long run, `too_short` is true, the errors are infinite, and a warning says so.

    Raises:
        ValueError: if an argument is out of range, if the shapes do not broadcast, or if the call
            is inside `jax.jit`, `jax.vmap` or `jax.grad`.

    Example:
        >>> import ccrn_jax as ccrn
        >>> net = ccrn.Network(M=2, N=2)
        >>> run = ccrn.simulate(net, ccrn.Policy(a=0, b=1), 0.2, slots=20_000)
        >>> print(f"{run.rho:.2f} +- {run.rho_error:.3f}")  # lambda_p / f_pd, with no relaying
        0.67 +- 0.002
    """
    if traced(net, policy, lambda_p, lambda_s):
        raise ValueError(
            "simulate cannot run inside jax.jit, jax.vmap or jax.grad; pass it a batch"
        )
    system = checked_system(net)
    if lambda_s is not None and not isinstance(system, Network):
        problem = "is for a Network. A System keeps any queue of its own packets in its state"
        raise checks.BadValue("lambda_s", problem)
    policy = snapshot(fitted(system, policy))  # `progress` might refill the caller's arrays
    check_values(policy)
    loads = snapshot(_checked_loads(lambda_p, lambda_s))
    each = max(states(system), entries(system))
    shape = batches.batch_shape(system, policy, "lambda_p", loads.lambda_p, each)
    options = settings(math.prod(shape), slots, runs, seed, warmup)

    def flat(array: Float[ArrayLike, "..."], *core: int) -> Float[np.ndarray, "cases ..."]:
        return np.broadcast_to(array, shape + core).reshape(math.prod(shape), *core)

    policies = unchecked(flat(policy.a, *system.shape), flat(policy.b, *system.shape))
    flat_loads = jax.tree.map(flat, loads)
    streams = np.random.SeedSequence(options["seed"]).generate_state(options["runs"], np.uint64)
    lengths = options["warmup"], options["slots"]
    function_or_flag = progress if callable(progress) else bool(progress)
    estimates: Mapping[str, object]
    with bars.chosen(function_or_flag, "slots", "simulation") as report:
        if isinstance(system, Explored):
            table_runs = TableRuns(system, policies, flat_loads.lambda_p, streams)
            verdict, estimates = of_system.simulate(table_runs, *lengths, report)
        else:
            network_runs = Runs(cast(Network, system), policies, flat_loads, streams)
            verdict, estimates = _simulate_network(network_runs, *lengths, report)
    if verdict.too_short.any():
        message = _too_short_message(verdict, flat_loads.lambda_p, options["slots"])
        warnings.warn(message, stacklevel=3)

    growing = verdict.growing
    fields = {
        "stable": ~(growing.primary | growing.relay | growing.secondary),
        "primary_growing": growing.primary,
        "relay_growing": growing.relay,
        "secondary_growing": growing.secondary,
        "too_short": verdict.too_short,
        "slots_needed": verdict.slots_needed,
        **estimates,
    }
    result_class = SystemSimulation if isinstance(system, Explored) else Simulation
    found = result_class(**jax.tree.map(lambda value: value.reshape(shape)[()], fields))
    given_lambda_s = None if lambda_s is None else np.asarray(lambda_s).tolist()
    return found._to(
        system, policy, {"lambda_p": loads.lambda_p}, lambda_s=given_lambda_s, **options
    )


def _simulate_network(
    runs: Runs, warmup: int, slots: int, progress: Callable[[int, int], None] | None
) -> tuple[Verdict, dict[str, PerCase]]:
    """The verdict on each case, and the fields of a `Simulation` that are estimates."""
    net = runs.net
    if not (net.p_fa or net.p_md or net.listen_cost):
        runs = dataclasses.replace(runs, net=net._without_defaults())
    backlog = long_backlog(net, runs.policy, runs.loads)
    record = measure(runs, warmup, slots, progress)
    verdict = judge(runs, record, backlog)
    return verdict, estimate(runs, record, verdict.too_short, verdict.memory)


def settings(
    cases: int, slots: int = SLOTS, runs: int = RUNS, seed: int = 0, warmup: int | None = None
) -> dict[str, int]:
    """`slots`, `runs`, `seed` and `warmup` for so many cases, checked and with their defaults."""
    slots = checks.whole("slots", slots, 1, MAX_SLOTS)
    return {
        "slots": slots,
        "runs": checks.whole("runs", runs, 2, MAX_RUNS // max(cases, 1)),
        "seed": checks.whole("seed", seed, 0, 2**63 - 1),
        "warmup": checks.whole("warmup", slots // 10 if warmup is None else warmup, 0, MAX_SLOTS),
    }


def _checked_loads(lambda_p: Load, lambda_s: Load | None) -> Loads[Float[np.ndarray, "*batch"]]:
    """The loads as float64 probabilities of one shape."""
    primary = numbers("lambda_p", lambda_p)
    checks.probabilities("lambda_p", primary)
    if lambda_s is None:
        return Loads(primary, None)

    secondary = numbers("lambda_s", lambda_s)
    checks.probabilities("lambda_s", secondary)
    try:
        return Loads(*np.broadcast_arrays(primary, secondary))
    except ValueError:
        problem = f"and lambda_s must broadcast; got {primary.shape} and {secondary.shape}"
        raise checks.BadValue("lambda_p", problem) from None


def _too_short_message(verdict: Verdict, lambda_p: PerCase, slots: int) -> str:
    """The warning for the case that needs the most slots."""
    worst = np.nanargmax(verdict.slots_needed)
    needed = verdict.slots_needed[worst]
    missing = "no verdict and no error bar"
    if verdict.growing.primary[worst]:
        missing = "no error bar"
    remedy = f"it needs at least {needed:,.0f} slots, with the default warm-up"
    if needed == math.inf:
        remedy = "no number of slots would do at that load"
    return (
        f"{slots:,} slots are too few for the queues to settle at lambda_p = "
        f"{lambda_p[worst]:g}, so there is {missing} there; {remedy}"
    )
