"""Numbers the states of a user's system so that its moves stay near the diagonal.

The kernels hold a matrix as its diagonals. A move's *offset* is the change in a state's number, and
the *width* is the largest. A solve costs about states × width², so the order matters. The kernels
also start from state 0, so every order here begins with the system's first state.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ccrn_jax.model.played.listing import Listing, Moves, lexical_order

Order = Int[np.ndarray, "states"]  # the old number of each state

MAX_BAND = 65_000_000  # states × width, which sets the memory of one solve
MAX_DIAGONALS = 16_000_000  # states × the distinct offsets of each kind, which sets the table's

_MOST_PERMUTED = 5  # variables, of which every order is tried
_WORK_OF_AN_OFFSET = 4  # in multiply-adds for each state
_SHORTLIST = 6


class ByOffset(NamedTuple):
    """The chance of a move from each state, for each of some offsets."""

    chances: Float[np.ndarray, "answer offsets states"]
    offsets: tuple[int, ...]


def narrowest(listing: Listing, name: str) -> Order:
    """The order in which a solve takes least work.

    Raises:
        ValueError: if the system, which is called `name`, is too large to solve even in that.
    """

    def work(order: Order) -> int:
        offsets = _offsets(listing.moves, order)
        columns = int(abs(offsets).max()) + 3  # a few more than the width, for a step's overhead
        return columns**2 + _WORK_OF_AN_OFFSET * _count(listing, offsets)

    order = min(shortlist(listing), key=work)
    offsets = _offsets(listing.moves, order)
    width = int(abs(offsets).max())
    if listing.size * width > MAX_BAND or listing.size * _count(listing, offsets) > MAX_DIAGONALS:
        raise ValueError(
            f"{name} is too large to solve: its {listing.size:,} states lead to others that are up "
            f"to {width:,} places away, in the best order found. The limits are {MAX_BAND:,} for "
            f"states × that distance, and {MAX_DIAGONALS:,} for states × the distances that occur."
        )
    return order


def shortlist(listing: Listing) -> list[Order]:
    """A few good orders: the narrowest by the variables, and others that follow the moves."""

    def width(order: Order) -> int:
        return int(abs(_offsets(listing.moves, order)).max())

    by_variables = [_from_start(order, listing.start) for order in _by_variables(listing)]
    others = [_from_start(order, listing.start) for order in _by_distance(listing)]
    return sorted(by_variables, key=width)[:_SHORTLIST] + others


def lattice_row(listing: Listing, sources: np.ndarray, targets: np.ndarray) -> int:
    """The longest rows in which the states can be written out so that the solver may skip zeros.

    For that, no move to a later state may go left, and no move to an earlier one may go right. Rows
    of 1 always do.
    """
    rows = {len(np.unique(values)) for values in listing.values.T}
    for row in sorted(rows, reverse=True):
        to_the_right = targets % row - sources % row
        if listing.size % row == 0 and (to_the_right * (targets - sources) >= 0).all():
            return row
    return 1


def diagonals(moves: Moves, size: int, also: tuple[int, ...] = ()) -> ByOffset:
    """Moves of one kind by their offset, from the shortest.

    The offset 0 is always listed, and so is any in `also`.
    """
    offsets = moves.targets - moves.sources
    distinct = sorted({0, *also, *offsets.tolist()}, key=lambda offset: (abs(offset), offset))
    place = np.zeros(2 * size, int)  # a negative offset counts from its end
    place[distinct] = np.arange(len(distinct))
    chances = np.zeros((2, len(distinct), size))
    chances[moves.answers, place[offsets], moves.sources] = moves.chances
    return ByOffset(chances, tuple(distinct))


def _by_variables(listing: Listing) -> Iterator[Order]:
    """The states sorted by their variables, in each order of the five that vary most."""
    varying = [values for values in listing.values.T if np.ptp(values)]
    varying.sort(key=lambda values: -len(np.unique(values)))  # the best order, on a full lattice
    permuted, rest = varying[:_MOST_PERMUTED], varying[_MOST_PERMUTED:]
    for first in itertools.permutations(permuted):
        yield lexical_order(np.array([*first, *rest], int).reshape(-1, listing.size).T)


def _by_distance(listing: Listing) -> Iterator[Order]:
    """The states by the sum of their variables, breadth first, and by reverse Cuthill-McKee.

    These suit a slot that shuffles its variables, as when users take turns.
    """
    from scipy.sparse import csgraph, csr_array  # slow to import

    yield lexical_order(np.column_stack([listing.values.sum(axis=1), listing.values]))
    moves = listing.moves
    graph = csr_array((moves.chances, (moves.sources, moves.targets)), (listing.size,) * 2)
    both_ways = graph + graph.T
    breadth_first, _ = csgraph.breadth_first_order(both_ways, listing.start)
    if len(breadth_first) == listing.size:  # else the only way to some state has underflowed
        yield breadth_first
    yield csgraph.reverse_cuthill_mckee(both_ways, symmetric_mode=True)


def _from_start(order: Order, start: int) -> Order:
    """The order made to begin at the first state, by taking its two sides in turn.

    That at most doubles an offset.
    """
    distance = abs(np.arange(len(order)) - np.flatnonzero(order == start))
    return order[np.argsort(distance, kind="stable")].astype(int)


def _offsets(moves: Moves, order: Order) -> Int[np.ndarray, "moves"]:
    place = np.argsort(order)
    return place[moves.targets] - place[moves.sources]


def _count(listing: Listing, offsets: Int[np.ndarray, "moves"]) -> int:
    """How many diagonals the three kinds of move take."""
    return len(np.unique(3 * offsets + listing.moves.kinds))
