"""The variables of a MATLAB, Octave or NumPy file, as a tree that keeps their nesting."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Shaped

MAX_DEPTH = 64  # of structs and cells inside each other


class Numeric(NamedTuple):
    """An array of numbers, which `load()` builds.

    A range or a sparse matrix can be far larger than its file, and most variables of a saved
    workspace are never needed.
    """

    load: Callable[[], Shaped[np.ndarray, "..."]]


class Container(NamedTuple):
    """A struct, an array of structs or a cell array.

    Attributes:
        description: what it is, as in "a cell array".
        members: its values by field name, or by position from "1" in column-major order.
        subscript: the template with which MATLAB names a member, such as ".{}" for a field.
    """

    description: str
    members: dict[str, "Value"]
    subscript: str


class Other(NamedTuple):
    """A value in which no policy is sought, with a description such as "a function handle"."""

    description: str


Value: TypeAlias = Numeric | Container | Other
Variables: TypeAlias = dict[str, Value]


def of_array(array: Shaped[np.ndarray, "..."]) -> Numeric | Other:
    """The value of an array that is already in memory."""
    if array.dtype.kind in "biufc":
        return Numeric(lambda: array)
    return Other("text" if array.dtype.kind in "SU" else f"an array of type {array.dtype}")


def struct(fields: Variables) -> Container:
    """The struct with these fields."""
    return Container("a struct", fields, ".{}")


def struct_array(elements: Iterable[Value]) -> Container:
    """The array of these structs."""
    return Container("an array of structs or objects", _by_position(elements), "({})")


def cell_array(elements: Iterable[Value]) -> Container:
    """The cell array of these values."""
    return Container("a cell array", _by_position(elements), "{{{}}}")


def _by_position(elements: Iterable[Value]) -> Variables:
    return {str(position): element for position, element in enumerate(elements, 1)}
