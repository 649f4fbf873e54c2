"""Plays a user's system, by drawing each slot from its table of moves.

That is far quicker than calling their slot. What a slot delivers or counts enters as its mean,
given the state, the kind of slot and the answer. That leaves every long-run mean as it is.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt64

from ccrn_jax.analysis.simulation import random_numbers
from ccrn_jax.analysis.simulation.runs import PerCase, Record, Samples
from ccrn_jax.analysis.simulation.slot_rules import Events, Queues
from ccrn_jax.model.played.explored import Explored
from ccrn_jax.model.played.listing import SERVED
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.state_order import choices
from ccrn_kernels.execution import placement
from ccrn_kernels.execution.arrays import EitherArray
from ccrn_kernels.execution.precision import in_float64

_Slot = tuple[Array, Array, Array]  # its row, its move, and whether a packet arrives

_SLOTS_A_CALL = 2 * 10**6  # over all runs: Ctrl-C is heard between calls


class _Draws(NamedTuple):
    """The table, in rows that are numbered by (slot, answer, state), with the busy slot first.

    A move is drawn by Walker's alias method: one of the row's moves at random, which is then kept
    with some chance, and otherwise gives way to its alias.

    Attributes:
        first, length: where the moves of each row begin, and how many it has.
        gains: what a slot of each row adds to the `delivered`, `held` and `named` of `Totals`.
    """

    first: Int[EitherArray, "rows"]
    length: Int[EitherArray, "rows"]
    keep: Float[EitherArray, "moves"]
    alias: Int[EitherArray, "moves"]
    targets: Int[EitherArray, "moves"]
    serves: Bool[EitherArray, "moves"]
    gains: Float[EitherArray, "rows 2+names"]


class Place(NamedTuple):
    """Where each run is."""

    queue: Int[EitherArray, "cases runs"]
    state: Int[EitherArray, "cases runs"]


class Totals(NamedTuple):
    """Sums over some slots of each run. `named` has those of the user's variables and counts."""

    busy: Samples
    arrived: Samples
    queue: Samples
    delivered: Samples
    held: Samples
    named: dict[str, Samples]


class Measured(NamedTuple):
    """What the slots after the warm-up showed: as the verdicts take it, and as plain totals."""

    record: Record
    totals: Totals


