"""Running out of memory: how to tell, and how to go on with smaller batches."""

from collections.abc import Callable
from typing import TypeVar

import jax

T = TypeVar("T")


def is_out_of_memory(error: Exception) -> bool:
    """Whether memory ran out. XLA has one class for all errors, so only its words can tell."""
    if not isinstance(error, jax.errors.JaxRuntimeError):
        return isinstance(error, MemoryError)
    message = str(error)
    return "RESOURCE_EXHAUSTED" in message or "out of memory" in message.lower()


def fitting_memory(run: Callable[[int], T], size: int) -> tuple[T, int]:
    """Calls `run(size)`, and halves the batch size for as long as memory runs out.

    Returns:
        What `run` returned, and the size with which it did.

    Raises:
        MemoryError: if even a batch of one does not fit.
    """
    while True:
        try:
            return run(size), size
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            if size == 1:
                raise MemoryError("there is too little memory for one policy") from error
        size //= 2
