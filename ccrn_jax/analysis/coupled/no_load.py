"""The real protocol at λp = 0: the secondary user alone, and one lone primary packet."""

import numpy as np
from jax import Array
from jaxtyping import Float

from ccrn_jax.model import slot
from ccrn_jax.model.network import Network, states
from ccrn_jax.model.policy import Policy
from ccrn_kernels.absorption import totals_until_exit
from ccrn_kernels.dispatch import xp
from ccrn_kernels.two_mode_chain import Pair


def unloaded(net: Network) -> Pair:
    """With no primary user: the battery's distribution, and μs. Only a false alarm saves energy."""
    p_fa = slot.sensing(net, "p_fa")
    up = net.delta * p_fa
    down = (1 - net.delta) * (1 - p_fa)
    down = xp.where(up + down == 0, 1.0, down)  # a battery that never moves stays empty
    scale = xp.maximum(up, down)

    def powers(base: Array) -> Array:
        return xp.cumprod(xp.where(np.arange(net.shape[0]) == 0, 1.0, base))

    odds = powers(up / scale) * powers(down / scale)[::-1]
    battery = odds / odds.sum()
    return battery, net.f_sd * (1 - p_fa) * (1 - (1 - net.delta) * battery[0])


def lone_packet(net: Network, policy: Policy) -> Float[Array, "*batch 2"]:
    """The mean slots that a lone packet spends in the primary queue, and until it is delivered."""
    outcomes = slot.outcomes(net)
    battery, relay = slot.queue_lengths(net)
    a, b = xp.broadcast_arrays(*slot.choices(net, policy))
    stages = 1 + (net.N > 0)
    number = battery * stages + relay
    sources, targets, chances = [], [], []
    exits = [0.0, 0.0]
    at = [np.flatnonzero(relay == stage) for stage in range(stages)]
    for moves, stage, yes in (outcomes.served, 0, a), (outcomes.kept, 0, a), (outcomes.idle, 1, b):
        if stage >= stages:
            continue
        for (charge, packets), chance in moves.items():
            s = at[stage]
            taken, declined = xp.broadcast_to(chance, (2, states(net)))[:, s]
            chance = yes[..., s] * taken + (1 - yes[..., s]) * declined
            if stage + packets == 0 and moves is not outcomes.kept:
                exits[stage] = exits[stage] + chance
            elif stage + packets < stages:
                inside = (battery[s] + charge >= 0) & (battery[s] + charge <= net.M)
                sources.append(number[s][inside])
                targets.append(number[s][inside] + charge * stages + packets)
                chances.append(chance[..., inside])
    in_queue = np.arange(net.shape[0] * stages) % stages == 0
    return totals_until_exit(
        np.concat(sources),
        np.concat(targets),
        xp.concat(chances, axis=-1),
        xp.stack(exits[:stages], -1).reshape(*a.shape[:-1], -1),
        np.stack([in_queue, np.ones(len(in_queue))], 1),
        xp.repeat(unloaded(net)[0], stages) * in_queue,
    )
