"""Numbers as people type them: lists, MATLAB's ranges, `inf`, and commas that may be decimal."""

import decimal
import re

from ccrn_jax.checks import BadValue
from ccrn_jax.cli.flags import flag
from ccrn_jax.cli.terminal import note

MAX_VALUES = 10_000
_NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]{1,3})?|inf|infinity)", re.I)
_TWO_WHOLE_NUMBERS = re.compile(r"([0-9]+),([0-9]+)")


def one(name: str, text: str) -> float:
    if _TWO_WHOLE_NUMBERS.fullmatch(text):
        raise BadValue(name, f"takes one number, with a decimal point and no comma; got {text}")
    if not _NUMBER.fullmatch(text := text.strip()):
        raise BadValue(name, f"must be a number; got {text!r:.40}")
    return int(text) if re.fullmatch(r"[+-]?[0-9]{1,30}", text) else float(text)


def several(name: str, text: str) -> list[float]:
    """`0.1,0.5`, `[0.1 0.5]` or `0:0.1:0.5`."""
    items = re.split(r"\s*,\s*|\s+", text.strip().removeprefix("[").removesuffix("]").strip())
    if any(re.fullmatch(r"0[0-9]+", item) for item in items[1:]):
        raise BadValue(name, f"takes commas only between values, not inside a number; got {text}")
    found = [
        value
        for item in items
        for value in (_range(name, item) if ":" in item else [one(name, item)])
    ]
    if len(found) > MAX_VALUES:
        raise BadValue(name, f"is limited to {MAX_VALUES:,} values; got {len(found):,}")
    return found


def reals(name: str, text: str, most: float = 1) -> list[float]:
    """Like `several`, for a quantity that need not be whole, so that `0,5` may mean a half."""
    if pair := _TWO_WHOLE_NUMBERS.fullmatch(text.strip()):
        point = f"for the number {pair[1]}.{pair[2]}, use a decimal point"
        if max(map(float, pair.groups())) > most or re.fullmatch("0[0-9]+", pair[2]):
            raise BadValue(name, f"{text} is no valid list; {point}")
        note(f"{flag(name)} {text} is read as the two values {pair[1]} and {pair[2]}; {point}")
    elif re.fullmatch(r"0,[0-9]+([,; ]+0,[0-9]+)+", text.strip()):
        raise BadValue(name, f"takes decimal points, and commas only between values; got {text}")
    return several(name, text)


def _range(name: str, text: str) -> list[float]:
    """Counted in decimal, so that 0:0.1:0.3 ends at 0.3 exactly."""
    first, *steps, last = (decimal.Decimal(str(one(name, part))) for part in text.split(":"))
    step = steps[0] if steps else decimal.Decimal(1)
    if (
        steps[1:]
        or not all(x.is_finite() for x in (first, step, last))
        or step <= 0
        or last < first
    ):
        raise BadValue(name, f"needs a rising range, as first:step:last; got {text}")
    if (last - first) / step >= MAX_VALUES:
        raise BadValue(name, f"is limited to {MAX_VALUES:,} values; {text} has more")
    return [one(name, str(first + k * step)) for k in range(int((last - first) / step) + 1)]
