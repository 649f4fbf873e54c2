"""All that playing a user's slot finds, as plain arrays. No code of theirs is needed after that.

An axis named `slot` has the busy slot and then the idle one. One named `answer` has yes and then
no, which are alike where the slot makes no choice.
"""

from __future__ import annotations

import hashlib
import json
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

# The kinds of move. A busy slot *serves* the primary packet or *keeps* it in its queue.
SERVED = 0
KEPT = 1
IDLE = 2


class Moves(NamedTuple):
    """Move k goes from state `sources[k]` to `targets[k]`, with a chance above 0. None repeats."""

    kinds: Int[np.ndarray, "moves"]
    answers: Int[np.ndarray, "moves"]
    sources: Int[np.ndarray, "moves"]
    targets: Int[np.ndarray, "moves"]
    chances: Float[np.ndarray, "moves"]

    def where(self, wanted: Bool[np.ndarray, "moves"] | Int[np.ndarray, "some"]) -> Moves:
        return Moves(*(field[wanted] for field in self))

    @property
    def busy(self) -> Moves:
        return self.where(self.kinds != IDLE)

    @property
    def slots(self) -> Int[np.ndarray, "moves"]:
        """Each move's place on an axis named `slot`."""
        return (self.kinds == IDLE).astype(int)


class Listing(NamedTuple):
    """The states of a system, and what a slot does in each.

    Attributes:
        variables: the length of each variable that is a list, and None for the others, by name.
        values: the numbers of each state, with those of a list side by side.
        seen_names, seen: the same for what the policy sees, with a name for each number.
        held: the primary packets that each state holds.
        start: the number of the first state.
        chooses: whether a slot can reach `choose`.
        delivered: the mean number of the secondary user's own packets that a slot delivers.
        counts: the mean of each quantity that a slot counts, by name.
    """

    variables: dict[str, int | None]
    values: Int[np.ndarray, "states numbers"]
    seen_names: tuple[str, ...]
    seen: Int[np.ndarray, "states axes"]
    held: Int[np.ndarray, "states"]
    start: int
    moves: Moves
    chooses: Bool[np.ndarray, "slot states"]
    delivered: Float[np.ndarray, "slot answer states"]
    counts: dict[str, Float[np.ndarray, "slot answer states"]]

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of a policy."""
        return tuple((self.seen.max(axis=0) + 1).tolist())

    def scalars(self) -> dict[str, Int[np.ndarray, "states"]]:
        """The value in each state of each variable that is no list, by name."""
        found = {}
        column = 0
        for name, length in self.variables.items():
            if length is None:
                found[name] = self.values[:, column]
            column += 1 if length is None else length
        return found

    def reordered(self, order: Int[np.ndarray, "states"]) -> Listing:
        """The listing in which state k is this one's state `order[k]`, with its moves sorted."""
        place = np.argsort(order)
        kinds, answers, sources, targets, chances = self.moves
        moves = Moves(kinds, answers, place[sources], place[targets], chances)
        return self._replace(
            values=self.values[order],
            seen=self.seen[order],
            held=self.held[order],
            start=int(place[self.start]),
            moves=moves.where(np.lexsort((moves.targets, kinds, answers, moves.sources))),
            chooses=self.chooses[:, order],
            delivered=self.delivered[..., order],
            counts={name: means[..., order] for name, means in self.counts.items()},
        )

    def by_values(self) -> Int[np.ndarray, "states"]:
        """The order of the states in which the first variable changes most slowly."""
        return lexical_order(self.values)

    def digest(self) -> str:
        """A SHA-256 that differs if any rule does."""
        names = [[*self.variables.items()], self.seen_names, [*self.counts], self.start]
        digest = hashlib.sha256(json.dumps(names).encode())
        by_state = self.values, self.seen, self.held, self.chooses, self.delivered
        for array in (*by_state, *self.moves, *self.counts.values()):
            digest.update(np.ascontiguousarray(array, "<f8").tobytes())
        return digest.hexdigest()


def lexical_order(keys: Int[np.ndarray, "rows columns"]) -> Int[np.ndarray, "rows"]:
    """The order that sorts the rows by their first column, then by their second, and so on."""
    return np.lexsort([np.arange(len(keys)), *keys.T[::-1]])
