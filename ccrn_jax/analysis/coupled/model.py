"""The coupled model, for any finite system."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ccrn_jax import checks
from ccrn_jax.analysis import batches
from ccrn_jax.analysis.backlog import highest_backlogged_rate
from ccrn_jax.analysis.batches import Active, Loads
from ccrn_jax.analysis.box_bounds import BoxBounds
from ccrn_jax.analysis.coupled import informed, operating_point, queues
from ccrn_jax.analysis.interface import Merit, Model, PerLoad, Throughput
from ccrn_jax.analysis.results import OperatingPoint, Queues, where_stable
from ccrn_jax.model import pytree
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.state_order import band_width
from ccrn_jax.model.structure import structure_of
from ccrn_jax.model.system import System, states
from ccrn_kernels.chains.chunked import queue_footprint
from ccrn_kernels.execution.arrays import EitherArray
from ccrn_kernels.execution.precision import traced

MAX_PHASES = 3_000

# The informed bound is worked out unasked for so few states, or for so few multiply-adds.
_FEW_STATES = 121
_QUICK_WORK = 3e9


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coupled(Model):
    """A slot is busy just when the primary queue holds a packet, so busy slots come in runs."""

    max_delay: float | None = None  # a policy with a longer mean primary delay counts as unstable

    name = "coupled"
    has_delay = True
    analysis = staticmethod(operating_point.evaluate)

    def throughput(
        self, system: System, policy: Policy, lambda_p: Loads, active: Active
    ) -> Throughput:
        if self.max_delay is None:
            return operating_point.throughput(system, policy, lambda_p, active)
        return super().throughput(system, policy, lambda_p, active)

    def check(self, system: System) -> None:
        if not system._is_finite() or states(system) > MAX_PHASES:
            sizes = ", ".join(f"{k} = {x}" for k, x in pytree.static_fields(system).items())
            raise checks.BadValue(
                "model",
                f"coupled needs finite M and N with (M + 1)·(N + 1) <= {MAX_PHASES:,}; got "
                f"{sizes}. Simulation serves any size.",
            )

    def constrain(self, point: OperatingPoint) -> OperatingPoint:
        if self.max_delay is None:
            return point
        assert point.primary_delay is not None
        too_slow = point.primary_delay > self.max_delay  # false for NaN, which stays unresolved
        return where_stable(dataclasses.replace(point, stable=point.stable & ~too_slow))

    def queues(self, system: System, policy: Policy, lambda_p: Loads, longest: int) -> Queues:
        """The queues' lengths, with the tail of the primary queue up to `longest` packets.

        Raises:
            ArithmeticError: if they could not be resolved.
        """

        def footprint(system: System) -> int:
            return self.footprint(system) + 8 * states(system) + 3 * longest

        found = batches.run(queues.analysis(longest), system, policy, lambda_p, footprint)
        if not traced(found) and (np.isnan(found.primary_queue) & found.stable).any():
            raise ArithmeticError(f"the queues of a policy on {system} could not be resolved")
        return found

    def distribution(
        self, system: System, policy: Policy, lambda_p: Loads | None, rho: Loads | None
    ) -> Float[EitherArray, "*batch_and_lattice"]:
        return self.queues(system, policy, np.asarray(lambda_p), longest=0).distribution

    def lambda_p_max(self, system: System) -> float:
        limit = highest_backlogged_rate(system)
        return super().lambda_p_max(system) if limit is None else limit

    def merit(self, system: System, policy: Policy, lambda_p: Loads, active: Active) -> Merit:
        """The excess is the logarithm of the delay over `max_delay`."""
        if self.max_delay is None:
            stable, mu_s = operating_point.throughput(system, policy, lambda_p, active)
            return Merit(jnp.where(stable, mu_s, -1.0), excess=None)
        point = operating_point.evaluate(system, policy, lambda_p, active)
        value = jnp.where(point.stable, point.mu_s, -1.0)
        assert point.primary_delay is not None
        finite_delay = jnp.minimum(point.primary_delay, 1e30)
        delay = jnp.where(point.stable, finite_delay, self.max_delay / 2)
        margin = 1e-12  # so that rounding cannot break the bound
        return Merit(value, excess=jnp.log(delay / self.max_delay) + margin)

    def why_no_box_bounds(self, system: System) -> str | None:
        causes = system._optional_parameters()
        if "p_md" in causes or "listen_cost" in causes:
            return "for the coupled model with p_md or listen_cost"
        return "for the coupled model on this system"

    def footprint(self, system: System) -> int:
        return 2 * states(system) + queue_footprint(states(system))

    def work(self, system: System) -> int:
        phases = states(system)
        triangular_pass = phases**2 * (phases // 20 + band_width(system) + 8) + 500
        return triangular_pass if structure_of(system).rising else 12 * triangular_pass


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class InformedCoupled(Coupled):
    """For a rising system that drains at one rate, where the informed bound holds."""

    def ceiling(self, system: System, loads: PerLoad) -> PerLoad:
        return informed.bounds(system, loads)

    def quick_ceiling(self, system: System, loads: int) -> bool:
        if self.max_delay is not None:
            return False  # the bound ignores it, and so would say little
        return states(system) <= _FEW_STATES or informed.work(system) * loads <= _QUICK_WORK

    def why_no_box_bounds(self, system: System) -> str | None:
        return None if self.max_delay is None else "that allows for max_delay"

    def box_bounds(self, system: System, load: float) -> BoxBounds:
        return informed.Informed(system, load)
