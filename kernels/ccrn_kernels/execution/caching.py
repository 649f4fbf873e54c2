"""Caches that spare a second compilation, or a second build of the same chain."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax

Tree = TypeVar("Tree")
Result = TypeVar("Result")

_ONLY_FLOAT = frozenset({float})

# `jax.jit(function)`, as the same object each time, so that later calls take JAX's fast path.
cached_jit = functools.cache(jax.jit)


def cached_for_floats(function: Callable[[Tree], Result]) -> Callable[[Tree], Result]:
    """Decorates a function of one frozen, hashable pytree, so that it keeps its last two results.

    A pytree with any leaf other than a Python float bypasses the cache: an array can be refilled,
    and a tracer must not outlive its trace.
    """
    cached: Callable[..., Result] = functools.lru_cache(maxsize=2)(function)
    latest: list[tuple[object, Result]] = []  # at most one tree, with its result

    @functools.wraps(function)
    def call(tree: Tree) -> Result:
        for known, result in latest:  # one call asks many times, and this needs no look inside
            if known is tree:
                return result
        if not _ONLY_FLOAT.issuperset(map(type, jax.tree_util.tree_leaves(tree))):
            return function(tree)
        result = cached(tree)
        latest[:] = [(tree, result)]
        return result

    return call
