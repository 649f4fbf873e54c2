"""What work on several threads needs: how many there can be, and the caller's device."""

import contextvars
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
    """The function, tied to this thread's default device and context variables.

    Another thread would have neither, and together they say where work runs.
    """
    device = jax.default_device.value
    context = contextvars.copy_context()

    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with jax.default_device(device):
            return context.copy().run(function, *arguments, **keywords)

    return call
