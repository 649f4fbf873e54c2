"""Caches that spare a second compilation, or a second build of the same chain."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax

Tree = TypeVar("Tree")
Result = TypeVar("Result")

# `jax.jit(function)`, as the same object each time, so that later calls take JAX's fast path.
cached_jit = functools.cache(jax.jit)


def cached_for_floats(function: Callable[[Tree], Result]) -> Callable[[Tree], Result]:
    """Decorates a function of one hashable pytree, so that it keeps its last two results.

    A pytree with any leaf other than a Python float bypasses the cache: an array can be refilled,
    and a tracer must not outlive its trace.
    """
    cached: Callable[..., Result] = functools.lru_cache(maxsize=2)(function)

    @functools.wraps(function)
    def call(tree: Tree) -> Result:
        if all(type(leaf) is float for leaf in jax.tree.leaves(tree)):
            return cached(tree)
        return function(tree)

    return call
