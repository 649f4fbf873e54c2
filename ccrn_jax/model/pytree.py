"""Pytrees whose constructors check their arguments."""

import dataclasses
from collections.abc import Iterable

import jax
from jax.tree_util import GetAttrKey


def register(cls: type, static: tuple[str, ...] = ()) -> None:
    """Makes a frozen dataclass a pytree, whose leaves are the fields that are not `static`.

    JAX rebuilds a pytree from placeholders as well as from numbers, so that skips the constructor.
    """
    dynamic = [field.name for field in dataclasses.fields(cls) if field.name not in static]

    def flatten(instance: object) -> tuple[list[tuple[GetAttrKey, object]], tuple[object, ...]]:
        children = [(GetAttrKey(name), getattr(instance, name)) for name in dynamic]
        return children, tuple(getattr(instance, name) for name in static)

    def unflatten(static_values: tuple[object, ...], children: Iterable[object]) -> object:
        instance: object = object.__new__(cls)
        vars(instance).update(zip(static, static_values, strict=True))
        vars(instance).update(zip(dynamic, children, strict=True))
        return instance

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
