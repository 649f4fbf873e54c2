"""Numbers that are not negative and have an exponent of their own, so that none leaves the range.

JAX differentiates the mantissas, and takes the exponents as constants. A zero keeps an exponent
too, which is the scale of its derivative.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_BIAS = 2.0**40  # so that padding with zeros makes a zero too small to count
_INFINITESIMAL = -(2.0**34)  # an exponent far below that of any product of a chain's rates
_MOST_SHIFT = 500  # only a zero is ever shifted up, and the square of its factor must be finite


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Extended:
    """mantissa × 2^(exponent - _BIAS), elementwise.

    The two are the parts of one complex array, which XLA compiles to half as many loops.
    """

    parts: Array

    @classmethod
    def of(cls, values: Array) -> "Extended":
        return _normalised(values, jnp.full(values.shape, _BIAS))

    @classmethod
    def flags(cls, flags: Array, infinitesimal: bool = False) -> "Extended":
        """Ones, or infinitesimals, among zeros that have no derivative and so no scale."""
        return cls(jnp.where(flags, complex(1, _BIAS + infinitesimal * _INFINITESIMAL), 0))

    @property
    def mantissa(self) -> Array:
        return lax.real(self.parts)

    @property
    def exponent(self) -> Array:
        return lax.imag(lax.stop_gradient(self.parts))

    def value(self) -> Array:
        return _scaled(self, jnp.float64(_BIAS))

    def log(self, infinitesimal: float) -> Array:
        """With this number standing in for an infinitesimal."""
        order = jnp.round((self.exponent - _BIAS) / _INFINITESIMAL)
        finite = self.exponent - _BIAS - order * _INFINITESIMAL
        return jnp.log(self.mantissa) + finite * math.log(2) + order * math.log(infinitesimal)

    def __getitem__(self, index: Any) -> "Extended":
        return Extended(self.parts[index])

    @jax.jit
    def __mul__(self, other: "Extended") -> "Extended":
        return _joined(self.mantissa * other.mantissa, self.exponent + (other.exponent - _BIAS))

    @jax.jit
    def __truediv__(self, other: "Extended") -> "Extended":
        return _joined(self.mantissa / other.mantissa, self.exponent - (other.exponent - _BIAS))

    @jax.jit
    def __add__(self, other: "Extended") -> "Extended":
        exponent = _leading(jnp.maximum(_rank(self), _rank(other)))
        return _normalised(_scaled(self, exponent) + _scaled(other, exponent), exponent)

    def sum(self, axis: int) -> "Extended":
        exponent = _leading(_rank(self).max(axis, keepdims=True))
        return _normalised(_scaled(self, exponent).sum(axis), exponent.squeeze(axis))


def _joined(mantissa: Array, exponent: Array) -> Extended:
    return Extended(lax.complex(mantissa, exponent))


def _normalised(mantissa: Array, exponent: Array) -> Extended:
    shift = binary_exponent(mantissa)
    return _joined(mantissa * power_of_two(-shift), exponent + shift)


def _scaled(number: Extended, exponent: Array) -> Array:
    """Its mantissa at another exponent."""
    return number.mantissa * power_of_two(jnp.minimum(number.exponent - exponent, _MOST_SHIFT))


def _rank(number: Extended) -> Array:
    """Orders by exponent, with every zero below every other number."""
    return lax.select(number.mantissa == 0, number.exponent - 2 * _BIAS, number.exponent)


def _leading(rank: Array) -> Array:
    return lax.select(rank < 0, jnp.maximum(rank + 2 * _BIAS, 0), rank)


@jax.jit
def binary_exponent(values: Array) -> Array:
    """About log₂ of each value, such that 2 to minus that power is a normal number. 0 for 0."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(values), jnp.int64) >> 52 & 0x7FF
    return jnp.where(bits == 0, 0, jnp.minimum(bits - 1023, 1022)).astype(float)


@jax.jit
def power_of_two(exponent: Array) -> Array:
    """Exact, and 0 below the range."""
    bits = jnp.maximum(exponent + 1023, 0).astype(jnp.int64) << 52
    return lax.bitcast_convert_type(bits, jnp.float64)
