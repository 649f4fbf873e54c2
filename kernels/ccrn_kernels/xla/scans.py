"""Loops like `lax.scan` whose reverse derivative saves memory by computing steps again."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import lax

# Each is a pytree of arrays. The inputs and outputs of a whole loop have the steps on axis 0.
Carry = TypeVar("Carry")
Input = TypeVar("Input")
Output = TypeVar("Output")


def scan(
    step: Callable[[Carry, Input], tuple[Carry, Output]],
    start: Carry,
    inputs: Input,
    reverse: bool = False,
) -> Output:
    """Returns the stacked outputs of the steps. A derivative stores only the carry of each."""
    _, outputs = lax.scan(jax.checkpoint(step, prevent_cse=False), start, inputs, reverse=reverse)
    return outputs


def long_scan(
    step: Callable[[Carry, Input], tuple[Carry, Output]], start: Carry, inputs: Input
) -> Output:
    """Returns the stacked outputs of n steps. A derivative stores only about 2√n carries.

    It is a loop over √n stretches of √n steps. The derivative stores the carry at the start of each
    stretch, and runs the stretches again one at a time.
    """
    steps = len(jax.tree.leaves(inputs)[0])
    side = math.isqrt(steps) + 1
    # The last input is repeated to fill the square, and the outputs of those steps are dropped.
    index = np.minimum(np.arange(side * side), steps - 1).reshape(side, side)
    stretches = jax.tree.map(lambda x: x[index], inputs)

    run_stretch = jax.checkpoint(functools.partial(lax.scan, jax.checkpoint(step)))
    _, outputs = lax.scan(run_stretch, start, stretches)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:steps], outputs)


def flipped(arrays: Input) -> Input:
    """Returns the pytree with the first axis of each array reversed."""
    return jax.tree.map(lambda x: x[::-1], arrays)
