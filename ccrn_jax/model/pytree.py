"""Pytrees whose constructors check their arguments."""

import dataclasses
from typing import Any

import jax


def register(cls: type, static: tuple[str, ...] = ()) -> None:
    """Registers a frozen dataclass. JAX rebuilds it from any leaves, so that skips the checks."""
    leaves = [field.name for field in dataclasses.fields(cls) if field.name not in static]

    def flatten(self: Any) -> tuple[list, tuple]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in leaves]
        return children, tuple(getattr(self, name) for name in static)

    def unflatten(fixed: tuple, children: Any) -> Any:
        self: Any = object.__new__(cls)
        vars(self).update(zip((*static, *leaves), (*fixed, *children), strict=True))
        return self

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
