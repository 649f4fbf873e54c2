"""Numbers as people type them: lists, MATLAB's ranges, `inf`, and commas that may be decimal.

In each function, `name` is the argument that `text` was given for, and a failure is a `BadValue`.
"""

import re
from decimal import Decimal

from ccrn_jax.checks import BadValue
from ccrn_jax.cli.flags import flag
from ccrn_jax.cli.terminal import note

MAX_VALUES = 10_000
_NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]{1,3})?|inf|infinity)", re.I)
_WHOLE_NUMBER = re.compile(r"[+-]?[0-9]{1,30}")
_SEPARATOR = re.compile(r"\s*,\s*|\s+")
# Signs of a comma that was meant as a decimal point, or to group thousands.
_TWO_WHOLE_NUMBERS = re.compile(r"([0-9]+),([0-9]+)")  # 0,5
_LEADING_ZERO = re.compile(r"0[0-9]+")  # what follows the comma in 0,05 or 1,000
_DECIMAL_COMMAS = re.compile(r"0,[0-9]+([,; ]+0,[0-9]+)+")  # 0,1 0,2


def one(name: str, text: str) -> float:
    """One number. It is an `int` if it is written as one, so that a large seed stays exact."""
    if _TWO_WHOLE_NUMBERS.fullmatch(text):
        raise BadValue(name, f"takes one number, with a decimal point and no comma; got {text}")
    text = text.strip()
    if not _NUMBER.fullmatch(text):
        raise BadValue(name, f"must be a number; got {text!r:.40}")
    return int(text) if _WHOLE_NUMBER.fullmatch(text) else float(text)


def several(name: str, text: str) -> list[float]:
    """The numbers of a list, as `0.1,0.5` or `[0.1 0.5]`. An item may be a range, `0:0.1:1`."""
    bare = text.strip().removeprefix("[").removesuffix("]").strip()
    items = _SEPARATOR.split(bare)
    if any(_LEADING_ZERO.fullmatch(item) for item in items[1:]):
        raise BadValue(name, f"takes commas only between values, not inside a number; got {text}")
    found = []
    for item in items:
        if ":" in item:
            found += _range(name, item)
        else:
            found.append(one(name, item))
    if len(found) > MAX_VALUES:
        raise BadValue(name, f"is limited to {MAX_VALUES:,} values; got {len(found):,}")
    return found


def reals(name: str, text: str, most: float = 1) -> list[float]:
    """Like `several`, for a quantity that need not be whole, so that `0,5` may be meant as a half.

    Such a pair is read as two values, with a note, if neither is above `most`. Else it is refused.
    """
    pair = _TWO_WHOLE_NUMBERS.fullmatch(text.strip())
    if pair:
        before, after = pair.groups()
        advice = f"for the number {before}.{after}, use a decimal point"
        if max(float(before), float(after)) > most or _LEADING_ZERO.fullmatch(after):
            raise BadValue(name, f"{text} is no valid list; {advice}")
        note(f"{flag(name)} {text} is read as the two values {before} and {after}; {advice}")
    elif _DECIMAL_COMMAS.fullmatch(text.strip()):
        raise BadValue(name, f"takes decimal points, and commas only between values; got {text}")
    return several(name, text)


def _range(name: str, text: str) -> list[float]:
    """The numbers of `first:step:last`, or of `first:last` in steps of 1.

    They are counted in decimal, so that 0:0.1:0.3 ends at 0.3 exactly.
    """
    parts = [Decimal(str(one(name, part))) for part in text.split(":")]
    first = parts[0]
    step = parts[1] if len(parts) == 3 else Decimal(1)
    last = parts[-1]
    is_well_formed = len(parts) <= 3 and all(part.is_finite() for part in parts)
    if not is_well_formed or step <= 0 or last < first:
        raise BadValue(name, f"needs a rising range, as first:step:last; got {text}")
    steps = (last - first) / step
    if len(parts) == 3 and steps < 1:
        swapped = f"{first}:{last}:{step}"
        advice = f"; for steps of {last} up to {step}, write {swapped}" if last > 0 else ""
        note(f"{flag(name)} {text} is first:step:last, which gives only {first}{advice}")
    if steps >= MAX_VALUES:
        raise BadValue(name, f"is limited to {MAX_VALUES:,} values; {text} has more")
    return [one(name, str(first + k * step)) for k in range(int(steps) + 1)]
