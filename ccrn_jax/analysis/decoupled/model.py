"""The decoupled model, for any system."""

from __future__ import annotations

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ccrn_jax.analysis import batches
from ccrn_jax.analysis.backlog import highest_backlogged_rate
from ccrn_jax.analysis.batches import Active, Loads
from ccrn_jax.analysis.decoupled import operating_point, rates
from ccrn_jax.analysis.interface import Merit, Model, PerLoad
from ccrn_jax.analysis.results import OperatingPoint
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.tabulated import Tabulated, states, table_of
from ccrn_kernels.execution.arrays import EitherArray

_SOLVES_A_ROOT = 20  # roughly


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Decoupled(Model):
    """The primary user is busy independently in each slot, with probability ρ = λp/μp."""

    name = "decoupled"
    analysis = staticmethod(operating_point.evaluate)

    def distribution(
        self, system: Tabulated, policy: Policy, lambda_p: Loads | None, rho: Loads | None
    ) -> Float[EitherArray, "*batch_and_lattice"]:
        if rho is None:
            assert lambda_p is not None
            rho = self.evaluate(system, policy, lambda_p).rho

        def footprint(system: Tabulated) -> int:
            return 8 * states(system) + rates.footprint(system)

        return batches.run(rates.stationary, system, policy, rho, footprint, rates.work(system))

    def caveat(self, system: Tabulated, stable_loads: PerLoad) -> str | None:
        limit = highest_backlogged_rate(system)
        if limit is None or not np.any((stable_loads >= limit) & (stable_loads > 0)):
            return None
        is_f_pd = not table_of(system).least_service_is_rounded
        where = "lambda_p >= f_pd" if is_f_pd else "some of these loads"
        protocol = "protocol with a finite relay" if isinstance(system, Network) else "protocol"
        return (
            f"at {where} only the paper's decoupled model is stable: the real {protocol} is not "
            "(see --model coupled)"
        )

    def merit(self, system: Tabulated, policy: Policy, lambda_p: Loads, active: Active) -> Merit:
        point = operating_point.primary_point(system, policy, lambda_p, active)
        mu_s = self._attainable_mu_s(system, policy, point)

        # An unstable policy climbs μp at some likely ρ. In the paper's slot any ρ would do, since
        # one policy carries the most traffic at all of them.
        start, end = operating_point.root_range(system, lambda_p)
        likely_rho = jnp.clip((start + end) / 2, 0.05, 0.95)
        mu_p = rates.service_rates(system, policy, likely_rho, active & ~point.stable).mu_p
        return Merit(jnp.where(point.stable, mu_s, mu_p - 2), excess=None)

    def _attainable_mu_s(self, system: Tabulated, policy: Policy, point: OperatingPoint) -> Loads:
        """The μs that `settle` can make of this policy."""
        return point.mu_s

    def why_no_box_bounds(self, system: Tabulated) -> str | None:
        return "for the decoupled model on this system"

    def footprint(self, system: Tabulated) -> int:
        return rates.footprint(system)

    def work(self, system: Tabulated) -> int:
        return rates.work(system)

    def evaluation_work(self, system: Tabulated) -> int:
        return _SOLVES_A_ROOT * self.work(system)
