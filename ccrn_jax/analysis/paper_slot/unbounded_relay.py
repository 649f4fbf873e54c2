"""The paper's dominant system 1: N = inf.

The relay is then no part of the state, and always has a packet to send, real or dummy. So an
operating point has one more condition: the relay must send real packets as fast as they come.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ccrn_jax.analysis.batches import Active, Loads
from ccrn_jax.analysis.decoupled import Decoupled
from ccrn_jax.analysis.decoupled.operating_point import primary_point
from ccrn_jax.analysis.decoupled.rates import service_rates
from ccrn_jax.analysis.interface import PerLoad
from ccrn_jax.analysis.results import OperatingPoint, where_stable
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.model.tabulated import Tabulated, table_of
from ccrn_kernels.chains.chunked import RunsOnNumpy
from ccrn_kernels.execution.arrays import xp
from ccrn_kernels.execution.precision import in_float64

# The relay is stable if its arrivals exceed its service by no more than rounding.
RELAY_TOLERANCE = 1e-12


class RelayRates(NamedTuple):
    """In packets a slot."""

    arrivals: Loads  # λsp
    capacity: Loads  # μs + μsp: all that the secondary user gets through, whoever's it is


def relay_rates(system: Tabulated, policy: Policy, point: OperatingPoint) -> RelayRates:
    """The relay's rates where the primary queue has settled."""
    always_own = unchecked(policy.a, np.ones((1, 1)))
    return RelayRates(
        arrivals=point.rho * (point.mu_p - table_of(system).least_service),
        capacity=service_rates(system, always_own, point.rho, point.stable).mu_s,
    )


@RunsOnNumpy
def evaluate(system: Tabulated, policy: Policy, lambda_p: Loads, active: Active) -> OperatingPoint:
    """The rates at the smallest root of ρ·μp(ρ) = λp, if the relay is stable there too."""
    point = primary_point(system, policy, lambda_p, active)
    arrivals, capacity = relay_rates(system, policy, point)
    relay_grows = arrivals > capacity - point.mu_s + RELAY_TOLERANCE  # false for NaN, which stays
    mu_s = xp.where(xp.isnan(capacity), capacity, point.mu_s)  # then stability is unresolved
    return where_stable(dataclasses.replace(point, stable=point.stable & ~relay_grows, mu_s=mu_s))


@jax.jit
def _settled(system: Tabulated, policy: Policy, lambda_p: Loads) -> Policy:
    """ρ ignores b and μs is linear in it, so pull b to 0 or 1 until the relay just keeps up."""
    point = primary_point(system, policy, lambda_p, jnp.array(True))
    arrivals, capacity = relay_rates(system, policy, point)
    spare = jnp.maximum(capacity - arrivals, 0.0)
    takes_too_much = point.mu_s > spare
    scale = jnp.where(takes_too_much, spare / point.mu_s, arrivals / (capacity - point.mu_s))
    scale = jnp.clip(jnp.nan_to_num(scale), 0.0, 1.0)[..., None, None]
    towards_0 = policy.b * scale
    towards_1 = 1 - (1 - policy.b) * scale
    return unchecked(policy.a, jnp.where(takes_too_much[..., None, None], towards_0, towards_1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class UnboundedRelay(Decoupled):
    """The decoupled model of a network with N = inf."""

    analysis = staticmethod(evaluate)

    def caveat(self, system: Tabulated, stable_loads: PerLoad) -> str | None:
        return None  # its relay never fills

    def _attainable_mu_s(self, system: Tabulated, policy: Policy, point: OperatingPoint) -> Loads:
        """All that the relay does not need."""
        arrivals, capacity = relay_rates(system, policy, point)
        return capacity - arrivals

    def settle(self, system: Tabulated, policy: Policy, lambda_p: Loads) -> Policy:
        return in_float64(_settled, system, policy, lambda_p)

    def why_no_box_bounds(self, system: Tabulated) -> str | None:
        return "for N = inf, where rho does not decide mu_s"
