"""What imperfect sensing and a listening cost add to the paper's slot.

Each function takes the table without its effect, and mixes in the slots that go otherwise. A step
is the change in (battery, relay), and docs/sensing.md has the rules in words.

A quantum that a slot needs is `fresh` if it has just arrived, and else `drawn` from the battery. A
busy slot's moves are `served` if the packet leaves the primary queue, and `kept` if it stays.
"""

from ccrn_jax.model.parameters import Parameters
from ccrn_jax.model.slot import lattice
from ccrn_jax.model.table import ByChoice, Moves, MoveTable, Scalar, combined, scaled


def with_false_alarms(table: MoveTable, net: Parameters, p_fa: Scalar) -> MoveTable:
    """An idle slot is taken for busy. The secondary user is silent, and stores any quantum."""
    stored = net.delta * (lattice(net).i < net.M)
    silent: Moves = {(0, 0): 1 - stored, (+1, 0): stored}
    return table._replace(
        idle=combined(scaled(1 - p_fa, table.idle), scaled(p_fa, silent)),
        delivered=(1 - p_fa) * table.delivered,
    )


def with_listening_cost(table: MoveTable, net: Parameters, listen_cost: Scalar) -> MoveTable:
    """Listening takes a quantum with probability `listen_cost`. With none, nothing is heard."""
    i, _, a, _ = lattice(net)
    costly = listen_cost * a  # it listens only if it would admit the packet
    fresh = net.delta
    drawn = (1 - net.delta) * (i > 0)
    no_energy = (1 - net.delta) * (i == 0)

    admitted = (1 - net.f_pd) * net.f_ps
    missed = (1 - net.f_pd) * (1 - net.f_ps)
    served: Moves = {
        (0, 0): (fresh + no_energy) * net.f_pd,
        (0, +1): fresh * admitted,
        (-1, 0): drawn * net.f_pd,
        (-1, +1): drawn * admitted,
    }
    kept: Moves = {
        (0, 0): fresh * missed + no_energy * (1 - net.f_pd),
        (-1, 0): drawn * missed,
    }
    extra_service: ByChoice = (fresh + drawn) * admitted
    return table._replace(
        served=combined(scaled(1 - costly, table.served), scaled(costly, served)),
        kept=combined(scaled(1 - costly, table.kept), scaled(costly, kept)),
        extra_service=(1 - costly) * table.extra_service + costly * extra_service,
    )


def with_missed_detections(table: MoveTable, net: Parameters, p_md: Scalar) -> MoveTable:
    """A busy slot is taken for idle. If the secondary user has a quantum, the two collide."""
    i = lattice(net).i
    fresh = net.delta
    drawn = (1 - net.delta) * (i > 0)
    no_energy = (1 - net.delta) * (i == 0)

    gets_through = no_energy * net.f_pd  # which depends on the state, so it is extra service
    served: Moves = {(0, 0): gets_through}
    kept: Moves = {(0, 0): fresh + no_energy * (1 - net.f_pd), (-1, 0): drawn}
    return table._replace(
        served=combined(scaled(1 - p_md, table.served), scaled(p_md, served)),
        kept=combined(scaled(1 - p_md, table.kept), scaled(p_md, kept)),
        least_service=(1 - p_md) * table.least_service,
        extra_service=(1 - p_md) * table.extra_service + p_md * gets_through,
        least_service_is_rounded=p_md > 0,
    )
