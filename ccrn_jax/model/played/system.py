"""`System`: the class from which users derive a system of their own."""

from __future__ import annotations

import abc
import copy
import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Generic, TypeVar

import jax
import numpy as np

from ccrn_jax.model.played.explored import Explored, Parameter
from ccrn_jax.model.played.exploring import explore
from ccrn_jax.model.played.now import Now

# What `s` is, for a subclass that wants its types checked.
State = TypeVar("State")


class System(abc.ABC, Generic[State]):
    """A system of your own: write one slot in plain Python, and use it wherever a `Network` goes.

    The primary queue and its arrivals are the library's. All else is your finite state. A subclass
    is a frozen dataclass, whose fields are its parameters, with `start`, `slot` and `held`.

    The slot is played along every path through its chances, from every state that it can reach.
    That happens once for each instance, when it is first used.

    Raises:
        ValueError: on first use, if the slot makes a mistake or passes a limit. The message gives
            the cause, the state and the line.

    Example:
        A secondary user with no relay, who may spend a quantum on repeating the primary's packet:

        >>> import dataclasses
        >>> import ccrn_jax as ccrn
        >>> @dataclasses.dataclass(frozen=True)
        ... class Helper(ccrn.System):
        ...     M: int = 2
        ...
        ...     def start(self):
        ...         return {"battery": 0}
        ...
        ...     def held(self, s):
        ...         return 0
        ...
        ...     def slot(self, s, now):
        ...         sends = s.battery > 0 and (not now.busy or now.choose())
        ...         if now.busy and now.chance(0.6 if sends else 0.3):
        ...             now.serve()
        ...         if sends and not now.busy:
        ...             now.deliver()
        ...         s.battery = min(s.battery - sends + now.chance(0.5), self.M)
        >>> point = ccrn.evaluate(Helper(), ccrn.Policy(a=0, b=1), 0.15, "coupled")
        >>> print(Helper().shape, f"{point.rho:.2f}")
        (3,) 0.50
    """

    # It is in a slot, so that it is no field and is neither copied nor pickled.
    __slots__ = ("_explored",)
    _explored: Explored

    def __init_subclass__(cls, **keywords: object) -> None:
        super().__init_subclass__(**keywords)
        jax.tree_util.register_static(cls)  # so that it can be an argument under `jax.jit`

    def __getstate__(self) -> object:
        return getattr(self, "__dict__", None)

    @abc.abstractmethod
    def start(self) -> Mapping[str, int | Sequence[int]]:
        """The first state, by name. Each value is a whole number from 0 up, or a list of them."""

    @abc.abstractmethod
    def slot(self, s: State, now: Now) -> None:
        """Plays one slot, by changing the variables of `s`. They are checked when it ends.

        All its randomness must come from `now`.
        """

    @abc.abstractmethod
    def held(self, s: State) -> int:
        """The primary packets that the state holds, which count in `primary_delay`."""

    def sees(self, s: State) -> Mapping[str, int | Sequence[int]]:
        """What the policy may depend on, as whole numbers by name. By default, the whole state."""
        return vars(s)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a policy's a and b: for each number that is seen, its largest value + 1."""
        return explored(self).shape

    @property
    def states(self) -> list[dict[str, int | list[int]]]:
        """Every state that it can reach, in the order of the rows of `transition_matrix`."""
        return explored(self).states


def explored(system: System) -> Explored:
    """The system as the analyses see it. Its slot is played again only if a field has changed."""
    parameters = {name: _as_plain(value) for name, value in fields_of(system).items()}
    known = getattr(system, "_explored", None)
    if known is not None and known.parameters == parameters:
        return known

    is_frozen = getattr(getattr(system, "__dataclass_params__", None), "frozen", False)
    given = system if is_frozen else copy.copy(system)  # a result must not change with its fields
    found = Explored(type(system).__name__, parameters, explore(system), given)
    for each in (system, given):
        object.__setattr__(each, "_explored", found)
    return found


def fields_of(system: System) -> dict[str, object]:
    """The value of each of its fields by name, or of each attribute if it is no dataclass."""
    if dataclasses.is_dataclass(system):
        return {field.name: getattr(system, field.name) for field in dataclasses.fields(system)}
    attributes = getattr(system, "__dict__", {})
    return {name: value for name, value in attributes.items() if not name.startswith("_")}


def _as_plain(value: object) -> Parameter:
    """A field as a table or a file holds it: one number, or else text."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if value is None or type(value) in (bool, int, str):
        return value  # type: ignore[return-value]
    if isinstance(value, numbers.Real) and not math.isnan(value) and value != -math.inf:
        return float(value)
    return getattr(value, "__qualname__", None) or str(value)  # a function's text has its address
