"""Extended numbers: floats with an exponent of their own, which neither overflow nor underflow.

None is negative, and there is no subtraction, since GTH elimination needs neither.

JAX differentiates the mantissas, and takes the exponents as constants. So a zero has an exponent
too: its derivative need not be zero, and the exponent gives the scale of that.

An *infinitesimal* is a number so small that no product of a chain's rates comes near it. It stands
for a rate in the limit where that rate vanishes.
"""

from __future__ import annotations

import dataclasses
import math
from types import EllipsisType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

Floats = Float[Array, "*shape"]
_AxisIndex = int | slice | np.ndarray | Array | EllipsisType | None

# Added to every exponent, so that padding an array with zeros makes zeros too small to count.
_BIAS = 2.0**40
_INFINITESIMAL_EXPONENT = -(2.0**34)
# Only a zero is ever shifted up, and the square of its factor must be finite.
_MOST_SHIFT = 500

# The layout of a float64.
_FRACTION_BITS = 52
_EXPONENT_MASK = 0x7FF
_FLOAT_BIAS = 1023
_LEAST_NORMAL = 2.0**-1022


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Extended:
    """An array of the numbers mantissa × 2^(exponent - _BIAS).

    The mantissa and the exponent are the real and imaginary parts of one array, because XLA
    compiles that to half as many loops as two arrays. To pad, stack or reshape these numbers, apply
    the function to that array with `jax.tree.map`. The same code then serves plain floats.
    """

    parts: Complex[Array, "*shape"]

    @classmethod
    def of(cls, values: Floats) -> "Extended":
        """Returns these floats as extended numbers. A subnormal one becomes 0."""
        return _normalised(flushed(values), jnp.full(values.shape, _BIAS))

    @classmethod
    def one_where(cls, mask: Bool[Array, "*shape"]) -> "Extended":
        """Returns 1 where the mask is true, and elsewhere a zero with no derivative or scale."""
        return cls(jnp.where(mask, complex(1, _BIAS), 0))

    @classmethod
    def infinitesimal_where(cls, mask: Bool[Array, "*shape"]) -> "Extended":
        """As `one_where`, with an infinitesimal in place of 1."""
        return cls(jnp.where(mask, complex(1, _BIAS + _INFINITESIMAL_EXPONENT), 0))

    @property
    def mantissa(self) -> Floats:
        return lax.real(self.parts)

    @property
    def exponent(self) -> Floats:
        """With the bias included."""
        return lax.imag(lax.stop_gradient(self.parts))

    def to_float(self) -> Floats:
        """Returns the numbers as floats, with 0 for those too small. None may be over 2⁵⁰⁰."""
        return _mantissa_at(self, jnp.float64(_BIAS))

    def log(self, infinitesimal: float) -> Floats:
        """Returns the natural logarithms, with the given float in place of each infinitesimal."""
        infinitesimal_factors = jnp.round((self.exponent - _BIAS) / _INFINITESIMAL_EXPONENT)
        finite_exponent = self.exponent - _BIAS - infinitesimal_factors * _INFINITESIMAL_EXPONENT
        finite_log = jnp.log(self.mantissa) + finite_exponent * math.log(2)
        return finite_log + infinitesimal_factors * math.log(infinitesimal)

    def __getitem__(self, index: _AxisIndex | tuple[_AxisIndex, ...]) -> "Extended":
        return Extended(self.parts[index])

    @jax.jit
    def __mul__(self, other: "Extended") -> "Extended":
        mantissa = self.mantissa * other.mantissa
        return _from_parts(mantissa, self.exponent + (other.exponent - _BIAS))

    @jax.jit
    def __truediv__(self, other: "Extended") -> "Extended":
        mantissa = self.mantissa / other.mantissa
        return _from_parts(mantissa, self.exponent - (other.exponent - _BIAS))

    @jax.jit
    def __add__(self, other: "Extended") -> "Extended":
        """Adds at the larger exponent. That of a zero counts only if both terms are zero."""
        exponent = _exponent_of_rank(jnp.maximum(_rank(self), _rank(other)))
        mantissa = _mantissa_at(self, exponent) + _mantissa_at(other, exponent)
        return _normalised(mantissa, exponent)

    def sum(self, axis: int) -> "Extended":
        exponent = _exponent_of_rank(_rank(self).max(axis, keepdims=True))
        mantissa = _mantissa_at(self, exponent).sum(axis)
        return _normalised(mantissa, exponent.squeeze(axis))


# For code that runs in plain floats or in extended numbers, whichever it is given.
Numbers = TypeVar("Numbers", Array, Extended)


def _from_parts(mantissa: Floats, exponent: Floats) -> Extended:
    return Extended(lax.complex(mantissa, exponent))


def _normalised(mantissa: Floats, exponent: Floats) -> Extended:
    """Returns the number with these parts, rescaled so that its mantissa is near 1."""
    shift = binary_exponent(mantissa)
    return _from_parts(mantissa * power_of_two(-shift), exponent + shift)


def _mantissa_at(number: Extended, exponent: Floats) -> Floats:
    """Returns the mantissa that the number has when it is written with another exponent."""
    return number.mantissa * power_of_two(jnp.minimum(number.exponent - exponent, _MOST_SHIFT))


def _rank(number: Extended) -> Floats:
    """Returns a key that orders by exponent, but is negative for a zero so that it comes lowest."""
    return lax.select(number.mantissa == 0, number.exponent - 2 * _BIAS, number.exponent)


def _exponent_of_rank(rank: Floats) -> Floats:
    """Undoes `_rank`. The exponent of a zero is held at 0 or above."""
    return lax.select(rank < 0, jnp.maximum(rank + 2 * _BIAS, 0), rank)


def flushed(values: Floats) -> Floats:
    """Returns the values with 0 for each subnormal one, and with their derivatives as they were.

    XLA's CPU back end does that to every number, but a GPU keeps subnormals, whose reciprocals
    overflow.
    """
    is_subnormal = jnp.abs(values) < _LEAST_NORMAL
    return values - lax.stop_gradient(jnp.where(is_subnormal, values, 0.0))


@jax.jit
def binary_exponent(values: Floats) -> Floats:
    """Returns e = ⌊log₂ value⌋, but at most 1022, so that 2⁻ᵉ is a normal float.

    It is 0 for a value that is 0 or subnormal, and has no derivative.
    """
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), jnp.int64)
    biased = (bits >> _FRACTION_BITS) & _EXPONENT_MASK
    return jnp.where(biased == 0, 0, jnp.minimum(biased - _FLOAT_BIAS, 1022)).astype(float)


@jax.jit
def power_of_two(exponent: Floats) -> Floats:
    """Returns exactly 2^exponent for a whole exponent, or 0 if that is below the normal floats."""
    biased = jnp.maximum(exponent + _FLOAT_BIAS, 0).astype(jnp.int64)
    return lax.bitcast_convert_type(biased << _FRACTION_BITS, jnp.float64)
