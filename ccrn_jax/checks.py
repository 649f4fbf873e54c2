"""Checks on arguments. Each error names the argument, its value and what is allowed."""

import math
import numbers as abstract
from collections.abc import Collection
from typing import Any

import numpy as np


class BadValue(ValueError):
    """A ValueError that knows its argument, so that the command line can name the flag."""

    def __init__(self, argument: str, problem: str) -> None:
        super().__init__(argument, problem)
        self.argument, self.problem = argument, problem

    def __str__(self) -> str:
        return f"{self.argument} {self.problem}"


def is_real(value: object) -> bool:
    """Whether this is one real number. True and False are not."""
    if getattr(value, "shape", None) == ():
        return np.asarray(value).dtype.kind in "iuf"
    return isinstance(value, abstract.Real) and not isinstance(value, bool)


def whole(name: str, value: Any, least: int, most: int, also: str = "") -> int:
    if not (is_real(value) and least <= value <= most and value == int(value)):
        raise BadValue(
            name, f"must be a whole number from {least} to {most:,}{also}; got {value!r}"
        )
    return int(value)


def positive(name: str, value: Any, zero: bool = False) -> float:
    if not (is_real(value) and 0 <= value < math.inf and (zero or value > 0)):
        allowed = "that is not negative" if zero else "above 0"
        raise BadValue(name, f"must be a finite number {allowed}; got {value!r}")
    return float(value)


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
