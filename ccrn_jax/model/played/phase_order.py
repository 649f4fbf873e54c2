"""Lays the states of a user's system out as the phases of the primary queue.

The coupled model is a quasi-birth-death chain: its level is the primary queue's length, and its
*phase* is the user's state. The solver in `ccrn_kernels.chains` is quickest if busy slots only move
on to later phases, so this file looks for an order of the states in which they do.

A *group* is a set of states that busy slots connect both ways. With the groups in an order in
which no busy slot goes back, the matrices of busy slots are block triangular. The solver takes one
diagonal block at a time, which it calls a *line*. Of these layouts, the cheapest is used:

- *Rising*: each group is one state, so the matrices are triangular and one pass solves them. That
  pass also assumes that every state in which an endless busy period can settle has the lowest
  chance to serve, as the paper's full relay does.
- Lines of one length, each of which holds whole groups. Unreachable phases fill what is left over.
- One line of all the states, which always works.

The solver starts from phase 0. If a busy slot leads to the first state from another group, that
state cannot come first. Phase 0 is then a copy of it, to which nothing returns.
"""

from __future__ import annotations

import functools
import heapq
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ccrn_jax.model.played import orders
from ccrn_jax.model.played.end_components import strong_parts
from ccrn_jax.model.played.explored import Explored
from ccrn_jax.model.played.listing import IDLE, KEPT, SERVED, Listing, Moves
from ccrn_kernels.chains.queue_chain import QueueChain

_FILLER = -1  # in place of the state of a phase that only fills a line
_LANES = 8  # a lone chain's lines are padded to a multiple of up to so many phases

# Rough costs, fitted to timings. They only choose among layouts, all of which give one answer.
_PRODUCTS_A_LINE = 60  # of two blocks, for logarithmic reduction on a diagonal block
_PRODUCTS_A_PAIR = 14  # of two blocks, for the block that links two lines
_WORK_OF_A_CALL = 60  # multiply-adds that any product costs beyond its own


class Layout(NamedTuple):
    """The phases, line after line.

    Attributes:
        states: the state of each phase, or `_FILLER`.
        row: the length of a line. A rising layout has `orders.lattice_row` here.
        fall: the most phases that a slot goes down. Unless rising, it is a multiple of `row`.
        rising: whether the layout is of the first kind above.
    """

    states: Int[np.ndarray, "phases"]
    row: int
    fall: int
    rising: bool

    @property
    def work(self) -> int:
        """Roughly the multiply-adds of one solve."""
        phases = len(self.states)
        idle_chain = phases**2 * min(self.fall + self.row, phases) // 2
        if self.rising:
            triangle = phases**3 // (6 if self.row == 1 else 30)  # most of a lattice's is zero
            return triangle + idle_chain + 8 * phases**2
        lines = phases // self.row
        # Halfway between a chain in a batch, whose lines are not padded, and one on its own.
        padded = (self.row + math.ceil(self.row / _LANES) * _LANES) / 2
        products = _PRODUCTS_A_LINE * lines + _PRODUCTS_A_PAIR * lines * (lines - 1) / 2
        blocks = products * (self.row**2 * padded + _WORK_OF_A_CALL)
        return int(blocks + (phases**3 / 6 + idle_chain) * padded / self.row)


@functools.lru_cache(maxsize=16)
def layout(system: Explored) -> Layout:
    """The layout that takes least work."""
    return min(_layouts(system), key=lambda each: each.work)


def queue_chain(system: Explored) -> QueueChain:
    """The system's moves in that layout. A phase that only fills a line serves at once."""
    states, row, fall, rising = layout(system)
    listing = system._listing
    size = len(states)
    is_filler = states == _FILLER
    moves = _between_phases(listing.moves, states)

    # The solver reads the layout off the offsets of the diagonals: a busy move down says that the
    # chain is not rising, and the longest move down gives the fall. Diagonals of zeros list those.
    step_down = () if rising or size == 1 else (-1,)
    served = orders.diagonals(moves.where(moves.kinds == SERVED), size)
    kept = orders.diagonals(moves.where(moves.kinds == KEPT), size, also=step_down)
    idle = orders.diagonals(moves.where(moves.kinds == IDLE), size, also=(-fall, *step_down))
    if is_filler.any():
        # A filler serves and stays if busy. If idle it leads to the phase before, so it is no trap.
        served.chances[:, served.offsets.index(0), is_filler] = 1.0
        idle.chances[:, idle.offsets.index(-1), is_filler] = 1.0

    table = system._table()
    service = np.where(is_filler, 1.0, np.add(table.least_service, table.extra_service)[:, states])
    if_busy, if_idle = listing.delivered[..., states] * ~is_filler
    rewards = np.stack([service, if_busy, if_idle], axis=1)
    return QueueChain.of(served, kept, idle, row, rewards, 1.0 * listing.held[states] * ~is_filler)


