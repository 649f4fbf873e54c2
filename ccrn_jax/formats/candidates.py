"""The policies that a file holds, before a network or a load has picked one."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ccrn_jax.formats.spreadsheets import Unreadable
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import FIELDS
from ccrn_jax.model.policy import Policy, check_values, fitted

LABELS = (*FIELDS, "lambda_p")


class Candidate(NamedTuple):
    labels: dict[str, float]  # what a saved result says of it
    shape: tuple[int, ...]  # as far as the file shows it
    policy: Callable[[Network], Policy]


def of_arrays(labels: dict[str, float], a: Any, b: Any) -> Candidate:
    try:
        shape = np.broadcast_shapes(np.shape(a), np.shape(b))
    except ValueError:
        shape = ()
    return Candidate(labels, shape, functools.partial(_policy, a, b))


def lone_matrix(shape: tuple[int, ...]) -> Unreadable:
    return Unreadable(
        f"holds one {' by '.join(map(str, shape))} matrix, and a policy needs both a and b. Save "
        "them together, with numpy.savez('policy.npz', a=a, b=b) or save('policy.mat', 'a', 'b'), "
        "or as a table under the header i,j,a,b"
    )


def _policy(a: Any, b: Any, net: Network) -> Policy:
    try:
        policy = fitted(net, Policy(a, b))
        check_values(policy)
    except ValueError as error:
        raise Unreadable(f"is no policy for this network: {error}") from None
    if max(policy.a.ndim, policy.b.ndim) > 2:
        raise Unreadable("must hold one policy, with a and b of at most two axes")
    for name, values in vars(policy).items():
        if net.M == net.N and values.shape[0] == 1 < values.shape[1]:
            message = f"{name} is a flat list, so it is taken along the relay, j"
            warnings.warn(f"{message}; a column would run along the battery", stacklevel=4)
    return policy
