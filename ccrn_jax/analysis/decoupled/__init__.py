"""The paper's model: the primary user is busy independently in each slot, with probability ρ."""

import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ccrn_jax.analysis import batches
from ccrn_jax.analysis.backlog import highest_backlogged_rate
from ccrn_jax.analysis.decoupled import operating_point, rates
from ccrn_jax.analysis.decoupled.operating_point import primary_point, relay_rates, root_range
from ccrn_jax.analysis.decoupled.optimum import aim, lambda_p_max, optimum
from ccrn_jax.analysis.decoupled.screen import Screen
from ccrn_jax.analysis.model import Merit, Model
from ccrn_jax.analysis.relaxation import Relaxation
from ccrn_jax.model.network import Network, beyond_the_paper, is_finite, states
from ccrn_jax.model.policy import Policy, unchecked


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Decoupled(Model):
    name, linear = "decoupled", True
    analysis = staticmethod(operating_point.evaluate)
    footprint, work = staticmethod(rates.footprint), staticmethod(rates.work)
    optimum: ClassVar[Any] = optimum
    lambda_p_max: ClassVar[Any] = lambda_p_max
    screen: ClassVar[Any] = Screen

    def optimum_work(self, net: Network) -> int:
        """At one load, in the units of `work`, and over the hundred or so solves that it takes."""
        return self.work(net)

    def suited(self, net: Network) -> Model:
        return BeyondThePaper() if beyond_the_paper(net) and is_finite(net) else self

    def distribution(self, net: Network, policy: Policy, lambda_p: Any, rho: Any) -> Any:
        def footprint(net: Network) -> int:
            return 8 * states(net) + rates.footprint(net)

        return batches.run(rates.stationary, net, policy, rho, footprint, rates.work(net))

    def lacks_relaxation(self, net: Network) -> str | None:
        return "for N = inf, where rho does not decide mu_s" if net.N == math.inf else None

    def relaxation(self, net: Network, load: float) -> Relaxation:
        from ccrn_jax.analysis.decoupled.traffic import Traffic  # SciPy is slow to import

        return Traffic(net, load, self.ceiling(net, np.array([load]))[0])

    def ceiling(self, net: Network, loads: np.ndarray) -> np.ndarray:
        return aim(self, net, loads).bound

    def caveat(self, net: Network, stable_loads: np.ndarray) -> str | None:
        limit = highest_backlogged_rate(net)
        if net.N == math.inf or not np.any((stable_loads >= limit) & (stable_loads > 0)):
            return None
        where = "lambda_p >= f_pd" if limit == net.f_pd else "some of these loads"
        return (
            f"at {where} only the paper's decoupled model is stable: the real protocol with a "
            "finite relay is not (see --model coupled)"
        )

    def merit(self, net: Network, policy: Policy, lambda_p: Array, active: Array) -> Merit:
        point = primary_point(net, policy, lambda_p, active)
        mu_s = point.mu_s
        if net.N == math.inf:  # all that the relay does not need, which `settle` then hands over
            arrivals, capacity = relay_rates(net, policy, point)
            mu_s = capacity - arrivals
        # The same policy carries the most traffic at every ρ, so any one ρ shows the way to it.
        near = jnp.clip(sum(root_range(net, lambda_p)) / 2, 0.05, 0.95)
        mu_p = rates.service_rates(net, policy, near, active & ~point.stable).mu_p
        return jnp.where(point.stable, mu_s, mu_p - 2), None

    def settle(self, net: Network, policy: Policy, lambda_p: Array) -> Policy:
        if net.N < math.inf:
            return policy
        # ρ ignores b and μs is linear in it: pull b towards 0 or 1 until the relay just keeps up.
        point = primary_point(net, policy, lambda_p, jnp.array(True))
        arrivals, capacity = relay_rates(net, policy, point)
        spare = jnp.maximum(capacity - arrivals, 0.0)
        lower = point.mu_s > spare
        scale = jnp.where(lower, spare / point.mu_s, arrivals / (capacity - point.mu_s))
        scale = jnp.clip(jnp.nan_to_num(scale), 0.0, 1.0)[..., None, None]
        b = jnp.where(lower[..., None, None], policy.b * scale, 1 - (1 - policy.b) * scale)
        return unchecked(policy.a, b)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BeyondThePaper(Decoupled):
    """With sensing errors, a listening cost or a relay link of its own, ρ no longer decides μs."""

    screen, linear = None, False

    def optimum(self, net: Network, loads: np.ndarray) -> Any:
        from ccrn_jax.analysis.decoupled import occupation  # SciPy is slow to import

        return occupation.optimum(self, net, loads)

    def lambda_p_max(self, net: Network) -> float:
        from ccrn_jax.analysis.decoupled import occupation

        return occupation.lambda_p_max(net)

    def optimum_work(self, net: Network) -> int:
        return 20 * self.work(net) + 10**8

    def ceiling(self, net: Network, loads: np.ndarray) -> np.ndarray:
        return self.optimum(net, loads).bound

    def quick_ceiling(self, net: Network, loads: int) -> bool:
        return states(net) <= 121 or states(net) * loads <= 1000

    def lacks_relaxation(self, net: Network) -> str | None:
        return f"for the decoupled model with {beyond_the_paper(net)[0]}"
