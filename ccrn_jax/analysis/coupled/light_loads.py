"""Derivatives along the load where it is 0, or next to it.

The delay is a mean length over λp, and μp is λp over ρ. The derivative of such a ratio is a
difference of two terms of size 1/λp, so it loses all its digits as λp vanishes, though the values
keep theirs. There the derivative is taken from a cubic through the values at four larger loads. The
cubic must give back the value at λp itself, and the derivative is NaN if it does not.

A result can also jump as λp leaves 0, as μs does if the relay can never empty. No derivative shows
a jump, so that result's is 0.
"""

import functools
import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ccrn_jax.analysis.batches import Active, Analysis, Loads
from ccrn_jax.model.policy import Policy
from ccrn_jax.model.tabulated import Tabulated
from ccrn_kernels.execution.arrays import in_jax
from ccrn_kernels.execution.precision import float64
from ccrn_kernels.execution.tangents import jvp_along, varies

Result = TypeVar("Result")
_Arguments = tuple[Tabulated, Policy, Loads, Active]

# Both are shares of a load that is large enough to change the results. JAX's own derivative and the
# cubic's then each have an error of about 1e-10.
_LIGHT = 1e-6  # the cubic is used up to this load
_SPACING = 1e-4  # between the cubic's loads

_NODES = 1, 2, 3, 4  # the cubic's loads, in spacings
_JUST_ABOVE_0 = 1e-100  # in spacings
_LARGEST_MISS = 1e-11  # between two values that count as the same


def with_slopes_at_light_loads(
    analysis: Analysis[Result], large_load: Analysis[Loads]
) -> Analysis[Result]:
    """The same analysis, with derivatives along the load that hold down to λp = 0.

    `large_load` gives a load that is large enough to change the results of each entry.
    """

    def through_cubic(system: Tabulated, policy: Policy, lambda_p: Loads, active: Active) -> Result:
        """The result of `analysis`, whose slope along each light load is that of the cubic."""
        scale = large_load(*lax.stop_gradient((system, policy, lambda_p)), active)
        fixed_load = lax.stop_gradient(lambda_p)
        light = (fixed_load <= _LIGHT * scale) & active
        result = analysis(system, policy, jnp.where(light, fixed_load, lambda_p), active)

        spacing = jnp.where(light & (scale > 0), _SPACING * scale, 1.0)
        loads = jnp.stack([position * spacing for position in (_JUST_ABOVE_0, *_NODES)])
        nearby = jax.vmap(lambda load: analysis(system, policy, load, light))(loads)
        add_slope = functools.partial(_add_slope, light, lambda_p / spacing)
        return jax.tree.map(add_slope, result, nearby)

    @float64()
    def derivative(primals: _Arguments, tangents: _Arguments) -> tuple[Result, Result]:
        """The result and its tangent. The cubic is fitted only if the load is varied."""
        _, _, along_load, _ = tangents
        chosen = through_cubic if varies(along_load) else analysis
        return jvp_along(chosen, primals, tangents)

    differentiable = jax.custom_jvp(analysis)
    differentiable.defjvp(derivative, symbolic_zeros=True)

    @functools.wraps(analysis)
    def either(system: Tabulated, policy: Policy, lambda_p: Loads, active: Active) -> Result:
        chosen = differentiable if in_jax(lambda_p) else analysis
        return chosen(system, policy, lambda_p, active)

    return either


def _add_slope(light: Active, position: Loads, value: Array, nearby: Array) -> Array:
    """The value, plus a 0 that has the cubic's derivatives along `position`, the load in spacings.

    `nearby` has the values just above 0 and at the nodes, on its first axis.

    Nothing is added where the load is not light, or the value is not finite or jumps at 0. The
    derivative is NaN where the cubic misses the value.
    """
    if value.dtype == bool:
        return value

    def matches(other: Array) -> Array:
        return abs(other - value) <= _LARGEST_MISS * jnp.maximum(abs(value), 1)

    own_axes = tuple(range(light.ndim, value.ndim))  # those of the result beyond the batch
    position = jnp.expand_dims(position, own_axes)
    jumps = (position < _JUST_ABOVE_0) & ~matches(nearby[0])
    wanted = jnp.expand_dims(light, own_axes) & jnp.isfinite(value) & ~jumps

    position = jnp.where(wanted, position, 0.0)
    fixed_position = lax.stop_gradient(position)
    at_nodes = nearby[1:]
    fits = wanted & matches(_cubic(at_nodes, fixed_position))
    at_nodes = jnp.where(fits, at_nodes, 0.0)
    change = _cubic(at_nodes, position) - _cubic(at_nodes, fixed_position)
    change += jnp.where(wanted & ~fits, math.nan, 0.0) * position
    return value + _only_derivatives(change)


@jax.custom_jvp
def _only_derivatives(x: Array) -> Array:
    """0, whatever x is, with all the derivatives of x."""
    return jnp.zeros_like(x)


_only_derivatives.defjvps(lambda tangent, _answer, _x: tangent)


def _cubic(at_nodes: Array, position: Array) -> Array:
    """Lagrange's form of the cubic through these values."""
    total = jnp.zeros_like(position)
    for node, value in zip(_NODES, at_nodes, strict=True):
        others = [other for other in _NODES if other != node]
        total += value * math.prod((position - other) / (node - other) for other in others)
    return total
