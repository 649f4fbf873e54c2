"""Pytrees whose constructors check their arguments."""

import dataclasses
import operator
from collections.abc import Iterable

import jax
from jax.tree_util import GetAttrKey

_KeyedChild = tuple[GetAttrKey, object]


def register(cls: type, static: tuple[str, ...] = ()) -> None:
    """Makes a frozen dataclass a pytree, whose leaves are the fields that are not `static`.

    JAX rebuilds a pytree from placeholders as well as from numbers, so that skips the constructor.
    """
    dynamic = [field.name for field in dataclasses.fields(cls) if field.name not in static]
    assert len(dynamic) > 1  # or `attrgetter` would give no tuple
    assert len(static) != 1
    keys = [GetAttrKey(name) for name in dynamic]
    children_of = operator.attrgetter(*dynamic)
    static_values_of = operator.attrgetter(*static) if static else lambda _: ()

    def flatten(instance: object) -> tuple[Iterable[object], tuple[object, ...]]:
        return children_of(instance), static_values_of(instance)

    def flatten_with_keys(instance: object) -> tuple[list[_KeyedChild], tuple[object, ...]]:
        children, static_values = flatten(instance)
        return list(zip(keys, children, strict=True)), static_values

    def unflatten(static_values: tuple[object, ...], children: Iterable[object]) -> object:
        instance: object = object.__new__(cls)
        vars(instance).update(zip(static, static_values, strict=True))
        vars(instance).update(zip(dynamic, children, strict=True))
        return instance

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
