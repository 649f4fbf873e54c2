"""The paper's system: two queue sizes, and the probabilities of a slot."""

from __future__ import annotations

import dataclasses
import math
import operator
from collections.abc import Collection, Iterator
from typing import Self

import numpy as np
from jaxtyping import ArrayLike, Float, Int

from ccrn_jax import checks
from ccrn_jax.model import pytree, sensing, slot
from ccrn_jax.model.parameters import (
    BEYOND_THE_PAPER,
    FIELDS,
    PROBABILITIES,
    SIZES,
    Parameters,
    overheard,
    relay_link,
)
from ccrn_jax.model.state_order import band_width, from_entries
from ccrn_jax.model.table import ByChoice, MoveTable, Scalar, mean_change
from ccrn_jax.model.tabulated import FreeEntries, Tabulated, states, table_of
from ccrn_kernels.execution.arrays import EitherArray, xp
from ccrn_kernels.execution.precision import numbers, traced

MAX_STATES = 1_000_000
MAX_BAND = 65_000_000  # states × half-width, which sets the memory of one solve: M = N = 400

_SENSING = "p_fa", "p_md", "listen_cost"
_PYTHONS_OWN = frozenset({float, type(None)})
_probabilities_of = operator.attrgetter(*PROBABILITIES)


@dataclasses.dataclass(frozen=True)
class Network(Parameters, Tabulated):
    """A primary user, and a secondary user that harvests energy and relays for it.

    Args:
        M: the battery's capacity in quanta: 0, 1, ... or `math.inf`.
        N: the relay buffer's capacity in packets: 0, 1, ... or `math.inf`.
        f_pd: the probability that a primary packet reaches the destination.
        f_ps: the probability that the secondary user overhears it.
        f_sd: the probability that a secondary transmission reaches the destination.
        delta: the probability that a quantum of energy arrives in a slot.
        f_rd: the probability that a relayed packet reaches the destination. None follows `f_sd`.
        p_fa: the probability of a false alarm: an idle slot is taken for busy, and left unused.
        p_md: the probability of a missed detection: a busy slot is taken for idle, so that any
            secondary transmission collides with the primary one.
        listen_cost: the probability that listening to a primary packet takes a quantum.

    The last four need finite M and N, unless they are as in the paper.

    Raises:
        ValueError: if a value is out of its range, or the network is too large to solve.

    Example:
        >>> import ccrn_jax as ccrn
        >>> net = ccrn.Network(M=3, N=2, delta=0.7)
        >>> net.shape, net.f_pd
        ((4, 3), 0.3)
    """

    def __post_init__(self) -> None:
        for name in SIZES:
            vars(self)[name] = _checked_size(name, getattr(self, name))
        for name, value in zip(PROBABILITIES, _probabilities_of(self), strict=True):
            is_sound = type(value) is float and 0 <= value <= 1
            if not is_sound and (name != "f_rd" or value is not None):
                vars(self)[name] = _checked_probability(name, value)
        if not self._is_finite():
            for name in beyond_the_paper(self):
                if name == "f_rd" or not traced(getattr(self, name)):
                    problem = f"needs finite M and N; got M = {self.M}, N = {self.N}"
                    raise checks.BadValue(name, problem)
        size = states(self)
        if size > MAX_STATES or size * band_width(self) > MAX_BAND:
            raise checks.BadValue(
                "M",
                f"= {self.M} with N = {self.N} is too large: the limits are {MAX_STATES:,} states "
                f"and {MAX_BAND:,} for states × (min(M, N) + 2), as at M = N = 400. Try inf.",
            )

    def __setstate__(self, state: dict[str, object]) -> None:
        """A pickle of the first release has only the paper's parameters."""
        defaults = {name: field.default for name, field in FIELDS.items()}
        vars(self).update(defaults | state)

    @property
    def _axes(self) -> tuple[str, ...]:
        return "battery", "relay"

    @property
    def _lattice(self) -> tuple[int, ...]:
        return self.shape

    @property
    def _seen(self) -> None:
        return None

    @property
    def _band_width(self) -> int:
        """No slot changes the battery or the relay by more than 1."""
        return min(self.shape) + 1

    def _row_major(self) -> Int[np.ndarray, "states"]:
        return from_entries(self, np.arange(states(self))).ravel()

    def _mean_changes(self) -> Iterator[tuple[ByChoice, ByChoice]]:
        table = table_of(self)
        for variable in range(2):
            yield mean_change(table.busy, variable), mean_change(table.idle, variable)

    def _reason_for_shape(self) -> str:
        return f"as M = {self.M} and N = {self.N} require"

    def _table(self) -> MoveTable:
        table = slot.papers_slot(self)
        in_use = self._optional_parameters()
        if not self._is_finite():
            return self._spoilt_unless_zero(table, in_use)
        if "p_fa" in in_use:
            table = sensing.with_false_alarms(table, self, self.p_fa)
        if "listen_cost" in in_use:
            table = sensing.with_listening_cost(table, self, self.listen_cost)
        if "p_md" in in_use:
            table = sensing.with_missed_detections(table, self, self.p_md)
        if "listen_cost" in in_use and "p_md" in in_use:
            # Listening drains the battery, which averts collisions. So if nothing is overheard, a
            # load can be stable with the relay empty, and not with packets in it.
            relay_stays_empty = (overheard(self) == 0) & (self.p_md * self.listen_cost > 0)
            table = table._replace(unreachable=relay_stays_empty & (table.held > 0))
        return table

    def _spoilt_unless_zero(self, table: MoveTable, names: Collection[str]) -> MoveTable:
        """With an unbounded queue, sensing must be 0. A traced value that is not gives NaN."""
        for name in names:
            spoilt = xp.where(getattr(self, name) == 0, 0.0, math.nan)
            table = table._replace(
                extra_service=table.extra_service + spoilt, delivered=table.delivered + spoilt
            )
        return table

    def _free_entries(self) -> FreeEntries:
        """a is a choice where the relay has room, and b where it has a packet."""
        j = np.broadcast_to(np.arange(self.shape[1]), self.shape)
        return FreeEntries(a=j < self.N, b=(j > 0) | (self.N == math.inf))

    def _as_float64(self) -> Self:
        """JAX rebuilds a network without the constructor, so its leaves may be of any type."""
        if _PYTHONS_OWN.issuperset(map(type, _probabilities_of(self))):
            return self
        values = zip(PROBABILITIES, _probabilities_of(self), strict=True)
        return self._replaced({name: _one_float64(name, x) for name, x in values if x is not None})

    def _optional_parameters(self) -> tuple[str, ...]:
        return tuple(name for name in _SENSING if not is_default(name, getattr(self, name)))

    def _without_defaults(self, also: Collection[str] = ()) -> Self:
        net = self._as_float64()
        unused = [name for name in BEYOND_THE_PAPER if is_default(name, getattr(net, name))]
        return net._replaced(dict.fromkeys([*unused, *also]))

    def _replaced(self, changes: dict[str, Scalar] | dict[str, None]) -> Self:
        """`dataclasses.replace`, with no checks."""
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), **changes)
        return changed

    def _is_finite(self) -> bool:
        return self.M < math.inf and self.N < math.inf

    def _backlog_gets_least_service(self) -> bool:
        """The relay fills or stops admitting. Only a collision then depends on the state."""
        return self.N < math.inf and "p_md" not in self._optional_parameters()

    def _idle_distribution(self) -> Float[EitherArray, "battery relay"]:
        """The relay is empty, and the battery is a birth-death chain that false alarms charge."""
        p_fa = 0.0 if self.p_fa is None else self.p_fa
        up = self.delta * p_fa
        down = (1 - self.delta) * (1 - p_fa)
        down = xp.where(up + down == 0, 1.0, down)  # a battery that never moves stays empty
        larger = xp.maximum(up, down)
        i, j = np.indices(self.shape, sparse=True)

        def powers(base: Scalar) -> Float[EitherArray, "battery 1"]:
            return xp.cumprod(xp.where(i == 0, 1.0, base), axis=0)

        weights = powers(up / larger) * powers(down / larger)[::-1]  # upⁱ·downᴹ⁻ⁱ
        return weights / weights.sum() * (j == 0)

    def _rho_range(
        self, lambda_p: Float[EitherArray, "*batch"]
    ) -> tuple[Float[EitherArray, "*batch"], Float[EitherArray, "*batch"]]:
        _, most = super()._rho_range(lambda_p)
        most_service = self.f_pd + overheard(self) * (self.N > 0)
        least = lambda_p / xp.maximum(most_service, 1e-300)
        if self.N == math.inf:
            return least, most

        # A finite relay carries λp - f_pd·ρ or more, and sends it in idle slots for a quantum each.
        # So that is at most `per_idle_slot`·(1 - ρ), and at most f_rd·δ.
        per_idle_slot = relay_link(self) * (1 if self.M else self.delta)
        if_relay_keeps_up = (per_idle_slot - lambda_p) / xp.maximum(
            per_idle_slot - self.f_pd, 1e-300
        )
        most = xp.where(lambda_p >= self.f_pd, if_relay_keeps_up, most)
        sent_directly = lambda_p * (1 - 1e-14) - relay_link(self) * self.delta
        least = xp.maximum(least, sent_directly / xp.maximum(self.f_pd, 1e-300))
        return least, most


