"""The real protocol, with the primary queue in the state."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ccrn_jax import checks
from ccrn_jax.analysis import batches
from ccrn_jax.analysis.backlog import highest_backlogged_rate
from ccrn_jax.analysis.coupled import informed, queues
from ccrn_jax.analysis.coupled.operating_point import evaluate
from ccrn_jax.analysis.model import Merit, Model
from ccrn_jax.analysis.relaxation import Relaxation
from ccrn_jax.analysis.results import OperatingPoint, Queues, where_stable
from ccrn_jax.model.network import Network, band_width, drains_while_busy, is_finite, states
from ccrn_jax.model.policy import Policy
from ccrn_kernels.dispatch import queue_footprint
from ccrn_kernels.precision import traced

MAX_PHASES = 3_000
_FEW_PHASES, _QUICK_WORK = 121, 3e9


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coupled(Model):
    max_delay: float | None = None
    name, has_delay, analysis = "coupled", True, staticmethod(evaluate)

    def check(self, net: Network) -> None:
        if not is_finite(net) or states(net) > MAX_PHASES:
            raise checks.BadValue(
                "model",
                f"coupled needs finite M and N with (M + 1)·(N + 1) <= {MAX_PHASES:,}; got "
                f"M = {net.M}, N = {net.N}. Simulation serves any size.",
            )

    def lambda_p_max(self, net: Network) -> float:
        return highest_backlogged_rate(net)

    def lacks_relaxation(self, net: Network) -> str | None:
        if drains_while_busy(net):
            return "for the coupled model with p_md or listen_cost"
        return None if self.max_delay is None else "that allows for max_delay"

    def relaxation(self, net: Network, load: float) -> Relaxation:
        return informed.Informed(net, load)

    def ceiling(self, net: Network, loads: np.ndarray) -> np.ndarray:
        if drains_while_busy(net):
            return np.full(len(loads), np.nan)
        return informed.bounds(net, loads)

    def quick_ceiling(self, net: Network, loads: int) -> bool:
        quick = states(net) <= _FEW_PHASES or informed.work(net) * loads <= _QUICK_WORK
        return quick and self.max_delay is None

    def queues(self, net: Network, policy: Policy, lambda_p: Any, longest: int) -> Queues:
        def footprint(net: Network) -> int:
            return self.footprint(net) + 8 * states(net) + 3 * longest

        found = batches.run(queues.analysis(longest), net, policy, lambda_p, footprint)
        if not traced(found) and (np.isnan(found.primary_queue) & found.stable).any():
            raise ArithmeticError(f"the queues of a policy on {net} could not be resolved")
        return found

    def distribution(self, net: Network, policy: Policy, lambda_p: Any, rho: Any) -> Any:
        return self.queues(net, policy, np.asarray(lambda_p), 0).distribution

    def footprint(self, net: Network) -> int:
        return 2 * states(net) + queue_footprint(states(net))

    def work(self, net: Network) -> int:
        rising = states(net) ** 2 * (states(net) // 20 + band_width(net) + 8) + 500
        return rising * (12 if drains_while_busy(net) else 1)

    def constrain(self, point: OperatingPoint) -> OperatingPoint:
        if self.max_delay is None:
            return point
        return where_stable(
            dataclasses.replace(point, stable=point.primary_delay <= self.max_delay)
        )

    def merit(self, net: Network, policy: Policy, lambda_p: Array, active: Array) -> Merit:
        point = evaluate(net, policy, lambda_p, active)
        merit = jnp.where(point.stable, point.mu_s, -1.0)
        if self.max_delay is None:
            return merit, None
        delay = jnp.where(point.stable, jnp.minimum(point.primary_delay, 1e30), self.max_delay / 2)
        return merit, jnp.log(delay / self.max_delay) + 1e-12  # so rounding cannot break the bound
