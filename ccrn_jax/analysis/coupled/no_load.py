"""The real protocol at λp = 0: the secondary user alone, and one lone primary packet.

The lone packet is followed only through a `Network`, whose relay holds just that packet.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ccrn_jax.analysis.batches import Active, Loads
from ccrn_jax.model.chains import delivery_chain, slot_chain
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.state_order import (
    choices,
    coordinates,
    longest_first,
    strides,
    table_by_state,
    to_states,
)
from ccrn_jax.model.table import Moves
from ccrn_jax.model.tabulated import Tabulated, table_of
from ccrn_kernels.chains.absorption import totals_until_exit
from ccrn_kernels.execution.arrays import EitherArray, xp

ByState = Float[EitherArray, "*batch states"]

_ALWAYS_IDLE = np.array(0.0), np.array(1.0)  # the weights of the busy and the idle moves


class PacketTimes(NamedTuple):
    """A primary packet's mean slots. They are infinite if it may never get that far."""

    service_time: Loads  # until it leaves the primary queue
    delay: Loads  # until it is delivered


class _Moves(NamedTuple):
    """Moves of one kind of slot: move k goes from state `sources[k]` to state `targets[k]`."""

    sources: Int[np.ndarray, "moves"]
    targets: Int[np.ndarray, "moves"]
    chances: Float[EitherArray, "*batch moves"]


class PacketChain(NamedTuple):
    """The chain of a lone primary packet, which ends with its delivery.

    While the system's state holds no packet, this one is in the primary queue and slots are busy.
    Once the state holds it, slots are idle. The chain has only those states, queued and relayed in
    turn, which keeps its band narrow.

    Attributes:
        visited: the system's state that each of the chain's stands for.
        in_queue: whether the packet is in the primary queue there.
        sources, targets, chances: the moves that do not deliver it.
        exits: the chance that a slot delivers it.
    """

    visited: Int[np.ndarray, "visited"]
    in_queue: Bool[np.ndarray, "visited"]
    sources: Int[np.ndarray, "moves"]
    targets: Int[np.ndarray, "moves"]
    chances: Float[EitherArray, "*batch moves"]
    exits: Float[EitherArray, "*batch visited"]


def distribution(system: Tabulated, policy: Policy, active: Active = np.True_) -> ByState:
    """The long-run distribution of the state if every slot is idle."""
    known = system._idle_distribution()
    if known is not None:
        return to_states(system, known)
    return slot_chain(system).distribution(choices(system, policy), _ALWAYS_IDLE, active)


def mu_s(system: Tabulated, policy: Policy, active: Active) -> Loads:
    """μs if every slot is idle."""
    if system._idle_distribution() is None:
        return delivery_chain(system).averages(choices(system, policy), _ALWAYS_IDLE, active)[1]
    if_yes, _ = table_by_state(system, table_of(system).delivered)
    return (
        distribution(system, policy) @ if_yes
    )  # b makes no difference in the states that π visits


def lone_packet(system: Tabulated, policy: Policy) -> PacketTimes:
    """The fate of a primary packet that finds the system in `distribution`, and is the only one."""
    chain = packet_chain(system, *xp.broadcast_arrays(*choices(system, policy)))
    # The two rewards count the slots in the queue, and all slots.
    rewards = np.stack([chain.in_queue, np.ones(len(chain.visited))], axis=1)
    start = distribution(system, policy)[..., chain.visited]
    totals = totals_until_exit(
        chain.sources, chain.targets, chain.chances, chain.exits, rewards, start
    )
    return PacketTimes(service_time=totals[..., 0], delay=totals[..., 1])


def packet_chain(system: Tabulated, a: ByState, b: ByState) -> PacketChain:
    """The chain of a lone packet under each policy."""
    table = table_of(system)
    held = to_states(system, table.held)  # the primary packets in each state: the relay's length
    queued = np.flatnonzero(held == 0)
    relayed = np.flatnonzero(held == 1)

    # `place` gives the index in `visited` of each state of the system.
    turns = np.concatenate([np.arange(len(queued)), np.arange(len(relayed))])
    visited = np.concatenate([queued, relayed])[np.argsort(turns, kind="stable")]
    place = np.full(len(held), -1)
    place[visited] = np.arange(len(visited))

    # A move that serves or relays, and leaves the state with no packet, has delivered this one.
    kept = _listed(system, table.kept, a, queued)
    served = _listed(system, table.served, a, queued)
    idle = _listed(system, table.idle, b, relayed)
    sources = np.concatenate([kept.sources, served.sources, idle.sources])
    targets = np.concatenate([kept.targets, served.targets, idle.targets])
    chances = xp.concat([kept.chances, served.chances, idle.chances], axis=-1)
    delivers = (held[targets] == 0) & (np.arange(len(targets)) >= len(kept.targets))  # not `kept`
    goes_on = np.flatnonzero(~delivers & (held[targets] <= 1))

    return PacketChain(
        visited=visited,
        in_queue=held[visited] == 0,
        sources=place[sources[goes_on]],
        targets=place[targets[goes_on]],
        chances=chances[..., goes_on],
        exits=_sums_by_source(chances[..., delivers], place[sources[delivers]], len(visited)),
    )


def _listed(system: Tabulated, moves: Moves, yes: ByState, starts: Int[np.ndarray, "n"]) -> _Moves:
    """The moves from `starts` that stay on the lattice. `yes` is the policy's a or b."""
    along = strides(system.shape, longest_first(system.shape))
    places = coordinates(system)[:, starts].T
    parts = []
    for step, probability in moves.items():
        on_lattice = ((places + step >= 0) & (places + step < system.shape)).all(axis=1)
        sources = starts[on_lattice]
        if_yes, if_no = table_by_state(system, probability)[:, sources]
        chances = yes[..., sources] * if_yes + (1 - yes[..., sources]) * if_no
        parts.append(_Moves(sources, sources + np.dot(step, along), chances))
    return _Moves(
        np.concatenate([part.sources for part in parts]),
        np.concatenate([part.targets for part in parts]),
        xp.concat([part.chances for part in parts], axis=-1),
    )


def _sums_by_source(
    chances: Float[EitherArray, "*batch moves"], sources: Int[np.ndarray, "moves"], states: int
) -> ByState:
    """The total chance of the moves from each state."""
    # Row s lists the moves from s, and is filled out with the place of an appended 0.
    moves_from = [np.flatnonzero(sources == state) for state in range(states)]
    rows = np.full((states, max(map(len, moves_from))), len(sources))
    for row, moves in zip(rows, moves_from, strict=True):
        row[: len(moves)] = moves
    padded = xp.concat([chances, np.zeros((*chances.shape[:-1], 1))], axis=-1)
    return padded[..., rows].sum(-1)
