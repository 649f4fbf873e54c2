"""What work on several threads needs: how many there can be, and the caller's device."""

import os
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def with_current_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The function, tied to JAX's present default device, which another thread would not have."""
    device = jax.default_device.value

    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.default_device(device):
            return function(*arguments, **keywords)

    return call
