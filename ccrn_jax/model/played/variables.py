"""A user's state in its two forms: the `s` that their functions get, and a key for a dictionary.

A variable is a whole number from 0 up, or a list of them that keeps its length.
"""

from __future__ import annotations

import difflib
import types
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from ccrn_jax import checks
from ccrn_jax.model.played.now import Mistake

MAX_VALUE = 10**9

Value: TypeAlias = int | tuple[int, ...]
Key: TypeAlias = tuple[Value, ...]  # the value of each variable, in the order of `start`


class State(types.SimpleNamespace):
    """The `s` of a slot: an attribute for each variable."""


class BadVariable(Mistake):
    """A mistake that shows in the value of one variable, once a function has ended."""

    def __init__(self, name: str, problem: str) -> None:
        super().__init__(problem)
        self.name = name


class Variables:
    """The names of some variables, and which of them are lists.

    Attributes:
        lengths: of each variable by name, with None for one that is a single number.
    """

    def __init__(self, lengths: Mapping[str, int | None]) -> None:
        self.lengths = dict(lengths)
        self._lists = [name for name, length in lengths.items() if length is not None]

    @classmethod
    def like(cls, example: object) -> Variables:
        """Those of a dictionary that a user's function returned."""
        if not isinstance(example, Mapping) or not all(isinstance(name, str) for name in example):
            raise Mistake(f"must return a dictionary of values by name; got {example!r:.60}")
        return cls({name: len(x) if _is_list(x) else None for name, x in example.items()})

    def columns(self) -> list[str]:
        """A name for each number of a key, as in `battery` or `relay[1]`."""
        names = []
        for name, length in self.lengths.items():
            names += [name] if length is None else [f"{name}[{k}]" for k in range(length)]
        return names

    def state(self, key: Key) -> State:
        """A new `s` with these values."""
        state = State()
        values = vars(state)
        values.update(zip(self.lengths, key, strict=True))
        for name in self._lists:
            values[name] = list(values[name])
        return state

    def unchecked_key(self, values: Mapping[str, object]) -> tuple[object, ...] | None:
        """Something that equals the key of these values if they are sound. This is far quicker."""
        if values.keys() != self.lengths.keys():
            return None
        listed = map(values.__getitem__, self.lengths)
        return tuple([tuple(value) if type(value) is list else value for value in listed])

    def key(self, values: object) -> Key:
        """The key of a dictionary of values by name.

        Raises:
            Mistake: if a name is unknown or missing, or a value is not sound.
        """
        if not isinstance(values, Mapping):
            raise Mistake(f"must return a dictionary of values by name; got {values!r:.60}")
        for name in values.keys() - self.lengths.keys():
            raise BadVariable(name, f"set {self.unknown(name)}")
        for name in self.lengths.keys() - values.keys():
            raise BadVariable(name, f"left out the variable {name}")
        return tuple(self._value(name, values[name]) for name in self.lengths)

    def unknown(self, name: object) -> str:
        """Words for a name that is no variable, with the one that was probably meant."""
        close = difflib.get_close_matches(str(name), self.lengths, n=1)
        if close:
            return f"{name}, which is no variable. Did you mean {close[0]}"
        return f"{name}, which is no variable. Those are: {', '.join(self.lengths) or 'none'}"

    def described(self, key: Key) -> str:
        """Text such as "battery = 2, relay = [0, 1]"."""
        return ", ".join(f"{name} = {value}" for name, value in vars(self.state(key)).items())

    def _value(self, name: str, value: object) -> Value:
        length = self.lengths[name]
        if length is None:
            return whole(name, value)
        if not _is_list(value) or len(value) != length:  # type: ignore[arg-type]
            problem = f"gave {name} the value {value!r:.60}, and it must stay a list of {length}"
            raise BadVariable(name, problem)
        return tuple(whole(name, entry) for entry in value)  # type: ignore[attr-defined]


def flat(key: Key) -> list[int]:
    """The numbers of a key, in the order of `Variables.columns`."""
    return [n for value in key for n in (value if isinstance(value, tuple) else [value])]


def whole(name: str, value: object) -> int:
    """A value of the variable `name`, or with no name a result, as an `int`. A bool is 0 or 1."""
    number = int(value) if isinstance(value, bool | np.bool) else checks.real(value)
    if _is_list(value):
        fault = "is a list where one number belongs. Lists cannot be nested"
    elif number != number:
        fault = "is no number"
    elif number < 0:
        fault = "is negative"
    elif number >= MAX_VALUE:
        fault = f"is past the limit of {MAX_VALUE:,}, so it may grow without end"
    elif number % 1 != 0:
        fault = "is not whole"
    else:
        return int(number)
    deed = f"gave {name} the value" if name else "returned"
    raise BadVariable(name, f"{deed} {value!r:.60}, which {fault}")


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0  # type: ignore[arg-type]
