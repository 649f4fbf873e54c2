"""The order of a grid: the policy at each position.

A position is written in base `radix`, lowest digit first, with a digit for each parameter. Two
things make the first positions a coarse picture of the whole grid, so that an early stop is useful:

- The first digit is added to every other digit of a, and the second to every other digit of b. The
  grid therefore opens with the state-independent policies, and then varies all of them together,
  from the empty relay up.
- Digits 0 and 1 stand for probabilities 0 and 1, and the rest leap across the levels in between.

Checkpoints hold positions, so this order is part of their format.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from ccrn_jax.model import families
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_kernels.execution.arrays import xp

MAX_LEVELS = 1 << 24
# Devices decode positions below this in float64, which is exact there and far faster than integer
# division. The digits above come from the host, which has integers of any size.
_BLOCK = 1 << 48


@dataclasses.dataclass(frozen=True)
class Numbering:
    family: str
    radix: int
    digits: int

    @classmethod
    def of(cls, net: Network, family: str, levels: int) -> "Numbering":
        if family == "threshold":
            return cls(family, families.threshold_rules(net), 2)
        return cls(family, levels, families.sharing(net, family).parameters)

    @functools.cached_property
    def count(self) -> int:
        return int(self.radix**self.digits)

    @functools.cached_property
    def low_digits(self) -> int:
        """How many digits a device decodes."""
        return max(k for k in range(2, 49) if self.radix**k <= _BLOCK)

    @property
    def block(self) -> int:
        """Positions that differ only in those digits come in runs of this length."""
        return int(self.radix**self.low_digits)

    def split(self, position: int) -> tuple[float, np.ndarray]:
        """A position's place in its block, and the digits of the block."""
        rest, low = divmod(position, self.block)
        high, digit = np.zeros(max(self.digits, 2)), self.low_digits
        while rest:
            rest, high[digit] = divmod(rest, self.radix)
            digit += 1
        return float(low), high

    def policies_at(self, net: Network, positions: list[int]) -> Policy:
        each = [self.decode(net, np.array(low), high) for low, high in map(self.split, positions)]
        return jax.tree.map(lambda *arrays: np.stack(arrays), *each)

    def decode(self, net: Network, low: Any, high: Any, gpu: bool = False) -> Policy:
        """The policies at some places of one block, as NumPy or JAX arrays."""
        first, second = _remainder(low, self.radix), _quotient(low, 1 / self.radix)
        second = _remainder(second, self.radix)
        if self.family == "threshold":
            return families.threshold_policy(net, first, second)

        def entries(parameter: np.ndarray, lead: Any) -> Any:
            exponent = np.minimum(parameter, self.low_digits)
            own = (parameter >= 2) & (parameter < self.low_digits)
            scale = np.where(own, 1 / float(self.radix) ** exponent, 0.0)
            by_state = (..., *[None] * parameter.ndim)
            digit = _quotient(low[by_state], scale) + high[parameter] + lead[by_state]
            digit = _remainder(digit, self.radix)
            if gpu:  # XLA stores them at some point, so let that be where they take least room
                small = digit.astype(np.min_scalar_type(self.radix - 1))
                digit = jax.lax.optimization_barrier(small).astype(float)
            return self._probability(digit)

        sharing = families.sharing(net, self.family)
        return unchecked(entries(sharing.a, first), entries(sharing.b, second))

    def _probability(self, digit: Any) -> Any:
        inner = self.radix - 2
        if not inner:
            return digit
        leap = next(k for k in range(round(0.618 * inner), 2 * inner) if math.gcd(k, inner) == 1)
        level = 1 + _remainder((digit - 1) * leap, inner)
        return xp.where(digit < 2, digit, level / (self.radix - 1))


def _quotient(whole: Any, reciprocal: Any) -> Any:
    return xp.floor((whole + 0.5) * reciprocal)


def _remainder(whole: Any, divisor: int) -> Any:
    return whole - divisor * _quotient(whole, 1 / divisor)
