"""What the simulator does in a slot.

This is written from the protocol's rules and shares nothing with `model.slot`, so that each checks
the other. A slot's events are packed in one integer, which the queues and totals then read.

The functions here play one run of one case, so their arrays are scalars. Every conversion between
types is written out, as JAX's strict promotion requires.
"""

from __future__ import annotations

import math
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt64

from ccrn_jax.analysis.simulation import random_numbers
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import relay_link
from ccrn_jax.model.policy import Policy

T = TypeVar("T")
Count: TypeAlias = Int[Array, ""]
Uniform: TypeAlias = Float[Array, ""]

_BITS = 6  # for each event, so that adding the integers of a block of slots counts every event
BLOCK = 2**_BITS - 1  # the most slots whose counts fit in those bits


class Queues(NamedTuple, Generic[T]):
    """One value for each queue, such as its length."""

    primary: T
    battery: T
    relay: T
    secondary: T


class Events(NamedTuple, Generic[T]):
    """One value for each thing that can happen in a slot, such as how often it did."""

    busy: T  # the primary user has a packet to send
    primary_arrives: T
    primary_delivered: T  # directly
    admitted: T  # to the relay
    relay_delivered: T
    secondary_arrives: T
    secondary_delivered: T
    harvested: T
    spent: T
    wasted: T  # a harvested quantum finds the battery full


class Loads(NamedTuple, Generic[T]):
    """The probabilities that a packet arrives in a slot."""

    lambda_p: T
    lambda_s: T | None  # None if the secondary user is saturated


class _Block(NamedTuple):
    """What one slot of a block hands to the next."""

    queues: Queues[Count]  # before the pending events
    pending: Count  # the packed events of the last slot
    tally: Count  # the sum of the packed events before those
    length_sums: Queues[Count]


_Totals: TypeAlias = tuple[Queues[Count], Events[Count], Queues[Count]]


def run(
    net: Network,
    policy: Policy,
    loads: Loads[Float[Array, ""]],
    stream: UInt64[Array, ""],
    queues: Queues[Count],
    span: Int[Array, "2"],
) -> _Totals:
    """Plays the slots from span[0] up to span[1] of the run with this stream of random numbers.

    Returns:
        The queues after those slots, the count of each event, and the sum of each queue's lengths
        at their starts.
    """
    start = span[0]
    stop = span[1]
    zero = jnp.int64(0)

    def play_slot(block: _Block, slot: Count) -> tuple[_Block, None]:
        # A slot's events take effect in the next pass. XLA would otherwise work them out again for
        # each queue that they change.
        queues = _after(loads, block.queues, _unpacked(block.pending))
        uniforms = random_numbers.uniforms(stream, slot)
        if net.p_md is not None:  # None, like the others, if sensing is perfect and free
            uniforms += random_numbers.uniforms(~stream, slot)
        events = _events(net, policy, loads, queues, uniforms)

        in_span = (slot < stop).astype(jnp.int64)  # the last block may overrun
        lengths = Queues(*(length * in_span for length in queues))
        following = _Block(
            queues=queues,
            pending=_packed(events) * in_span,
            tally=block.tally + block.pending,
            length_sums=_add(block.length_sums, lengths),
        )
        return following, None

    def play_block(index: Count, totals: _Totals) -> _Totals:
        queues, counts, length_sums = totals
        slots = start + index * BLOCK + jnp.arange(BLOCK)
        block, _ = lax.scan(play_slot, _Block(queues, zero, zero, length_sums), slots)
        queues = _after(loads, block.queues, _unpacked(block.pending))
        counts = _add(counts, _unpacked(block.tally + block.pending))
        return queues, counts, block.length_sums

    blocks = (stop - start + BLOCK - 1) // BLOCK
    nothing_yet = (queues, _unpacked(zero), Queues(zero, zero, zero, zero))
    return lax.fori_loop(0, blocks, play_block, nothing_yet)