@dataclasses.dataclass(frozen=True)
class TableRuns:
    """A flat batch of cases, each of which is played with every stream of random numbers."""

    system: Explored
    policy: Policy  # (cases, *shape)
    lambda_p: PerCase
    streams: UInt64[np.ndarray, "runs"]

    def measure(
        self,
        states: Int[np.ndarray, "cases runs"],
        warmup: int,
        slots: int,
        report: Callable[[int], None],
    ) -> Measured:
        """Plays from these states and an empty queue. `report` gets the slot reached."""
        middle = warmup + slots // 2
        end = warmup + slots
        warm, _ = self._play(Place(0 * states, states), 0, warmup, report)
        halfway, first = self._play(warm, warmup, middle, report)
        last, second = self._play(halfway, middle, end, report)
        totals = jax.tree.map(np.add, first, second)

        # The verdicts on stability and on the length of the runs read the `Record` of a `Network`.
        # The packets held stand for its relay, and its battery and secondary queue stay empty.
        def as_queues(primary: EitherArray, relay: EitherArray) -> Queues:
            return Queues(primary, battery=0 * primary, relay=relay, secondary=0 * primary)

        def lengths(place: Place) -> Queues:
            return as_queues(place.queue, self.system._listing.held[place.state])

        def means(part: Totals, count: int) -> np.ndarray:
            return np.divide(as_queues(part.queue, part.held), max(count, 1))

        growth = Queues(*np.subtract(lengths(last), lengths(warm)))
        served = totals.arrived - growth.primary
        counts = Events(*[0 * served] * len(Events._fields))._replace(
            busy=totals.busy,
            primary_arrives=totals.arrived,
            primary_delivered=served - growth.relay,
            admitted=growth.relay,  # only the net change in the packets held is known
            secondary_delivered=totals.delivered,
        )
        drift = Queues(*(means(second, end - middle) - means(first, middle - warmup)))
        length_sums = as_queues(totals.queue, totals.held)
        return Measured(
            Record(warmup, slots, lengths(last), counts, length_sums, growth, drift), totals
        )

    def _play(
        self, place: Place, start: int, stop: int, report: Callable[[int], None]
    ) -> tuple[Place, Totals]:
        draws, names = _draws(self.system)
        yes = np.concatenate(choices(self.system, self.policy), axis=1)
        sums = np.zeros((*place.queue.shape, 3 + draws.gains.shape[1]))
        step = max(_SLOTS_A_CALL // max(place.queue.size, 1), 1)
        for first in range(start, stop, step):
            span = np.array([first, min(first + step, stop)])
            with placement.on_host():
                place, more = in_float64(
                    _each_case, draws, yes, self.lambda_p, self.streams, place, span
                )
            sums += more
            report(int(span[1]))
        busy, arrived, queue, delivered, held, *named = np.moveaxis(sums, -1, 0)
        return place, Totals(
            busy, arrived, queue, delivered, held, dict(zip(names, named, strict=True))
        )


@functools.lru_cache(maxsize=1)
def _draws(system: Explored) -> tuple[_Draws, list[str]]:
    """The table in that form, and the user's names for the last of its gains."""
    listing = system._listing
    rows = (2 * listing.moves.slots + listing.moves.answers) * listing.size + listing.moves.sources
    moves = listing.moves.where(np.argsort(rows, kind="stable"))
    count = np.bincount(rows)
    first = np.cumsum(count) - count
    keep, alias = np.hstack([_aliases(chances) for chances in np.split(moves.chances, first[1:])])
    alias = alias.astype(int) + np.repeat(first, count)

    named = listing.scalars() | listing.counts
    quantities = np.broadcast_arrays(listing.delivered, listing.held, *named.values())
    gains = np.stack(quantities, axis=-1).reshape(4 * listing.size, -1)
    return _Draws(first, count, keep, alias, moves.targets, moves.kinds == SERVED, gains), list(
        named
    )


def _aliases(chances: Float[np.ndarray, "moves"]) -> tuple[list[float], list[int]]:
    """For the moves of one row: the chance to keep each, and the place of its alias."""
    keep = (chances * len(chances) / chances.sum()).tolist()
    alias = list(range(len(keep)))
    short = [k for k, share in enumerate(keep) if share < 1]
    ample = [k for k, share in enumerate(keep) if share >= 1]
    while short and ample:
        filled = short.pop()
        alias[filled] = donor = ample.pop()
        keep[donor] -= 1 - keep[filled]
        (short if keep[donor] < 1 else ample).append(donor)
    return keep, alias


def _run(
    draws: _Draws,
    yes: Float[Array, "2*states"],
    load: Float[Array, ""],
    stream: UInt64[Array, ""],
    place: Place,
    span: Int[Array, "2"],
) -> tuple[Place, Float[Array, "sums"]]:
    """Plays one run from slot span[0] up to span[1]. The sums are in the order of `Totals`."""
    size = len(yes) // 2

    def draw(slot: Array, place: Place) -> _Slot:
        for_arrival, for_choice, for_move, for_alias = random_numbers.uniforms(stream, slot)
        is_idle = (place.queue == 0).astype(int)
        says_no = for_choice >= yes[is_idle * size + place.state]
        row = (2 * is_idle + says_no) * size + place.state
        tried = draws.first[row] + (for_move * draws.length[row]).astype(int)
        move = jnp.where(for_alias < draws.keep[tried], tried, draws.alias[tried])
        return row, move, for_arrival < load

    def play_slot(slot: Array, so_far: tuple[Place, _Slot, Array]) -> tuple[Place, _Slot, Array]:
        """Its draws were made a turn of the loop earlier, or XLA would repeat them for each use."""
        (queue, _), (row, move, arrives), sums = so_far
        gained = jnp.append(jnp.array([queue > 0, arrives, queue], float), draws.gains[row])
        after = Place(queue + arrives - draws.serves[move], draws.targets[move])
        return after, draw(slot + 1, after), sums + gained

    at_first = place, draw(span[0], place), jnp.zeros(3 + draws.gains.shape[1])
    place, _, sums = lax.fori_loop(span[0], span[1], play_slot, at_first)
    return place, sums


_each_run = jax.vmap(_run, (None, None, None, 0, 0, None))
_each_case = jax.jit(jax.vmap(_each_run, (None, 0, 0, None, 0, None)))
