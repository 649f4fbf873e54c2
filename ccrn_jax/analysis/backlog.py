"""How fast a long primary backlog is served. The real protocol is stable only below that load."""

from typing import Any

import numpy as np

from ccrn_jax.model import slot
from ccrn_jax.model.network import Network, drains_while_busy
from ccrn_jax.model.policy import GREEDY, Policy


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
