"""Checks on arguments. Each error names the argument, its value and what is allowed.

In every check, `name` is the argument as the caller spelled it, and a failure is a `BadValue`.
"""

import math
import numbers
from collections.abc import Collection
from typing import cast

import numpy as np

_BITS_OF_ONE = int(np.float64(1).view(np.uint64))
_FEW = 1024  # values, for which `argmax` is quicker than `max`


class BadValue(ValueError):
    """A ValueError that knows its argument, so that the command line can name the flag.

    Pickles name this class by its module, so it stays in this file.

    Attributes:
        argument: its name, such as "levels".
        problem: the rest of the sentence, such as "must be a whole number".
    """

    def __init__(self, argument: str, problem: str) -> None:
        super().__init__(argument, problem)
        self.argument = argument
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.argument} {self.problem}"


def real(value: object) -> float:
    """One real number of any type as Python's own, to compare without rounding or overflow.

    An integer stays an integer, however large. Anything that is not one real number gives NaN,
    which lies in no range. So do True and False.
    """
    if type(value) is float or type(value) is int:
        return value
    if getattr(value, "shape", None) == ():  # a scalar of NumPy or JAX
        array = np.asarray(value)
        if array.dtype.kind in "iub":  # signed, unsigned or boolean
            value = array.item()
        elif np.can_cast(array.dtype, np.float64, "same_kind"):  # kind "f" would miss bfloat16
            value = float(array)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return cast(float, value)
    return math.nan


def is_real(value: object) -> bool:
    """Whether this is one real number, which may be infinite. True, False and NaN are not."""
    return -math.inf <= real(value) <= math.inf  # `math.isnan` overflows on a huge integer


def whole(name: str, value: object, least: int, most: int, also: str = "") -> int:
    """Returns `value` as an `int`, if it is a whole number from `least` to `most`.

    `also` follows the range in the error, for what else the caller accepts, as in ", or inf".
    """
    number = real(value)
    in_range = least <= number <= most
    if not in_range or number != int(number):
        allowed = f"a whole number from {least} to {most:,}{also}"
        raise BadValue(name, f"must be {allowed}; got {value!r}")
    return int(number)


def positive(name: str, value: object, zero: bool = False) -> float:
    """Returns `value` as a `float`, if it is finite and above 0. With `zero`, 0 passes too."""
    number = real(value)
    if zero:
        in_range = 0 <= number < math.inf
        allowed = "that is not negative"
    else:
        in_range = 0 < number < math.inf
        allowed = "above 0"
    if not in_range:
        raise BadValue(name, f"must be a finite number {allowed}; got {value!r}")
    return float(number)


def one_of(name: str, value: object, allowed: Collection[str]) -> None:
    """Refuses anything but one of these strings."""
    if not isinstance(value, str) or value not in allowed:
        raise BadValue(name, f"must be one of {', '.join(allowed)}; got {value!r}")


def instance(name: str, value: object, kind: type) -> None:
    """Refuses a value of another class."""
    if not isinstance(value, kind):
        article = "an" if kind.__name__[0] in "AEIOU" else "a"
        raise BadValue(name, f"must be {article} {kind.__name__}; got {value!r:.60}")


def probabilities(name: str, values: object) -> None:
    """Refuses a NumPy array of float64 with an entry outside 0 to 1, and names the first.

    Anything else passes, since the values that JAX is tracing cannot be seen.
    """
    if not isinstance(values, np.ndarray) or values.size == 0:
        return
    # Read as unsigned integers, the doubles from 0.0 to 1.0 come before all others. So one pass,
    # with no temporary array, clears a sound batch. Only -0.0 is sound and goes further.
    bits = values.view(np.uint64)
    highest = bits.item(bits.argmax()) if bits.size <= _FEW else bits.max()
    if highest <= _BITS_OF_ONE:
        return
    in_range = (values >= 0) & (values <= 1)
    bad_indices = np.argwhere(~in_range)
    if len(bad_indices) == 0:
        return
    first = bad_indices[0]
    where = f" at index {first.tolist()}" if values.ndim else ""
    raise BadValue(name, f"must be from 0 to 1; got {values[tuple(first)]}{where}")
