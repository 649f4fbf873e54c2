"""The two models, behind the one interface that a search sees."""

import dataclasses
import math
from collections.abc import Callable
from typing import ClassVar, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from ccrn_jax import checks
from ccrn_jax.analysis import coupled, decoupled, traffic
from ccrn_jax.analysis.results import OperatingPoint, where_stable
from ccrn_jax.model.network import Network, band_width, states
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_kernels.backend import reads_numpy

MODELS = ("decoupled", "coupled")
Analysis = Callable[..., OperatingPoint]  # of a network, a policy, λp, and which are active
Merit = tuple[Array, Array | None]


class Model(Protocol):
    """Arrays are as in JAX: policies and loads broadcast, and inactive entries may be skipped."""

    name: ClassVar[str]
    analysis: ClassVar[Analysis]

    def footprint(self, net: Network) -> int:
        """Roughly how many float64 values an evaluation holds."""

    def work(self, net: Network) -> int:
        """Roughly how many multiply-adds one solve takes."""

    def constrain(self, point: OperatingPoint) -> OperatingPoint:
        """Counts a point that breaks a constraint of the model as unstable."""

    def merit(self, net: Network, policy: Policy, lambda_p: Array, active: Array) -> Merit:
        """What gradient ascent should climb, and any excess that it should keep at or below 0.

        The merit is μs where that is defined. Elsewhere it is negative, and rises to stability.
        """

    def settle(self, net: Network, policy: Policy, lambda_p: Array) -> Policy:
        """The policy of the same family that achieves this one's merit."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Decoupled:
    name: ClassVar[str] = "decoupled"
    analysis: ClassVar[Analysis] = staticmethod(decoupled.evaluate)

    def footprint(self, net: Network) -> int:
        return 2 * states(net) + solve_footprint(net)

    def work(self, net: Network) -> int:
        return states(net) * (band_width(net) + 3) ** 2 + 300

    def constrain(self, point: OperatingPoint) -> OperatingPoint:
        return point

    def merit(self, net: Network, policy: Policy, lambda_p: Array, active: Array) -> Merit:
        point = decoupled.primary_point(net, policy, lambda_p, active)
        mu_s = point.mu_s
        if net.N == math.inf:  # all that the relay does not need, which `settle` then hands over
            arrivals, capacity = decoupled.relay_rates(net, policy, point)
            mu_s = capacity - arrivals
        # The same policy carries the most traffic at every ρ, so any one ρ shows the way to it.
        near = jnp.clip(sum(traffic.root_range(net, lambda_p)) / 2, 0.05, 0.95)
        mu_p = decoupled.service_rates(net, policy, near, active & ~point.stable).mu_p
        return jnp.where(point.stable, mu_s, mu_p - 2), None

    def settle(self, net: Network, policy: Policy, lambda_p: Array) -> Policy:
        if net.N < math.inf:
            return policy
        # ρ ignores b and μs is linear in it: pull b towards 0 or 1 until the relay just keeps up.
        point = decoupled.primary_point(net, policy, lambda_p, jnp.array(True))
        arrivals, capacity = decoupled.relay_rates(net, policy, point)
        spare = jnp.maximum(capacity - arrivals, 0.0)
        lower = point.mu_s > spare
        scale = jnp.where(lower, spare / point.mu_s, arrivals / (capacity - point.mu_s))
        scale = jnp.clip(jnp.nan_to_num(scale), 0.0, 1.0)[..., None, None]
        b = jnp.where(lower[..., None, None], policy.b * scale, 1 - (1 - policy.b) * scale)
        return unchecked(policy.a, b)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coupled:
    max_delay: float | None = None
    name: ClassVar[str] = "coupled"
    analysis: ClassVar[Analysis] = staticmethod(coupled.evaluate)

    def footprint(self, net: Network) -> int:
        return 8 * states(net) ** 2

    def work(self, net: Network) -> int:
        return states(net) ** 2 * (states(net) + 100) * int(net.M + net.N + 1)

    def constrain(self, point: OperatingPoint) -> OperatingPoint:
        if self.max_delay is None:
            return point
        return where_stable(
            dataclasses.replace(point, stable=point.primary_delay <= self.max_delay)
        )

    def merit(self, net: Network, policy: Policy, lambda_p: Array, active: Array) -> Merit:
        point = coupled.evaluate(net, policy, lambda_p, active)
        merit = jnp.where(point.stable, point.mu_s, -1.0)
        if self.max_delay is None:
            return merit, None
        delay = jnp.where(point.stable, jnp.minimum(point.primary_delay, 1e30), self.max_delay / 2)
        return merit, jnp.log(delay / self.max_delay) + 1e-12  # so rounding cannot break the bound

    def settle(self, net: Network, policy: Policy, lambda_p: Array) -> Policy:
        return policy


def solve_footprint(net: Network) -> int:
    """The values that a solve holds beside its policy. The C++ kernel builds no band."""
    return 4 if reads_numpy() else 16 * states(net) + 3 * band_width(net) ** 2


def choose(net: Network, model: str, max_delay: float | None = None) -> Model:
    """The model of this name, if it can serve the network."""
    checks.instance("net", net, Network)
    checks.one_of("model", model, MODELS)
    if model == "decoupled":
        if max_delay is not None:
            raise checks.BadValue("max_delay", "needs the coupled model: the paper's has no delay")
        return Decoupled()
    coupled.check(net)
    return Coupled(None if max_delay is None else checks.positive("max_delay", max_delay))
