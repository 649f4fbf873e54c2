"""The decision process of a secondary user who can also see the length q of the primary queue.

A state is a *phase*, which is the system's own state, and a *level*, which is q up to some `top`.
The top level stands for every queue of that length or more. So a packet that arrives there changes
nothing, and when one leaves, the controller says whether the level falls or stays. That takes a
further, *instant* state for each phase. Any real run is then a run of this process.

While the real queue is at the top level or above, it rises as often as it falls without going below
that level, since it is stable. That *balance* is a constraint on the controller, and so is a bound
on delay. Each has a *slack*, which is a kind of reward here. `informed_prices.py` prices both.

A busy slot *serves* its packet or *keeps* it in the queue. Packets in the relay are *held*.
"""

from __future__ import annotations

import functools
import graphlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ccrn_jax.model.chains import entries_of_phases, phases, queue_chain
from ccrn_jax.model.tabulated import Tabulated, entries
from ccrn_kernels.chains import decisions
from ccrn_kernels.processes import DecisionProcess

# The kinds of reward.
MU_S = 0
BALANCE = 1  # the moves down within the top level, less those up
DELAY = 2  # the packets that Little's law allows, less those that are queued or held


class Layout(NamedTuple):
    """The states and the moves of the process with one top level, at any load.

    Attributes:
        state: the number of each. Row 0 is the idle slots, and rows 1 to `top` are the levels. The
            last row is the instant states, whose yes keeps the level and whose no lowers it.
        entry: for each state, its place among a policy's entries, (a or b, entries) flattened.
            The instant states have the place after the last.
        part_starts, row_starts, targets: as in `DecisionProcess`.
        chances: of each move, if no packet arrives in the slot and if one does.
    """

    state: Int[np.ndarray, "top+2 phases"]
    entry: Int[np.ndarray, "states"]
    part_starts: Int[np.ndarray, "parts+1"]
    row_starts: Int[np.ndarray, "rows+1"]
    targets: Int[np.ndarray, "moves"]
    chances: Float[np.ndarray, "2 moves"]

    @property
    def top(self) -> int:
        return len(self.state) - 2


class InformedProcess(NamedTuple):
    """The process at one load.

    Attributes:
        decisions: for the kernel, with the kinds of reward `MU_S`, `BALANCE` and `DELAY`.
        allowed_packets: the mean number, queued or held, at which the delay is `max_delay`.
    """

    decisions: DecisionProcess
    layout: Layout
    max_delay: float | None
    allowed_packets: float

    @property
    def delivers_when_busy(self) -> bool:
        return bool(self.decisions.rewards[MU_S, self.layout.state[1]].any())


class _Moves(NamedTuple):
    """The moves of the phase in one kind of slot."""

    sources: Int[np.ndarray, "moves"]
    answers: Int[np.ndarray, "moves"]  # 0 for yes, and 1 for no
    targets: Int[np.ndarray, "moves"]
    chances: Float[np.ndarray, "moves"]


def build(system: Tabulated, load: float, max_delay: float | None, top: int) -> InformedProcess:
    """The process at a load, with a top level of at least 2."""
    layout = _layout(system, top)
    allowed_packets = load * (max_delay or 0.0)
    chain = queue_chain(system)
    idle, top, instant = layout.state[0], layout.state[-2], layout.state[-1]

    rewards = np.zeros((3, layout.state.size, 2))
    rewards[MU_S, idle] = chain.idle_reward
    rewards[MU_S, layout.state[1:-1]] = chain.busy_reward
    rewards[BALANCE, top] = -load * (1 - chain.service)
    rewards[BALANCE, instant] = 1, 0
    if max_delay is not None:
        # The top level counts as just so many packets. Undercounting them keeps the bound true.
        packets = np.arange(layout.top + 1)[:, None] + chain.costs
        rewards[DELAY, layout.state[:-1]] = (allowed_packets - packets)[..., None]

    is_instant = np.zeros(layout.state.size, bool)
    is_instant[instant] = True
    without_arrival, with_arrival = layout.chances
    process = DecisionProcess(
        row_starts=layout.row_starts,
        targets=layout.targets,
        chances=(1 - load) * without_arrival + load * with_arrival,
        rewards=rewards[:, :, None],
        weights=np.ones(1),
        instant=is_instant,
        part_starts=layout.part_starts,
    )
    return InformedProcess(process, layout, max_delay, allowed_packets)


