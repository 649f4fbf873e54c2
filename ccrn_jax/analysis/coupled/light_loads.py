"""Derivatives along the load where it is 0, or next to it.

The delay is a mean length over λp, and μp is λp over ρ. The derivative of such a ratio is a
difference of two terms of size 1/λp, so it loses all its digits as λp vanishes, though the values
keep theirs. There the derivative is taken from a cubic through the values at four larger loads. The
cubic must give back the value at λp itself, and the derivative is NaN if it does not, as where the
result jumps at λp = 0.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy
from ccrn_kernels.dispatch import in_jax, jvp_along

Result = TypeVar("Result")
Loads = Float[Array, "*batch"]
Analysis = Callable[[Network, Policy, Loads, Bool[Array, "*batch"]], Result]

# Both are shares of a load that is large enough to change the results. Each way to the derivative
# then has an error of about 1e-10.
_LIGHT = 1e-6
_SPACING = 1e-4

_NODES = 1, 2, 3, 4  # the cubic's loads, in spacings
_LARGEST_MISS = 1e-11


def with_slopes_at_light_loads(
    analysis: Analysis[Result], large_load: Analysis[Loads]
) -> Analysis[Result]:
    """The same analysis, with derivatives along the load that hold down to λp = 0.

    `large_load` gives a load that is large enough to change the results of each entry.
    """

    def through_cubic(net: Network, policy: Policy, lambda_p: Loads, active: Array) -> Result:
        scale = large_load(*lax.stop_gradient((net, policy, lambda_p)), active)
        fixed_load = lax.stop_gradient(lambda_p)
        light = (fixed_load <= _LIGHT * scale) & active
        result = analysis(net, policy, jnp.where(light, fixed_load, lambda_p), active)

        spacing = jnp.where(light & (scale > 0), _SPACING * scale, 1.0)
        loads = jnp.stack([node * spacing for node in _NODES])
        at_nodes = jax.vmap(lambda load: analysis(net, policy, load, light))(loads)
        add_slope = functools.partial(_add_slope, light, lambda_p / spacing)
        return jax.tree.map(add_slope, result, at_nodes)

    def derivative(primals: tuple, tangents: tuple) -> tuple[Result, Result]:
        _, _, along_load, _ = tangents
        chosen = through_cubic if isinstance(along_load, jax.Array) else analysis
        return jvp_along(chosen, primals, tangents)

    differentiable = jax.custom_jvp(analysis)
    differentiable.defjvp(derivative, symbolic_zeros=True)

    @functools.wraps(analysis)
    def either(net: Network, policy: Policy, lambda_p: Loads, active: Array) -> Result:
        chosen = differentiable if in_jax(lambda_p) else analysis
        return chosen(net, policy, lambda_p, active)

    return either


def _add_slope(light: Array, position: Array, value: Array, at_nodes: Array) -> Array:
    """Adds a 0 that has the cubic's derivatives along `position`, the load in spacings."""
    if value.dtype == bool:
        return value
    own_axes = tuple(range(light.ndim, value.ndim))
    wanted = jnp.expand_dims(light, own_axes) & jnp.isfinite(value)
    position = jnp.where(wanted, jnp.expand_dims(position, own_axes), 0.0)
    fixed_position = lax.stop_gradient(position)
    miss = abs(_cubic(at_nodes, fixed_position) - value)
    fits = wanted & (miss <= _LARGEST_MISS * jnp.maximum(abs(value), 1))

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
