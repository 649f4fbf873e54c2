"""How fast a long primary backlog is served. The real protocol is stable only below that load."""

from typing import Any

import numpy as np

from ccrn_jax.model import slot
from ccrn_jax.model.network import Network, drains_while_busy
from ccrn_jax.model.policy import GREEDY, Policy
from ccrn_kernels.dispatch import xp


def is_stable(net: Network, policy: Policy, lambda_p: Any, active: Any) -> Any:
    """Whether λp is 0, or is below the backlogged rate by more than rounding."""
    limit = backlogged_rate(net, policy, active)
    return ((lambda_p < (1 - rounding_of_limit(net)) * limit) | (lambda_p == 0)) & active


def rounding_of_limit(net: Network) -> Any:
    """A load within this share of the limit counts as at the limit.

    That is a few roundings of a limit that is given, and a few hundred of one that is worked out.
    """
    return xp.where(slot.sensing(net, "p_md") > 0, 1e-13, 1e-15)


def backlogged_rate(net: Network, policy: Policy, active: Any) -> Any:
    """μp in a busy period that never ends: a finite relay then fills, or stops admitting."""
    if not drains_while_busy(net):
        return slot.least_service(net)
    always_busy = slot.weights(net, np.float64(1))
    extra, _ = slot.chain(net).averages(slot.choices(net, policy), always_busy, active)
    return slot.least_service(net) + extra


def highest_backlogged_rate(net: Network) -> float:
    """Over all policies. Listening only drains the battery, which averts collisions."""
    return float(backlogged_rate(net, GREEDY, np.True_))