def _events(
    net: Network,
    policy: Policy,
    loads: Loads[Float[Array, ""]],
    queues: Queues[Count],
    uniforms: list[Uniform],
) -> Events[Bool[Array, ""]]:
    """What happens in a slot that starts with these queues.

    Four uniform numbers decide it, and four more if sensing can err or listening costs energy.
    """
    arrival, energy, channel, own_arrival, *sensing = uniforms

    # The policy does not see an unbounded queue: that axis has length 1.
    i = queues.battery if net.M < math.inf else 0
    j = queues.relay if net.N < math.inf else 0
    a = policy.a[i, j]
    b = policy.b[i, j]
    if net.N < math.inf:
        b = jnp.where(queues.relay == 0, 1.0, b)

    busy = queues.primary > 0
    harvested = energy < net.delta
    powered = (queues.battery > 0) | harvested
    relay_has_room = _has_room(queues.relay, net.N)

    # One number, `channel`, decides the slot's transmission, whichever user makes it.
    picks_own = channel < b
    seems_busy = busy
    pays_to_listen = jnp.bool_(False)
    if sensing:
        detection, listening, cost, pick = sensing
        seems_busy = jnp.where(busy, detection >= net.p_md, detection < net.p_fa)
        listens = busy & seems_busy & relay_has_room & (listening < a)
        pays_to_listen = listens & (cost < net.listen_cost)
        hears = listens & (powered | ~pays_to_listen)
        a = hears.astype(jnp.float64)  # the choice has been made
        picks_own = jnp.where(busy, pick < b, picks_own)

    sends = ~seems_busy & powered
    if loads.lambda_s is not None:  # no dummy packets
        sends &= jnp.where(picks_own, queues.secondary, queues.relay) > 0
    spent = sends | (pays_to_listen & powered)

    # In a busy slot, [0, f_pd) reaches the destination, and the next stretch only the relay.
    direct = busy & ~sends & (channel < net.f_pd)
    overheard = (channel >= net.f_pd) & (channel < net.f_pd + (1 - net.f_pd) * net.f_ps * a)

    # In an idle slot, [0, b) is an own packet and [b, 1) a relayed one. The first part of each
    # stretch is received.
    received_below = jnp.where(picks_own, b * net.f_sd, b + (1 - b) * relay_link(net))
    received = sends & ~busy & (channel < received_below)

    return Events(
        busy=busy,
        primary_arrives=arrival < loads.lambda_p,
        primary_delivered=direct,
        admitted=busy & overheard & relay_has_room,
        relay_delivered=received & ~picks_own & (queues.relay > 0),
        secondary_arrives=own_arrival < (0.0 if loads.lambda_s is None else loads.lambda_s),
        secondary_delivered=received & picks_own,
        harvested=harvested,
        spent=spent,
        wasted=harvested & ~spent & ~_has_room(queues.battery, net.M),
    )


def _has_room(length: Count, capacity: float) -> Bool[Array, ""]:
    """Whether a queue of this length can take one more."""
    return jnp.bool_(True) if capacity == math.inf else length < int(capacity)


def _after(
    loads: Loads[Float[Array, ""]], queues: Queues[Count], events: Events[Count]
) -> Queues[Count]:
    """The queues once these events have taken effect. A saturated user's stays at 0."""
    secondary = queues.secondary
    if loads.lambda_s is not None:
        secondary += events.secondary_arrives - events.secondary_delivered
    primary_served = events.primary_delivered + events.admitted
    return Queues(
        primary=queues.primary + (events.primary_arrives - primary_served),
        battery=queues.battery + (events.harvested - events.spent - events.wasted),
        relay=queues.relay + (events.admitted - events.relay_delivered),
        secondary=secondary,
    )


def _add(first: T, second: T) -> T:
    """The sum of two named tuples, field by field."""
    return jax.tree.map(jnp.add, first, second)


def _packed(events: Events[Bool[Array, ""]]) -> Count:
    """One integer that holds event k at bit 6k."""
    shifted = (event.astype(jnp.int64) << _BITS * k for k, event in enumerate(events))
    return sum(shifted, jnp.int64(0))


def _unpacked(packed: Count) -> Events[Count]:
    """The count of each event in a sum of at most `BLOCK` packed slots."""
    return Events(*((packed >> _BITS * k) & BLOCK for k in range(len(Events._fields))))
