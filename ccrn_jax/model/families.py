"""Families of policies: which states share their probabilities."""

import dataclasses
from typing import Any

import numpy as np

from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, free_entries, unchecked
from ccrn_kernels.dispatch import xp

CONTINUOUS = ("full", "identical", "battery", "relay")
FAMILIES = (*CONTINUOUS, "threshold")


@dataclasses.dataclass(frozen=True)
class Sharing:
    """A continuous family: `a[i, j]` and `b[i, j]` say which parameter each entry takes.

    a has the even parameters and b the odd ones, numbered from the empty relay up.
    """

    a: np.ndarray
    b: np.ndarray
    parameters: int

    def policy(self, values: Any) -> Policy:
        """The policies with these parameters, (..., parameters)."""
        return unchecked(values[..., self.a], values[..., self.b])


def sharing(net: Network, family: str) -> Sharing:
    i, j = np.indices(net.shape)
    room, backlog = free_entries(net)

    def group(free: np.ndarray) -> np.ndarray:
        place = np.maximum(j - free[0].argmax(), 0)
        groups = {"full": place * net.shape[0] + i, "identical": 0, "battery": i, "relay": place}
        return np.where(free, groups[family], 0)

    a, b = 2 * group(room), 2 * group(backlog) + 1
    return Sharing(a, b, int(b.max()) + 1 if room.any() else 0)


def threshold_rules(net: Network) -> int:
    """How many rules a, and likewise b, can follow in the threshold family."""
    return int(free_entries(net)[0].sum()) + 1


def threshold_policy(net: Network, admit: Any, relay: Any) -> Policy:
    """The 0/1 policies with these rule numbers, given as floats.

    Rule 0 is never. The others admit when the battery is at least some level and the relay is below
    some length, and relay when both are at least some level. Rule 1 is always.
    """
    rows, columns = net.shape
    i, j = np.arange(rows)[:, None], np.arange(columns)
    room, backlog = (free[0] for free in free_entries(net))

    def applies(rule: Any, depth: Any) -> Any:
        rule = rule[..., None, None] - 1
        cut = xp.floor((rule + 0.5) / rows)
        return (rule >= 0) & (i >= rule - cut * rows) & (depth >= cut)

    a = applies(admit, room.sum() - 1 - j)
    b = ~applies(relay, j - backlog.argmax())
    return unchecked(a.astype(float), b.astype(float))
