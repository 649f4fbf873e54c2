"""The coupled model, for any finite system."""

from __future__ import annotations

import dataclasses
import math

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from ccrn_jax import checks
from ccrn_jax.analysis import backlog_classes, batches
from ccrn_jax.analysis.backlog import backlogged_rate, classes_may_differ, highest_backlogged_rate
from ccrn_jax.analysis.batches import Active, Loads
from ccrn_jax.analysis.box_bounds import BoxBounds
from ccrn_jax.analysis.coupled import highest_limit, informed, operating_point, queues
from ccrn_jax.analysis.interface import HasPlainGradients, Merit, PerLoad, Throughput
from ccrn_jax.analysis.results import OperatingPoint, Queues, where_stable
from ccrn_jax.model.chains import from_phases, phases, queue_work
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.model.tabulated import Tabulated, entries, states
from ccrn_kernels.chains.chunked import queue_footprint
from ccrn_kernels.chains.queue_chain import Averages
from ccrn_kernels.execution.arrays import EitherArray, xp
from ccrn_kernels.execution.precision import traced
from ccrn_kernels.primitive import backend

MAX_PHASES = 3_000

_LONGEST_DELAY = 1e30  # stands for an infinite one in the merit
_FEW_STATES = 64  # for which an exact gradient is always quick
_MARGIN = 1e-12  # so that rounding cannot break a bound on delay


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coupled(HasPlainGradients):
    """A slot is busy just when the primary queue holds a packet, so busy slots come in runs."""

    max_delay: float | None = None  # a policy with a longer mean primary delay counts as unstable

    name = "coupled"
    has_delay = True
    analysis = staticmethod(operating_point.evaluate)

    def throughput(
        self, system: Tabulated, policy: Policy, lambda_p: Loads, active: Active
    ) -> Throughput:
        if self.max_delay is None:
            return operating_point.throughput(system, policy, lambda_p, active)
        return super().throughput(system, policy, lambda_p, active)

    def check(self, system: Tabulated) -> None:
        if system._is_finite() and states(system) <= MAX_PHASES:
            return
        if isinstance(system, Network):
            needs = f"finite M and N with (M + 1)·(N + 1) <= {MAX_PHASES:,}"
            got = f"M = {system.M}, N = {system.N}. Simulation serves any size"
        else:
            needs = f"at most {MAX_PHASES:,} states"
            got = f"{states(system):,}. The decoupled model and simulation serve more"
        raise checks.BadValue("model", f"coupled needs {needs}; got {got}.")

    def constrain(self, point: OperatingPoint) -> OperatingPoint:
        if self.max_delay is None:
            return point
        assert point.primary_delay is not None
        too_slow = point.primary_delay > self.max_delay  # false for NaN, which stays unresolved
        return where_stable(dataclasses.replace(point, stable=point.stable & ~too_slow))

    def queues(self, system: Tabulated, policy: Policy, lambda_p: Loads, longest: int) -> Queues:
        """The queues' lengths, with the tail of the primary queue up to `longest` packets.

        Raises:
            ArithmeticError: if they could not be resolved.
        """

        def footprint(system: Tabulated) -> int:
            return self.footprint(system) + 8 * states(system) + 3 * longest

        found = batches.run(queues.analysis(longest), system, policy, lambda_p, footprint)
        if not traced(found) and (np.isnan(found.primary_queue) & found.stable).any():
            raise ArithmeticError(f"the queues of a policy on {system} could not be resolved")
        return found

    def distribution(
        self, system: Tabulated, policy: Policy, lambda_p: Loads | None, rho: Loads | None
    ) -> Float[EitherArray, "*batch_and_lattice"]:
        return self.queues(system, policy, np.asarray(lambda_p), longest=0).distribution

    def lambda_p_max(self, system: Tabulated) -> float:
        if classes_may_differ(system):
            return highest_limit.highest(system).checked(system)
        limit = highest_backlogged_rate(system)
        assert limit is not None
        return limit

    def sturdiest(self, system: Tabulated) -> Policy | None:
        return highest_limit.highest(system).policy if classes_may_differ(system) else None

    def merit(self, system: Tabulated, policy: Policy, lambda_p: Loads, active: Active) -> Merit:
        """The excess is the logarithm of the delay over `max_delay`.

        An unstable policy climbs the rate at which it serves a long backlog.
        """

        def value_of(stable: Active, mu_s: Loads) -> Array:
            return xp.where(stable, mu_s, backlogged_rate(system, policy, active & ~stable) - 2)

        if self.max_delay is None:
            throughput = operating_point.throughput(system, policy, lambda_p, active)
            return Merit(value_of(*throughput), excess=None)
        point = operating_point.evaluate(system, policy, lambda_p, active)
        assert point.primary_delay is not None
        finite_delay = xp.minimum(point.primary_delay, _LONGEST_DELAY)
        delay = xp.where(point.stable, finite_delay, self.max_delay / 2)
        excess = xp.log(delay / self.max_delay) + _MARGIN
        return Merit(value_of(point.stable, point.mu_s), excess)

    def has_plain_gradients(self, system: Tabulated) -> bool:
        return backend.uses_native()

    def merit_with_gradients(
        self, system: Tabulated, policy: Policy, lambda_p: PerLoad
    ) -> tuple[Merit, list[Policy]]:
        """The gradients are 0 where the policy is unstable, and for a `Network` with no load.

        On a large system they are rough: they lose digits if some states are nearly cut off.
        """
        with np.errstate(all="ignore"):  # branches that `where` discards divide by zero
            merit = self.merit(system, policy, lambda_p, np.True_)
        if not isinstance(system, Network):
            lambda_p = np.maximum(lambda_p, operating_point.VANISHING_LOAD)
        queue = operating_point.primary_queue(system, policy, lambda_p, np.True_)
        rough = states(system) > _FEW_STATES

        def gradient(of_mu_s: PerLoad | float, of_packets: PerLoad | float) -> Policy:
            cotangents = Averages(*map(np.asarray, (0.0, of_mu_s, of_packets)))
            a, b = queue.chain.native_gradient(
                queue.choices, queue.load, cotangents, queue.loaded, rough, queue.bypassed
            )
            return unchecked(from_phases(system, a), from_phases(system, b))

        gradients = [gradient(of_mu_s=1.0, of_packets=0.0)]
        if self.max_delay is not None:
            assert merit.excess is not None
            packets = lambda_p * self.max_delay * np.exp(merit.excess)  # by Little's law
            gradients.append(gradient(of_mu_s=0.0, of_packets=1 / np.maximum(packets, 1e-300)))
        return merit, gradients

    def rough_ceiling(self, system: Tabulated, loads: PerLoad) -> PerLoad:
        return informed.ceiling_with_no_solve(system, loads)

    def ceiling(self, system: Tabulated, loads: PerLoad, deadline: float = math.inf) -> PerLoad:
        return informed.bounds(system, loads, self.max_delay, deadline)

    def ceiling_work(self, system: Tabulated) -> int:
        return informed.work(system) * (3 if self.max_delay is None else 12)

    def why_no_box_bounds(self, system: Tabulated) -> str | None:
        return None

    def box_bounds(self, system: Tabulated, load: float, deadline: float = math.inf) -> BoxBounds:
        return informed.Informed(system, load, self.max_delay, deadline)

    def footprint(self, system: Tabulated) -> int:
        size = len(phases(system))
        for_classes = backlog_classes.footprint(system) if classes_may_differ(system) else 0
        return 2 * max(size, entries(system)) + queue_footprint(size) + for_classes

    def work(self, system: Tabulated) -> int:
        return queue_work(system)
