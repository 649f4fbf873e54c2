"""The box [0, 1] × ... × [0, 1], in which θ, the vector of a family's probabilities, lies."""

from __future__ import annotations

from typing import TypeAlias, TypeVar, cast

from jaxtyping import Float

from ccrn_kernels.execution.arrays import EitherArray, xp

Theta: TypeAlias = Float[EitherArray, "parameters"]
AnyArray = TypeVar("AnyArray", bound=EitherArray)

_MARGIN = 1e-10


def project(theta: Theta) -> Theta:
    """The nearest point of the box."""
    return xp.clip(theta, 0, 1)


def interior(theta: AnyArray) -> AnyArray:
    """θ, moved just inside the box, so that a 0 or a 1 cuts no state off from the gradient."""
    return cast(AnyArray, _MARGIN + (1 - 2 * _MARGIN) * theta)
