"""Checks on arguments. Each error names the argument, its value and what is allowed."""

import math
import numbers as abstract
from collections.abc import Collection
from typing import Any, cast

import numpy as np


class BadValue(ValueError):
    """A ValueError that knows its argument, so that the command line can name the flag."""

    def __init__(self, argument: str, problem: str) -> None:
        super().__init__(argument, problem)
        self.argument, self.problem = argument, problem

    def __str__(self) -> str:
        return f"{self.argument} {self.problem}"


def real(value: object) -> float:
    """One real number of any type as Python's own, to compare without rounding or overflow.

    Anything else gives NaN, which lies in no range. So do True and False.
    """
    if getattr(value, "shape", None) == ():
        array = np.asarray(value)
        if array.dtype.kind in "iub":
            value = array.item()
        elif np.can_cast(array.dtype, np.float64, "same_kind"):  # bfloat16 is of no kind
            value = float(array)
    if isinstance(value, abstract.Real) and not isinstance(value, bool):
        return cast(float, value)
    return math.nan


def is_real(value: object) -> bool:
    """Whether this is one real number. True, False and NaN are not."""
    return -math.inf <= real(value) <= math.inf


def whole(name: str, value: Any, least: int, most: int, also: str = "") -> int:
    number = real(value)
    if not (least <= number <= most and number == int(number)):
        raise BadValue(
            name, f"must be a whole number from {least} to {most:,}{also}; got {value!r}"
        )
    return int(number)


def positive(name: str, value: Any, zero: bool = False) -> float:
    number = real(value)
    if not (0 <= number < math.inf and (zero or number > 0)):
        allowed = "that is not negative" if zero else "above 0"
        raise BadValue(name, f"must be a finite number {allowed}; got {value!r}")
    return float(number)


def one_of(name: str, value: Any, allowed: Collection[str]) -> None:
    if not isinstance(value, str) or value not in allowed:
        raise BadValue(name, f"must be one of {', '.join(allowed)}; got {value!r}")


def instance(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise BadValue(name, f"must be a {kind.__name__}; got {value!r:.60}")


def probabilities(name: str, values: Any) -> None:
    """Checks a float64 array. Values that are being traced cannot be seen, and pass."""
    if not isinstance(values, np.ndarray):
        return
    # Read as integers, the bits of 0.0 to 1.0 are the lowest: one pass, with no temporary.
    if values.view(np.uint64).max(initial=0) <= np.float64(1).view(np.uint64):
        return
    if len(places := np.argwhere(~((values >= 0) & (values <= 1)))):
        where = f" at index {places[0].tolist()}" if values.ndim else ""
        raise BadValue(name, f"must be from 0 to 1; got {values[tuple(places[0])]}{where}")
