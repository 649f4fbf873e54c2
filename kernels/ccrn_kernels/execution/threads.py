"""Carries the caller's device over to work on another thread."""

import contextvars
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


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