@functools.lru_cache(maxsize=8)
def _layout(system: Tabulated, top: int) -> Layout:
    """The layout for this top level. Calls share it, so do not write to it."""
    served, kept, idle = _moves_by_kind(system)
    size = len(phases(system))
    state, part_starts = _numbering(_busy_groups(served, kept, size), top)

    rows, targets, chances = [], [], []

    def add(moves: _Moves, before: np.ndarray, after: np.ndarray, arrivals: list[int]) -> None:
        """Lists these moves from each row `before` of the states to the same place of `after`."""
        rows.append((2 * state[before][:, moves.sources] + moves.answers).ravel())
        targets.append(state[after][:, moves.targets].ravel())
        chances.append(np.outer(arrivals, np.tile(moves.chances, len(before))))

    levels = np.arange(1, top + 1)
    level_0 = np.array([0])
    instant = np.array([top + 1])
    no_arrival, arrival, either = [1, 0], [0, 1], [1, 1]
    add(idle, level_0, level_0, no_arrival)
    add(idle, level_0, level_0 + 1, arrival)
    add(kept, levels, levels, no_arrival)
    add(kept, levels, np.minimum(levels + 1, top), arrival)
    add(served, levels, np.append(levels[:-1] - 1, instant), no_arrival)
    add(served, levels, levels, arrival)
    each_phase = np.arange(size)
    for answer, level in enumerate([top, top - 1]):
        in_place = _Moves(each_phase, np.full(size, answer), each_phase, np.ones(size))
        add(in_place, instant, np.array([level]), either)

    row, target, chance = (np.concatenate(parts, axis=-1) for parts in (rows, targets, chances))
    goes_elsewhere = row // 2 != target
    moves = decisions.compressed(row, target, chance * goes_elsewhere, 2 * state.size)

    entry = np.empty(state.size, int)
    entry[state[0]] = entries(system) + entries_of_phases(system)
    entry[state[1:-1]] = entries_of_phases(system)
    entry[state[-1]] = 2 * entries(system)
    return Layout(state, entry, part_starts, *moves)


def _moves_by_kind(system: Tabulated) -> list[_Moves]:
    """The moves that serve, those that keep, and those of an idle slot."""
    chain = queue_chain(system)
    offsets = np.array(chain.pattern.offsets)
    kind_of_column = np.cumsum(offsets == 0) - 1  # each kind begins with the offset 0
    table = np.asarray(chain.table[:, : len(offsets)])
    sources, columns, answers = np.nonzero(table)
    moves = _Moves(sources, answers, sources + offsets[columns], table[sources, columns, answers])
    is_of_kind = (kind_of_column[columns] == kind for kind in range(3))
    return [_Moves(*(field[wanted] for field in moves)) for wanted in is_of_kind]


def _busy_groups(served: _Moves, kept: _Moves, size: int) -> Int[np.ndarray, "phases"]:
    """Numbers the sets of phases that busy slots connect both ways, so that none leads to a lower.

    In the paper's slot each is one phase. With sensing it is a line of the battery.
    """
    sources = np.concatenate([served.sources, kept.sources])
    targets = np.concatenate([served.targets, kept.targets])
    if (sources <= targets).all():
        return np.arange(size)

    from scipy.sparse import csgraph, csr_array  # slow to import

    graph = csr_array((np.ones(len(sources)), (sources, targets)), (size, size))
    count, group = csgraph.connected_components(graph, connection="strong")

    earlier: dict[int, set[int]] = {each: set() for each in range(count)}
    for source, target in zip(group[sources].tolist(), group[targets].tolist(), strict=True):
        if source != target:
            earlier[target].add(source)
    order = list(graphlib.TopologicalSorter(earlier).static_order())
    return np.argsort(order)[group]


def _numbering(
    group: Int[np.ndarray, "phases"], top: int
) -> tuple[Int[np.ndarray, "top+2 phases"], Int[np.ndarray, "parts+1"]]:
    """The number of each state, and where the parts begin.

    The kernel solves one part at a time. The busy states of each group are a part, and the idle
    ones are the last, its hub. Within a part, the longer of its two axes varies more slowly, so
    that a move changes a state's number by little.
    """
    size = len(group)
    rows = top + 1
    members = np.bincount(group)
    phases_before = np.cumsum(members) - members
    place = np.argsort(np.argsort(group, kind="stable")) - phases_before[group]  # in its group

    row = np.arange(rows)[:, None]
    levels_first = members[group] <= rows
    within = np.where(levels_first, row * members[group] + place, place * rows + row)
    busy = rows * phases_before[group] + within
    idle = rows * size + np.arange(size)
    part_starts = np.concatenate([rows * phases_before, [rows * size, (rows + 1) * size]])
    return np.vstack([idle, busy]), part_starts
