"""The limit of stability of a user's system, whose long backlogs may not all be alike.

While the primary queue is long, every slot is busy, and the state ends up in a *closed class* of
the busy moves. Each class serves at its own rate. The coupled model is stable if every class that
the policy can reach serves faster than λp, so the limit is the least of those rates. Their average
would be the wrong test: once a slow class is entered, the queue may grow for ever.

Every closed class lies within an *end component*, a set of states that some policy can keep busy
slots within. So each component's own block of the busy matrix is solved apart from the others.

The classes and what can be reached both depend on which entries of the policy are 0 or 1. This is
plain array code, for NumPy or JAX, and has no derivative.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from ccrn_jax.model.played.explored import Explored
from ccrn_jax.model.played.listing import KEPT
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.state_order import choices
from ccrn_kernels.execution.arrays import EitherArray, in_jax, xp

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ByState: TypeAlias = Float[EitherArray, "*batch states"]
# For each state of a block: its moves to the others, and then the three columns below.
_Rows: TypeAlias = Float[EitherArray, "*batch size size+3"]
_EXITS = -3  # the chance to leave the block
_SERVED = -2
_SLOTS = -1

_LEAST_CHANCE = 1e-290  # a set of states that is left with less counts as closed


class Classes(NamedTuple):
    """The closed classes of the busy moves under each policy.

    Attributes:
        rates: the rate of each class, at one of its states. It is infinite at all other states.
        limit: the least rate of those that the coupled model can reach.
    """

    rates: _ByState
    limit: Float[EitherArray, "*batch"]


class _Blocks(NamedTuple):
    """The end components of one size."""

    states: Int[np.ndarray, "blocks size"]
    rows: Float[np.ndarray, "answer blocks size size+3"]


def classes(system: Explored, policy: Policy) -> Classes:
    """The classes under each policy of a batch."""
    a, b = xp.broadcast_arrays(*choices(system, policy))
    if in_jax(a):
        a, b = lax.stop_gradient((a, b))

    in_blocks = []
    for states, (if_yes, if_no) in _blocks(system):
        yes = a[..., states, None]
        rates = _rates_within(yes * if_yes + (1 - yes) * if_no)
        in_blocks.append(rates.reshape(*a.shape[:-1], states.size))
    in_no_block = xp.full_like(a[..., :1], math.inf)
    rates = xp.concat([*in_blocks, in_no_block], axis=-1)[..., _places(system)]
    return Classes(rates, xp.where(_reached_when_busy(system, a, b), rates, math.inf).min(axis=-1))


def footprint(system: Explored) -> int:
    """Roughly how many float64 values one policy holds."""
    squares = sum(len(states) ** 2 for states in system._end_components.members())
    return 4 * squares + 16 * system._listing.size


def _rates_within(rows: _Rows) -> Float[EitherArray, "*batch size"]:
    """The rate of each closed class of a block, at its last state. Elsewhere it is infinite."""
    size = rows.shape[-2]
    if in_jax(rows):

        def step(rows: _Rows, _: None) -> tuple[_Rows, EitherArray]:
            rest, rate = _without_first(rows)
            # `scan` needs one shape throughout, so a dummy row and column replace the first.
            rest = xp.pad(rest, [(0, 0)] * (rows.ndim - 2) + [(0, 1), (0, 0)], mode="edge")
            return xp.insert(rest, size - 1, 0.0, axis=-1), rate

        rates = lax.scan(step, rows, length=size)[1] if size > 1 else _without_first(rows)[1][None]
        return xp.moveaxis(rates, 0, -1)

    each = []
    for _ in range(size):
        rows, rate = _without_first(rows)
        each.append(rate)
    return np.stack(each, axis=-1)


def _without_first(rows: _Rows) -> tuple[_Rows, Float[EitherArray, "*batch"]]:
    """One step of GTH elimination: the rows of the other states, and the first one's rate.

    A row holds what happens from its state until the chain is next in a state that has not been
    eliminated. Only the ratios within a row matter. If the first state can only return to itself,
    it is the last of a closed class, whose rate is what it serves over the slots that this takes.
    For the others it then counts as a way out.
    """
    first = rows[..., 0, 1:]
    leaving = first[..., :_SERVED].sum(axis=-1, keepdims=True)
    is_closed = leaving < _LEAST_CHANCE
    rate = xp.where(is_closed[..., 0], first[..., _SERVED] / first[..., _SLOTS], math.inf)

    columns = np.arange(-first.shape[-1], 0)
    onward = xp.where(
        is_closed, 1.0 * (columns == _EXITS), first / xp.maximum(leaving, _LEAST_CHANCE)
    )
    rest = rows[..., 1:, 1:] + rows[..., 1:, :1] * onward[..., None, :]
    return rest / rest[..., _SLOTS:], rate  # each row is for one slot, so that none overflows


def _reached_when_busy(
    system: Explored, a: _ByState, b: _ByState
) -> Bool[EitherArray, "*batch states"]:
    """The states in which the coupled model can have a busy slot, at any load between 0 and 1."""
    size = system._listing.size
    yes = xp.concat([a, b], axis=-1)
    may_answer = xp.concat([yes > 0, yes < 1], axis=-1)
    follow = _follower(_links(system), in_jax(a))

    def spread(reached: EitherArray) -> EitherArray:
        return reached | follow(may_answer & xp.concat([reached, reached], axis=-1))

    reached = xp.zeros_like(yes, dtype=bool) | (np.arange(2 * size) == size)  # idle in state 0
    if in_jax(a):
        _, reached = lax.while_loop(
            lambda before_and_now: (before_and_now[0] != before_and_now[1]).any(),
            lambda before_and_now: (before_and_now[1], spread(before_and_now[1])),
            (reached, spread(reached)),
        )
    else:
        while not np.array_equal(reached, further := spread(reached)):
            reached = further
    return reached[..., :size]


def _follower(links: csr_array, traced: bool) -> Callable[[EitherArray], EitherArray]:
    """A function from flags on the rows of `links` to flags on the columns that those lead to."""
    if traced:
        dense = links.toarray()
        return lambda flags: flags.astype(np.float32) @ dense > 0

    def follow(flags: EitherArray) -> EitherArray:
        rows = flags.reshape(-1, links.shape[0])
        return (links.T @ rows.T).T.reshape(*flags.shape[:-1], links.shape[1]) > 0

    return follow


@functools.lru_cache(maxsize=2)
def _links(system: Explored) -> csr_array:
    """Which (slot, state) can follow each (answer, slot, state), with both flattened.

    A packet may arrive in any slot, so a busy one can always follow. An idle one can unless the
    packet was kept.
    """
    from scipy.sparse import csr_array  # slow to import

    moves = system._listing.moves
    size = system._listing.size
    rows = (2 * moves.answers + moves.slots) * size + moves.sources
    may_empty = moves.kinds != KEPT
    sources = np.concatenate([rows, rows[may_empty]])
    targets = np.concatenate([moves.targets, size + moves.targets[may_empty]])
    return csr_array((np.ones(len(sources), np.float32), (sources, targets)), (4 * size, 2 * size))


@functools.lru_cache(maxsize=2)
def _blocks(system: Explored) -> list[_Blocks]:
    """The end components, from the smallest to the largest."""
    moves = system._listing.moves.busy
    members = sorted(system._end_components.members(), key=len)
    found = []
    for size, of_this_size in itertools.groupby(members, key=len):
        states = np.array(list(of_this_size))
        block, place = np.full((2, system._listing.size), -1)
        block[states], place[states] = np.indices(states.shape)

        own = moves.where(block[moves.sources] >= 0)
        column = np.where(block[own.targets] == block[own.sources], place[own.targets], _EXITS)
        rows = np.zeros((2, *states.shape, size + 3))
        np.add.at(rows, (own.answers, block[own.sources], place[own.sources], column), own.chances)
        rows[..., _SERVED] = system._service[:, states]
        rows[..., _SLOTS] = 1
        found.append(_Blocks(states, rows))
    return found


def _places(system: Explored) -> Int[np.ndarray, "states"]:
    """Each state's place among those of all the blocks in turn, or -1 if it is in none."""
    in_blocks = np.concatenate([blocks.states.ravel() for blocks in _blocks(system)])
    places = np.full(system._listing.size, -1)
    places[in_blocks] = np.arange(len(in_blocks))
    return places
