"""The order of a grid: the policy at each position.

A position is written in base `radix`, lowest digit first, with a digit for each parameter. Two
things make the first positions a coarse picture of the whole grid, so that an early stop is useful:

- The first digit is added to every other digit of a, and the second to every other digit of b. The
  grid therefore opens with the state-independent policies, and then varies all of them together,
  from the empty relay up. (Not so for a system that makes only one of the two choices.)
- Digits 0 and 1 stand for probabilities 0 and 1, and the rest leap across the levels in between.

A position may have thousands of digits. Devices decode the low ones in float64, which is exact
below 2⁴⁸ and far faster than integer division. The high ones come from the host, which has integers
of any size. A block is a run of positions that have the same high digits.

Checkpoints hold positions, so this order is part of their format.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple, Self, TypeAlias

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ccrn_jax.model import families
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.model.tabulated import Tabulated
from ccrn_kernels.execution.arrays import xp

MAX_LEVELS = 1 << 24
_BLOCK_BITS = 48
_GOLDEN_SECTION = 0.618  # leaps of this share of a range spread most evenly over it

Whole: TypeAlias = Float[Array | np.ndarray, "..."]  # whole numbers, held as floats
HighDigits: TypeAlias = Float[Array | np.ndarray, "digits"]  # with 0 in place of each low one


class SplitPosition(NamedTuple):
    """A position in a form that a device can hold."""

    low: float | Float[Array, ""]  # the position counted from the start of its block
    high: HighDigits


@dataclasses.dataclass(frozen=True)
class Numbering:
    """Numbers the policies of one family on one system from 0 to `count - 1`."""

    family: str
    radix: int  # the levels of a probability, or the rules of the threshold family
    digits: int  # the family's parameters

    @classmethod
    def of(cls, system: Tabulated, family: str, levels: int) -> Self:
        """The numbering of the grid in which each probability has so many levels."""
        if family == "threshold":
            return cls(family, radix=families.threshold_rules(system), digits=2)
        return cls(family, radix=levels, digits=families.sharing(system, family).parameters)

    @functools.cached_property
    def count(self) -> int:
        """How many policies there are: the paper's Comb_num."""
        return int(self.radix**self.digits)

    @functools.cached_property
    def low_digits(self) -> int:
        """How many digits a device decodes. They include the first two."""
        candidates = range(2, _BLOCK_BITS + 1)
        return max(digits for digits in candidates if self.radix**digits <= 2**_BLOCK_BITS)

    @property
    def block(self) -> int:
        """How many positions a block has."""
        return int(self.radix**self.low_digits)

    def split(self, position: int) -> SplitPosition:
        """The position counted from the start of its block, and the high digits of that block."""
        rest, low = divmod(position, self.block)
        high = np.zeros(max(self.digits, 2))
        index = self.low_digits
        while rest:
            rest, digit = divmod(rest, self.radix)
            high[index] = digit
            index += 1
        return SplitPosition(float(low), high)

    def policies_at(self, system: Tabulated, positions: list[int]) -> Policy:
        """The policies at any positions, as one batch of NumPy arrays."""
        distinct = {position: row for row, position in enumerate(dict.fromkeys(positions))}
        policies = []
        for position in distinct:  # several loads often have the same best
            low, high = self.split(position)
            policies.append(self.decode(system, np.array(low), high))
        rows = [distinct[position] for position in positions]
        return jax.tree.map(lambda *arrays: np.stack(arrays)[rows], *policies)

    def decode(self, system: Tabulated, low: Whole, high: HighDigits, gpu: bool = False) -> Policy:
        """A batch of policies of one block, of the shape of `low`, as NumPy or JAX arrays."""
        first_digit = _remainder(low, self.radix)
        second_digit = _remainder(_quotient(low, 1 / self.radix), self.radix)
        if self.family == "threshold":
            return families.threshold_policy(system, first_digit, second_digit)

        sharing = families.sharing(system, self.family)
        common = 2 if sharing.has_both else 0  # how many digits are added to the others
        if not common:
            first_digit = second_digit = 0 * low
        a = self._probability(self._state_digits(sharing.a, low, high, first_digit, common, gpu))
        b = self._probability(self._state_digits(sharing.b, low, high, second_digit, common, gpu))
        return unchecked(a, b)

    def _state_digits(
        self,
        parameter: Int[np.ndarray, "*lattice"],
        low: Whole,
        high: HighDigits,
        common_digit: Whole,
        common: int,
        gpu: bool,
    ) -> Whole:
        """(..., *lattice): the digit of each state's parameter, with the common digit added.

        Digit k of `low` is floor(low / radix^k) modulo the radix. The first `common` parameters are
        the common digits themselves, and have no other.
        """
        is_low_digit = (parameter >= common) & (parameter < self.low_digits)
        exponent = np.minimum(parameter, self.low_digits)  # so that the power cannot overflow
        reciprocal = np.where(is_low_digit, 1 / float(self.radix) ** exponent, 0.0)
        over_states = (..., *[None] * parameter.ndim)
        own_digit = _quotient(low[over_states], reciprocal) + high[parameter]
        digit = _remainder(own_digit + common_digit[over_states], self.radix)
        if gpu:  # XLA stores the policies at some point, so let that be where they take least room
            narrow = digit.astype(np.min_scalar_type(self.radix - 1))
            digit = jax.lax.optimization_barrier(narrow).astype(float)
        return digit

    def _probability(self, digit: Whole) -> Float[Array | np.ndarray, "..."]:
        """The probability for which each digit stands."""
        inner_levels = self.radix - 2  # strictly between 0 and 1
        if inner_levels == 0:
            return digit
        level = 1 + _remainder((digit - 1) * _leap(inner_levels), inner_levels)
        return xp.where(digit < 2, digit, level / (self.radix - 1))


def _leap(levels: int) -> int:
    """A step near the golden section that, taken modulo `levels`, visits each of them once."""
    leap = round(_GOLDEN_SECTION * levels)
    while math.gcd(leap, levels) != 1:
        leap += 1
    return leap


def _quotient(whole: Whole, reciprocal: float | Float[np.ndarray, "..."]) -> Whole:
    """whole // divisor, given 1 / divisor. The half keeps rounding from crossing a whole number."""
    return xp.floor((whole + 0.5) * reciprocal)


def _remainder(whole: Whole, divisor: int) -> Whole:
    return whole - divisor * _quotient(whole, 1 / divisor)