def _layouts(system: Explored) -> Iterator[Layout]:
    listing = system._listing
    group = strong_parts(listing.moves.busy, listing.size)
    largest = int(np.bincount(group).max())
    can_rise = largest == 1 and system._backlog_gets_least_service()
    in_whole_lanes = math.ceil(largest / _LANES) * _LANES
    rows = {largest, 2 * largest, 4 * largest, in_whole_lanes, 2 * in_whole_lanes}

    if not can_rise:
        yield Layout(np.arange(listing.size), row=listing.size, fall=0, rising=False)
    for order in orders.shortlist(listing):
        groups = _in_busy_order(listing, group, order)
        if can_rise:
            yield _rising(listing, np.concatenate(groups))
        else:
            yield from (_in_lines(listing, groups, row) for row in rows if 1 < row < listing.size)


def _in_busy_order(
    listing: Listing, group: Int[np.ndarray, "states"], order: orders.Order
) -> list[list[int]]:
    """The states of each group, as near to `order` as they can be if no busy slot is to go back.

    It opens with the first state, or with a group of just its copy.
    """
    members: dict[int, list[int]] = {}
    for state in order.tolist():
        members.setdefault(int(group[state]), []).append(state)
    turn = {label: number for number, label in enumerate(members)}

    busy = listing.moves.busy
    later: dict[int, list[int]] = {label: [] for label in members}
    waits_for = dict.fromkeys(members, 0)
    links = np.unique(group[busy.sources].astype(int) * listing.size + group[busy.targets])
    for source, target in zip(*map(np.ndarray.tolist, np.divmod(links, listing.size)), strict=True):
        if source != target:
            later[source].append(target)
            waits_for[target] += 1

    groups = [[listing.start]] if waits_for[int(group[listing.start])] else []
    ready = [(turn[label], label) for label in members if not waits_for[label]]
    while ready:
        _, label = heapq.heappop(ready)
        groups.append(members[label])
        for target in later[label]:
            waits_for[target] -= 1
            if not waits_for[target]:
                heapq.heappush(ready, (turn[target], target))
    return groups


def _rising(listing: Listing, states: Int[np.ndarray, "phases"]) -> Layout:
    sources, targets = _ends(listing.moves, states)
    row = orders.lattice_row(listing, sources, targets) if len(states) == listing.size else 1
    return Layout(states, row, fall=max(int((sources - targets).max()), 0), rising=True)


def _in_lines(listing: Listing, groups: list[list[int]], row: int) -> Layout:
    """Each group goes in the line in hand if it fits, and else begins the next."""
    filled: list[int] = []
    for members in groups:
        room = -len(filled) % row
        if len(members) > room:
            filled += [_FILLER] * room
        filled += members
    states = np.array(filled + [_FILLER] * (-len(filled) % row))
    sources, targets = _ends(listing.moves, states)
    lines_down = max(int((sources // row - targets // row).max()), 0)
    return Layout(states, row, fall=lines_down * row, rising=False)


def _ends(moves: Moves, states: Int[np.ndarray, "phases"]) -> tuple[np.ndarray, np.ndarray]:
    """The phases that each move leaves and enters. For the first state, that is not its copy."""
    phase_of = np.zeros(states.max() + 1, int)
    phases = np.flatnonzero(states != _FILLER)
    np.maximum.at(phase_of, states[phases], phases)
    return phase_of[moves.sources], phase_of[moves.targets]


def _between_phases(moves: Moves, states: Int[np.ndarray, "phases"]) -> Moves:
    """The moves with phases in place of states, and with those of any copy of the first state."""
    sources, targets = _ends(moves, states)
    between = moves._replace(sources=sources, targets=targets)
    of_copy = between.where((moves.sources == states[0]) & (sources != 0))
    of_copy = of_copy._replace(sources=0 * of_copy.sources)
    return Moves(*map(np.concatenate, zip(between, of_copy, strict=True)))
