"""What the simulator does in a slot.

This is written from the protocol's rules and shares nothing with `model.slot`, so that each checks
the other. A slot's events are packed in one integer, which the queues and totals then read.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy

_BITS = 6  # for each event, so that adding the integers of a block of slots counts every event
_BLOCK = 2**_BITS - 1


class Queues(NamedTuple):
    primary: Array
    battery: Array
    relay: Array
    secondary: Array


class Events(NamedTuple):
    busy: Array  # the primary user has a packet to send
    primary_arrives: Array
    primary_delivered: Array  # directly
    admitted: Array
    relay_delivered: Array
    secondary_arrives: Array
    secondary_delivered: Array
    harvested: Array
    spent: Array
    wasted: Array


class Loads(NamedTuple):
    lambda_p: Array
    lambda_s: Array | None  # None if saturated


def run(
    net: Network, policy: Policy, loads: Loads, stream: Array, queues: Queues, span: Array
) -> tuple[Queues, Events, Queues]:
    """Slots span[0] to span[1] of one run: the queues after them, the count of each event, and the
    sum of each queue's lengths."""

    def slot(state: tuple, number: Array) -> tuple[tuple, None]:
        # A slot's events take effect in the next pass. XLA would otherwise work them out again for
        # each queue that they change.
        queues, code, tally, lengths = state
        queues, live = _after(loads, queues, _unpacked(code)), number < span[1]
        luck = _uniforms(stream, number)
        if net.p_md is not None:  # None, like the others, if sensing is perfect and free
            luck += _uniforms(~stream, number)
        events = _events(net, policy, loads, queues, luck)
        lengths = _add(lengths, Queues(*(length * live for length in queues)))
        return (queues, _packed(events) * live, tally + code, lengths), None

    def block(index: Array, state: tuple) -> tuple:
        queues, counts, lengths = state
        numbers = span[0] + index * _BLOCK + jnp.arange(_BLOCK)
        (queues, code, tally, lengths), _ = lax.scan(slot, (queues, zero, zero, lengths), numbers)
        counts = _add(counts, _unpacked(tally + code))
        return _after(loads, queues, _unpacked(code)), counts, lengths

    zero = jnp.int64(0)
    start = queues, _unpacked(zero), Queues(zero, zero, zero, zero)
    return lax.fori_loop(0, -((span[0] - span[1]) // _BLOCK), block, start)


def _events(
    net: Network, policy: Policy, loads: Loads, queues: Queues, luck: list[Array]
) -> Events:
    arrival, energy, channel, own_arrival, *sensing = luck
    # The policy does not see an unbounded queue: that axis has length 1.
    state = (queues.battery if net.M < math.inf else 0, queues.relay if net.N < math.inf else 0)
    a, b = policy.a[state], policy.b[state]
    b = jnp.where((queues.relay == 0) & (net.N < math.inf), 1.0, b)
    busy, harvested = queues.primary > 0, energy < net.delta
    powered, room = (queues.battery > 0) | harvested, queues.relay < net.N

    # One number decides the slot's transmission, whichever user makes it.
    seems_busy, pays, own = busy, False, channel < b
    if sensing:
        error, listening, cost, pick = sensing
        seems_busy = jnp.where(busy, error >= net.p_md, error < net.p_fa)
        listens = busy & seems_busy & room & (listening < a)
        pays = listens & (cost < net.listen_cost)
        a, own = listens & (powered | ~pays), jnp.where(busy, pick < b, own)
    sends = ~seems_busy & powered
    if loads.lambda_s is not None:  # no dummy packets
        sends &= jnp.where(own, queues.secondary, queues.relay) > 0
    spent = sends | (pays & powered)

    direct = busy & ~sends & (channel < net.f_pd)
    overheard = (channel >= net.f_pd) & (channel < net.f_pd + (1 - net.f_pd) * net.f_ps * a)
    admitted = busy & overheard & room
    f_rd = net.f_sd if net.f_rd is None else net.f_rd
    received = sends & ~busy & (channel < jnp.where(own, b * net.f_sd, b + (1 - b) * f_rd))
    return Events(
        busy=busy,
        primary_arrives=arrival < loads.lambda_p,
        primary_delivered=direct,
        admitted=admitted,
        relay_delivered=received & ~own & (queues.relay > 0),
        secondary_arrives=own_arrival < (0 if loads.lambda_s is None else loads.lambda_s),
        secondary_delivered=received & own,
        harvested=harvested,
        spent=spent,
        wasted=harvested & ~spent & (queues.battery >= net.M),
    )


def _after(loads: Loads, queues: Queues, events: Events) -> Queues:
    queued = loads.lambda_s is not None
    changes = Queues(
        primary=events.primary_arrives - events.primary_delivered - events.admitted,
        battery=events.harvested - events.spent - events.wasted,
        relay=events.admitted - events.relay_delivered,
        secondary=(events.secondary_arrives - events.secondary_delivered) * queued,
    )
    return _add(queues, changes)


def _add(first: Any, second: Any) -> Any:
    return jax.tree.map(jnp.add, first, second)


def _packed(events: Events) -> Array:
    return sum((event.astype(int) << _BITS * k for k, event in enumerate(events)), jnp.int64(0))


def _unpacked(code: Array) -> Events:
    return Events(*((code >> _BITS * k) & _BLOCK for k in range(len(Events._fields))))


def _uniforms(stream: Array, slot: Array) -> list[Array]:
    """A slot's four numbers in [0, 1), from SplitMix64, whose stream any slot can jump into.

    JAX's own generator would take several times as long as the rest of the slot.
    """
    halves = []
    for counter in (2 * slot, 2 * slot + 1):
        x = stream + counter.astype(jnp.uint64) * jnp.uint64(0x9E3779B97F4A7C15)
        x = (x ^ (x >> 30)) * jnp.uint64(0xBF58476D1CE4E5B9)
        x = (x ^ (x >> 27)) * jnp.uint64(0x94D049BB133111EB)
        x ^= x >> 31
        halves += [x >> 32, x]
    return [half.astype(jnp.uint32) * 2.0**-32 for half in halves]
