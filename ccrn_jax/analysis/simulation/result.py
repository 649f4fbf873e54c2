"""What a simulation returns."""

from __future__ import annotations

import dataclasses
import math
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float

from ccrn_jax.analysis.answer import Answer

# A single case gives NumPy scalars.
Flag: TypeAlias = Bool[np.ndarray, "*batch"]
Number: TypeAlias = Float[np.ndarray, "*batch"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation(Answer):
    """The long-run means that `simulate` estimates, and its verdict on them.

    Every field has the shape of the batch. Each estimate `x` has `x_error`, its standard error
    across the runs, which is widened where `x` rests on events that were seldom or never seen.
    What is not defined is NaN: a delay with no arrivals, or the queue of a saturated user. For a
    `System` of your own, `relay_queue` is the mean of `held`, and `means` has its own quantities.

    Attributes:
        stable: false if a queue of packets grows without bound. Its length and its delay are then
            those of this many slots. True is no verdict if the runs were `too_short`.
        primary_growing: whether the primary queue does. A load at or above its limit is enough,
            even if no run lasted until the backlog that never ends.
        relay_growing: whether an unbounded relay queue does.
        secondary_growing: whether the secondary user's own queue does.
        rho: the share of slots in which the primary user is busy.
        mu_p: the packets that leave its queue in such a slot.
        mu_s: the secondary user's own packets delivered in a slot.
        primary_throughput: primary packets delivered in a slot, directly or by the relay.
        primary_queue: the primary user's packets at the start of a slot.
        relay_queue: the relay's packets at the start of a slot.
        secondary_queue: the secondary user's own packets at the start of a slot.
        battery: the quanta stored at the start of a slot. An unbounded battery may grow in a
            stable network, and this is then its mean over this many slots.
        primary_delay: slots from a primary packet's arrival to its delivery, by Little's law.
        secondary_delay: the same for the secondary user's own packets.
        wasted_energy: quanta lost to a full battery in a slot.
        too_short: whether the runs were too short to show the long run. The means may then be far
            from it, and every error is infinite.
        slots_needed: in that case, the `slots` to try next, or infinity if no number would do.
            Otherwise NaN.

    Example:
        >>> import ccrn_jax as ccrn
        >>> run = ccrn.simulate(ccrn.Network(2, 2), ccrn.Policy(1, 0), [0.2, 0.4], slots=20_000)
        >>> run.stable.tolist(), run.too_short.tolist()
        ([True, False], [False, False])
    """

    stable: Flag
    primary_growing: Flag
    relay_growing: Flag
    secondary_growing: Flag
    rho: Number
    rho_error: Number
    mu_p: Number
    mu_p_error: Number
    mu_s: Number
    mu_s_error: Number
    primary_throughput: Number
    primary_throughput_error: Number
    primary_queue: Number
    primary_queue_error: Number
    relay_queue: Number
    relay_queue_error: Number
    secondary_queue: Number
    secondary_queue_error: Number
    battery: Number
    battery_error: Number
    primary_delay: Number
    primary_delay_error: Number
    secondary_delay: Number
    secondary_delay_error: Number
    wasted_energy: Number
    wasted_energy_error: Number
    too_short: Flag | bool = False
    slots_needed: Number | float = math.nan

    _kind = "simulate"

    @property
    def means(self) -> dict[str, Number]:
        """The mean of each state variable that is no list, and of each count, by name."""
        return {"battery": self.battery, "relay": self.relay_queue}

    @property
    def means_error(self) -> dict[str, Number]:
        """The standard error of each of those."""
        return {"battery": self.battery_error, "relay": self.relay_queue_error}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SystemSimulation(Simulation):
    """The `Simulation` of a user's system, whose means are fields of their own."""

    named_means: dict[str, Number]
    named_errors: dict[str, Number]

    @property
    def means(self) -> dict[str, Number]:
        return self.named_means

    @property
    def means_error(self) -> dict[str, Number]:
        return self.named_errors
