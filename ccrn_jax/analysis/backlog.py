"""How fast a long primary backlog is served. The real protocol is stable only below that load."""

from __future__ import annotations

from typing import NamedTuple, TypeGuard

import numpy as np
from jaxtyping import Bool, Float

from ccrn_jax.analysis import backlog_classes
from ccrn_jax.analysis.batches import Active, Loads
from ccrn_jax.model.chains import slot_chain, slot_weights
from ccrn_jax.model.network import Network
from ccrn_jax.model.played.explored import Explored
from ccrn_jax.model.policy import GREEDY, Policy
from ccrn_jax.model.state_order import choices
from ccrn_jax.model.table import Scalar
from ccrn_jax.model.tabulated import Tabulated, table_of
from ccrn_kernels.execution.arrays import EitherArray, xp

# Where nothing serves, the kernel's restart from state 0 still leaves a rate below this.
_LEFT_BY_RESTART = 1e-170


class Stability(NamedTuple):
    """Up to which load the real protocol is stable under each policy.

    Attributes:
        limit: that load.
        too_slow: a state of each closed class of the busy moves that cannot carry the load that was
            asked. A stable policy never reaches those. None if all classes are alike.
    """

    limit: Scalar | Float[EitherArray, "*batch"]
    too_slow: Bool[EitherArray, "*batch states"] | None = None


def stability(system: Tabulated, policy: Policy, lambda_p: Loads, active: Active) -> Stability:
    """The limit of each policy."""
    if not classes_may_differ(system):
        return Stability(backlogged_rate(system, policy, active))
    rates, limit = backlog_classes.classes(system, policy)
    too_slow = xp.logical_not(is_below(system, xp.expand_dims(lambda_p, -1), rates))
    return Stability(limit, too_slow)


def classes_may_differ(system: Tabulated) -> TypeGuard[Explored]:
    """Whether one policy may serve two long backlogs at different rates. A `Network` never does."""
    return isinstance(system, Explored) and not system._backlog_gets_least_service()


def backlogged_rate(
    system: Tabulated, policy: Policy, active: Active
) -> Scalar | Float[EitherArray, "*batch"]:
    """μp in a busy period that begins in state 0 and never ends.

    It is the limit of stability unless `classes_may_differ`, and is then a mean of their rates.
    """
    least_service = table_of(system).least_service
    if system._backlog_gets_least_service():
        return least_service
    always_busy = slot_weights(system, np.array(1.0))
    extra_service, _ = slot_chain(system).averages(choices(system, policy), always_busy, active)
    return least_service + extra_service


def is_below(system: Tabulated, lambda_p: Loads, limit: Scalar | Loads) -> Active:
    """Whether λp is 0, or is below a limit by more than rounding."""
    if not system._backlog_gets_least_service():
        limit = limit - _LEFT_BY_RESTART
    return (lambda_p < (1 - rounding_of_limit(system)) * limit) | (lambda_p == 0)


def rounding_of_limit(system: Tabulated) -> Scalar:
    """The share of the limit within which a load counts as at the limit.

    That is a few roundings of a limit that is given, and a few hundred of one that is worked out.
    """
    return xp.where(table_of(system).least_service_is_rounded, 1e-13, 1e-15)


def highest_backlogged_rate(system: Tabulated) -> float | None:
    """The highest such rate of any policy, or None if that is not known."""
    if system._backlog_gets_least_service():
        return float(table_of(system).least_service)
    if isinstance(system, Network):  # listening only drains the battery, which averts collisions
        return float(backlogged_rate(system, GREEDY, np.True_))
    return None
