"""The policies that a file holds, before a network or a load has picked one."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ccrn_jax.formats.contents import Unreadable
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import BEYOND_THE_PAPER, FIELDS
from ccrn_jax.model.policy import Policy, check_values, fitted
from ccrn_jax.model.tabulated import Tabulated
from ccrn_kernels.execution.precision import numbers


class Candidate(NamedTuple):
    """One policy in a file.

    Attributes:
        labels: the network's parameters and the load `lambda_p`, as far as they were saved with it.
        shape: (M + 1, N + 1), with 1 for a size that the file does not show.
        policy: gives the policy for a network, or raises `Unreadable` if it does not fit.
        doubt: what the file leaves open about its shape, as in "the first row is a header".
        caveat: a note for a user who lets the file give N, if there is cause to check it.
    """

    labels: dict[str, float]
    shape: tuple[int, ...]
    policy: Callable[..., Policy]
    doubt: str = ""
    caveat: str = ""


def label_names(present: Collection[str]) -> list[str]:
    """The labels of a saved result that has these columns or variables.

    It always has the paper's parameters and the load. It has the others only if they were set.
    """
    names = [*FIELDS, "lambda_p"]
    return [name for name in names if name in present or name not in BEYOND_THE_PAPER]


def of_arrays(labels: dict[str, float], a: object, b: object) -> Candidate:
    """The candidate whose `a` and `b` are numbers, nested lists or arrays that broadcast."""
    admit = _matrix("a", a)
    select = _matrix("b", b)
    try:
        shape = np.broadcast_shapes(admit.shape, select.shape, (1, 1))
    except ValueError:
        raise Unreadable(
            f"is no policy: a has shape {admit.shape} and b has shape {select.shape}, which do not "
            "broadcast to one shape (M + 1, N + 1)"
        ) from None
    if max(admit.ndim, select.ndim) < 2:
        shape = (1, 1)  # a flat list does not say which queue it runs along
    return Candidate(labels, (shape[0], shape[1]), functools.partial(_policy, admit, select))


def lone_matrix(shape: tuple[int, ...]) -> Unreadable:
    """The refusal of a file that holds one matrix of this shape, and nothing else."""
    return Unreadable(
        f"holds one {' by '.join(map(str, shape))} matrix, and a policy needs both a and b. Save "
        "them together, with numpy.savez('policy.npz', a=a, b=b) or save('policy.mat', 'a', 'b'), "
        "or as a table under the header i,j,a,b"
    )


def real_array(name: str, value: object) -> Float[np.ndarray, "..."]:
    """`value` as a float64 array that is not empty."""
    try:
        array = np.asarray(numbers(name, value))
    except ValueError as error:
        raise Unreadable(f"is no policy: {error}") from None
    if array.size == 0:
        raise Unreadable(f"is no policy: {name} is empty")
    return array


def _matrix(name: str, value: object) -> Float[np.ndarray, "..."]:
    """The same, with at most two axes."""
    array = real_array(name, value)
    if array.ndim > 2:
        raise Unreadable(
            f"must hold one policy, with a and b of at most two axes; {name} has shape "
            f"{array.shape}"
        )
    return array


def _policy(a: Float[np.ndarray, "..."], b: Float[np.ndarray, "..."], net: Tabulated) -> Policy:
    """The policy of these arrays, if they are probabilities that broadcast to the network."""
    try:
        policy = fitted(net, Policy(a, b))
        check_values(policy)
    except ValueError as error:
        raise Unreadable(f"is no policy for this network: {error}") from None
    for name, values in {"a": a, "b": b}.items():
        rows, columns = np.atleast_2d(values).shape
        if (
            isinstance(net, Network) and net.M == net.N and rows == 1 and columns > 1
        ):  # it would fit along either queue
            message = f"{name} is a flat list, so it is taken along the relay, j"
            warnings.warn(f"{message}; a column would run along the battery", stacklevel=4)
    return policy
