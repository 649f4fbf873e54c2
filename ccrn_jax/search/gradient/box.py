"""The box [0, 1] × ... × [0, 1], in which θ, the vector of a family's probabilities, lies."""

from __future__ import annotations

from typing import TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

Theta: TypeAlias = Float[Array, "parameters"]
AnyArray = TypeVar("AnyArray", Array, np.ndarray)

_MARGIN = 1e-10


def project(theta: Theta) -> Theta:
    """The nearest point of the box."""
    return jnp.clip(theta, 0, 1)


def interior(theta: AnyArray) -> AnyArray:
    """θ, moved just inside the box, so that a 0 or a 1 cuts no state off from the gradient."""
    return _MARGIN + (1 - 2 * _MARGIN) * theta
