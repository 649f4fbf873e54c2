"""A user's system once its slot has been played: what the analyses, the files and workers get."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Float, Int

from ccrn_jax.model import table
from ccrn_jax.model.played import orders
from ccrn_jax.model.played.end_components import EndComponents, end_components
from ccrn_jax.model.played.listing import IDLE, KEPT, SERVED, Listing
from ccrn_jax.model.state_order import longest_first, strides
from ccrn_jax.model.table import ByChoice, MoveTable
from ccrn_jax.model.tabulated import FreeEntries, Tabulated

Parameter: TypeAlias = bool | int | float | str | None

# Two chances to serve count as one if they differ by less than this share. Each is a sum over the
# paths of a slot, so equal ones differ in their last bits.
_ROUNDING = 1e-14


@jax.tree_util.register_static
class Explored(Tabulated):
    """A system that is given by its listing. It is also the `network` of a result that was loaded.

    A `Listing` is every state and move that playing the slot found. Here the states are numbered so
    that the band of the matrices is narrow, with the first state as 0. Users and files never see
    that order: they get the states sorted by their values, and `_row_major` leads from one to the
    other. The `MoveTable` has the states along one axis, so a step is the change in that number.

    Attributes:
        parameters: the fields of the user's class. Each is an attribute too.
    """

    def __init__(
        self, name: str, parameters: dict[str, Parameter], listing: Listing, given: object = None
    ) -> None:
        """`listing` has the states in the order of their values. `given` is the user's instance."""
        self.parameters = parameters
        self._name = name
        self._given = given
        self._digest = listing.digest()
        self._listing = listing.reordered(orders.narrowest(listing, name))
        self._shape = listing.shape

    def __getattr__(self, name: str) -> Parameter:
        try:
            return vars(self)["parameters"][name]
        except KeyError:
            raise AttributeError(name) from None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Explored) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        fields = ", ".join(f"{name}={value!r}" for name, value in self.parameters.items())
        return f"{self._name}({fields})"

    def __reduce__(self) -> tuple[object, ...]:
        """A pickle leaves out the user's instance, so a worker does not need its class."""
        return Explored, (self._name, self.parameters, self._sorted_listing())

    @property
    def _identity(self) -> tuple[object, ...]:
        return self._digest, self._name, self.parameters

    def _sorted_listing(self) -> Listing:
        """The listing that it was made from."""
        return self._listing.reordered(self._row_major())

    @property
    def states(self) -> list[dict[str, int | list[int]]]:
        """Every state by name, in the order of their values."""

        def named(numbers: Iterator[int]) -> dict[str, int | list[int]]:
            return {
                name: next(numbers) if length is None else [*itertools.islice(numbers, length)]
                for name, length in self._listing.variables.items()
            }

        return [named(iter(row)) for row in self._listing.values[self._row_major()].tolist()]

    # What every `Tabulated` gives.

    @property
    def shape(self) -> tuple[int, ...]:
        return self._shape

    @property
    def _lattice(self) -> tuple[int, ...]:
        return (self._listing.size,)

    @property
    def _axes(self) -> tuple[str, ...]:
        return self._listing.seen_names

    def _as_given(self) -> object:
        return self if self._given is None else self._given

    def _reason_for_shape(self) -> str:
        return f"for the {' and '.join(self._axes) or 'nothing'} that {self._name} sees"

    def _table(self) -> MoveTable:
        return self._own_table

    def _free_entries(self) -> FreeEntries:
        free = np.zeros((2, *self.shape), bool)
        slots, states = np.nonzero(self._listing.chooses)
        free[(slots, *self._listing.seen[states].T)] = True
        return FreeEntries(free[0, ...], free[1, ...])

    @functools.cached_property
    def _seen(self) -> Int[np.ndarray, "states"] | None:
        """The entry of a flat a or b that each state uses, or None if state k uses entry k."""
        seen = self._listing.seen @ np.array(strides(self.shape, longest_first(self.shape)), int)
        each_has_its_own = np.array_equal(seen, np.arange(np.prod(self.shape)))
        return None if each_has_its_own else seen

    @functools.cached_property
    def _band_width(self) -> int:
        moves = self._listing.moves
        return int(abs(moves.targets - moves.sources).max())

    @functools.cached_property
    def _sees_enough(self) -> bool:
        """Whether no two states in which the policy chooses share an entry of it."""
        listing = self._listing
        seen_where_choosing = (listing.seen[chooses] for chooses in listing.chooses)
        return all(len({*map(tuple, seen.tolist())}) == len(seen) for seen in seen_where_choosing)

    def _row_major(self) -> Int[np.ndarray, "states"]:
        return self._listing.by_values()

    def _mean_changes(self) -> Iterator[tuple[ByChoice, ByChoice]]:
        moves = self._listing.moves
        for values in self._listing.values.T:
            changes = np.zeros((2, 2, self._listing.size))
            each = moves.chances * (values[moves.targets] - values[moves.sources])
            np.add.at(changes, (moves.slots, moves.answers, moves.sources), each)
            yield changes[0], changes[1]

    def _backlog_gets_least_service(self) -> bool:
        return self._end_components_serve_least

    # What is read off the listing.

    @functools.cached_property
    def _end_components(self) -> EndComponents:
        """Those of the busy moves: a backlog that never ends stays in one of them."""
        return end_components(self._listing.moves.busy, np.ones((2, self._listing.size), bool))

    @functools.cached_property
    def _end_components_serve_least(self) -> bool:
        extra_service = np.asarray(self._own_table.extra_service)
        return not extra_service[self._end_components.stays].any()

    @functools.cached_property
    def _service(self) -> Float[np.ndarray, "answer states"]:
        """The chance that a busy slot serves."""
        served = self._listing.moves.where(self._listing.moves.kinds == SERVED)
        service = np.zeros((2, self._listing.size))
        np.add.at(service, (served.answers, served.sources), served.chances)
        return np.minimum(service, 1.0)

    @functools.cached_property
    def _own_table(self) -> MoveTable:
        """Its chance to serve is split into the least of any state, and each state's extra."""
        least_service = float(self._service.min())
        extra_service = self._service - least_service
        if_busy, if_idle = self._listing.delivered
        return MoveTable(
            served=self._by_step(SERVED),
            kept=self._by_step(KEPT),
            idle=self._by_step(IDLE),
            least_service=least_service,
            extra_service=np.where(extra_service > _ROUNDING * least_service, extra_service, 0.0),
            delivered=if_idle,
            delivered_if_busy=if_busy if if_busy.any() else None,
            held=self._listing.held,
        )

    def _by_step(self, kind: int) -> table.Moves:
        """The moves of one kind, as `MoveTable` has them."""
        moves = self._listing.moves.where(self._listing.moves.kinds == kind)
        chances, offsets = orders.diagonals(moves, self._listing.size)
        return {(offset,): chances[:, k] for k, offset in enumerate(offsets)}
