"""How fast a long primary backlog is served. The real protocol is stable only below that load."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from ccrn_jax.analysis.batches import Active, Loads
from ccrn_jax.model.chains import slot_chain, slot_weights
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import GREEDY, Policy
from ccrn_jax.model.state_order import choices
from ccrn_jax.model.system import System, table_of
from ccrn_jax.model.table import Scalar
from ccrn_kernels.execution.arrays import EitherArray, xp

# Where nothing serves, the kernel's restart from state 0 still leaves a rate below this.
_LEFT_BY_RESTART = 1e-170


def backlogged_rate(
    system: System, policy: Policy, active: Active
) -> Scalar | Float[EitherArray, "*batch"]:
    """μp in a busy period that begins in state 0 and never ends.

    If busy slots can trap another system in a state that serves more slowly, this overstates its
    limit. The coupled model then finds a busy period that does not end, and gives no number.
    """
    least_service = table_of(system).least_service
    if system._backlog_gets_least_service():
        return least_service
    always_busy = slot_weights(system, np.array(1.0))
    extra_service, _ = slot_chain(system).averages(choices(system, policy), always_busy, active)
    return least_service + extra_service


def is_below(system: System, lambda_p: Loads, limit: Scalar | Loads) -> Active:
    """Whether λp is 0, or is below a `backlogged_rate` by more than rounding."""
    if not system._backlog_gets_least_service():
        limit = limit - _LEFT_BY_RESTART
    return (lambda_p < (1 - rounding_of_limit(system)) * limit) | (lambda_p == 0)


def rounding_of_limit(system: System) -> Scalar:
    """The share of the limit within which a load counts as at the limit.

    That is a few roundings of a limit that is given, and a few hundred of one that is worked out.
    """
    return xp.where(table_of(system).least_service_is_rounded, 1e-13, 1e-15)


def highest_backlogged_rate(system: System) -> float | None:
    """The highest such rate of any policy, or None if that is not known."""
    if system._backlog_gets_least_service():
        return float(table_of(system).least_service)
    if isinstance(system, Network):  # listening only drains the battery, which averts collisions
        return float(backlogged_rate(system, GREEDY, np.True_))
    return None