pytree.register(Network, static=SIZES)


def is_default(name: str, value: Scalar | None) -> bool:
    """Whether this parameter is beyond the paper, and at its default. A traced one is not."""
    if name not in BEYOND_THE_PAPER:
        return False
    if value is None:
        return True
    if type(value) is float:
        return value == FIELDS[name].default
    return not traced(value) and _one_float64(name, value) == FIELDS[name].default


def beyond_the_paper(net: Network) -> list[str]:
    """The names of the parameters that are not known to be as the paper has them."""
    names = [name for name in BEYOND_THE_PAPER if not is_default(name, getattr(net, name))]
    both_known = isinstance(net.f_rd, float) and isinstance(net.f_sd, float)
    if both_known and net.f_rd == net.f_sd:
        names.remove("f_rd")
    return names


def _checked_size(name: str, size: float) -> float:
    if checks.real(size) == math.inf:
        return math.inf
    return checks.whole(name, size, 0, MAX_STATES - 1, ", or inf")


def _checked_probability(name: str, value: ArrayLike) -> Scalar:
    if not (traced(value) or 0 <= checks.real(value) <= 1):
        raise checks.BadValue(name, f"must be a number from 0 to 1; got {value!r}")
    return _one_float64(name, value)


def _one_float64(name: str, value: ArrayLike) -> Scalar:
    """A Python float, or a float64 scalar if JAX is tracing it."""
    if type(value) is float:
        return value
    number = numbers(name, value)
    if number.ndim:
        problem = f"must be one number; got shape {number.shape}. For many networks, use jax.vmap"
        raise checks.BadValue(name, problem)
    return number if traced(number) else float(number)
