"""The simulation of a user's system: its runs, the verdict on them, and its estimates.

Nothing is known of how quickly such a system forgets its start. So each run is played a second time
with the same random numbers, from a state that is drawn from the long run of the decoupled model.
If that changes a mean by more than noise and a part of its error, the runs were too short.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int

from ccrn_jax.analysis import batches
from ccrn_jax.analysis.simulation import estimates, verdicts
from ccrn_jax.analysis.simulation.limit import long_backlog
from ccrn_jax.analysis.simulation.runs import PerCase
from ccrn_jax.analysis.simulation.slot_rules import Loads
from ccrn_jax.analysis.simulation.table_runs import TableRuns
from ccrn_jax.analysis.simulation.verdicts import Verdict
from ccrn_jax.model.chains import slot_chain, slot_weights
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.state_order import band_width, choices
from ccrn_jax.model.tabulated import Tabulated, states, table_of
from ccrn_kernels.chains.chunked import RunsOnNumpy, solve_footprint
from ccrn_kernels.execution.arrays import EitherArray


def simulate(
    runs: TableRuns, warmup: int, slots: int, progress: Callable[[int, int], None] | None
) -> tuple[Verdict, dict[str, PerCase | dict[str, PerCase]]]:
    """The verdict on each case, and the fields of a `SystemSimulation` that are estimates."""
    length = warmup + slots

    def reporter(done_before: int) -> Callable[[int], None]:
        return lambda slot: progress((done_before + slot) // 2, length) if progress else None

    at_start = np.zeros((len(runs.lambda_p), len(runs.streams)), int)
    record, totals = runs.measure(at_start, warmup, slots, reporter(0))
    typical = _typical_states(runs, rho=totals.busy.mean(axis=1) / slots)
    _, from_typical = runs.measure(typical, warmup, slots, reporter(length))

    loads = Loads(runs.lambda_p, None)
    pairs = zip(jax.tree.leaves(totals), jax.tree.leaves(from_typical), strict=True)
    most_held = float(np.max(table_of(runs.system).held))
    verdict = verdicts.judge_by_second_start(
        record, loads, long_backlog(runs.system, runs.policy, loads), list(pairs), most_held
    )

    named = {name: sums / slots for name, sums in totals.named.items()}
    samples = estimates.samples_of(record, has_secondary_queue=False)
    is_variable = "battery" in runs.system._listing.variables
    unknown = np.full(at_start.shape, math.nan)
    samples["battery"] = named.get("battery", unknown) if is_variable else unknown
    samples["wasted_energy"] = unknown
    no_load = dict.fromkeys(["rho", "primary_queue"], runs.lambda_p == 0)
    means, errors = estimates.with_errors(named, {}, record, verdict.too_short, verdict.memory)
    own = estimates.with_errors(samples, no_load, record, verdict.too_short, verdict.memory)
    return verdict, {**estimates.as_fields(*own), "named_means": means, "named_errors": errors}


def _typical_states(runs: TableRuns, rho: PerCase) -> Int[np.ndarray, "cases runs"]:
    """States that are spread evenly over the long run in which a share ρ of the slots is busy."""

    def footprint(system: Tabulated) -> int:
        size, width = states(system), band_width(system)
        return size * (4 * width + 8) + solve_footprint(size, width)

    # Some slots stay idle, as they were when the runs began.
    pi = batches.run(_distribution, runs.system, runs.policy, np.minimum(rho, 0.99), footprint)
    quantiles = (np.arange(len(runs.streams)) + 0.5) / len(runs.streams)
    each = [np.searchsorted(cumulative, quantiles) for cumulative in np.cumsum(pi, axis=1)]
    return np.array(each, int).reshape(len(rho), len(quantiles))


@RunsOnNumpy
def _distribution(
    system: Tabulated, policy: Policy, rho: batches.Loads, active: batches.Active
) -> Float[EitherArray, "*batch states"]:
    weights = slot_weights(system, rho)
    return slot_chain(system).distribution(choices(system, policy), weights, active)
