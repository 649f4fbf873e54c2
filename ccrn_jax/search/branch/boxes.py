"""The points and the boxes of a grid of policies.

On a grid of D levels each probability is k / (D - 1), for a level k from 0 to D - 1. A point is a
policy written as those whole numbers: the entries of a and those of b,
numbered as in `model/state_order.py`. A box is a low point and a high point. It holds every point
whose entries lie between theirs, both included.
"""

from __future__ import annotations

import math
from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Int

from ccrn_jax.analysis.box_bounds import all_policies
from ccrn_jax.model.policy import Policy, unchecked
from ccrn_jax.model.state_order import from_entries
from ccrn_jax.model.tabulated import Tabulated

Point: TypeAlias = Int[np.ndarray, "a_or_b entries"]
Points: TypeAlias = Int[np.ndarray, "points a_or_b entries"]
Box: TypeAlias = Int[np.ndarray, "low_or_high a_or_b entries"]

# The places along the axis `low_or_high`, and along the axis `a_or_b`.
LOW = 0
HIGH = 1
A = 0
B = 1


def whole_grid(system: Tabulated, levels: int) -> Box:
    """The box of all points, in the smallest type that holds the difference of two levels."""
    (probabilities,) = all_policies(system)
    return (probabilities * (levels - 1)).astype(np.min_scalar_type(-levels))


def to_policy(system: Tabulated, points: Point | Points, levels: int) -> Policy:
    """The policy that a point stands for, or the batch of policies for several points."""
    probabilities = points / (levels - 1)
    a = from_entries(system, probabilities[..., A, :])
    b = from_entries(system, probabilities[..., B, :])
    return unchecked(a, b)


def halves(box: Box, entry: int) -> tuple[Box, Box]:
    """The lower and the upper half of a box along one entry, an index into a flattened point."""
    low = int(box[LOW].flat[entry])  # the sum of two levels could overflow the box's own type
    high = int(box[HIGH].flat[entry])
    middle = (low + high) // 2

    lower = box.copy()
    lower[HIGH].flat[entry] = middle
    upper = box.copy()
    upper[LOW].flat[entry] = middle + 1
    return lower, upper


def log_sizes(
    boxes: Int[np.ndarray, "boxes low_or_high a_or_b entries"],
) -> Float[np.ndarray, "boxes"]:
    """The logarithm of the number of points in each box. The number itself could overflow."""
    widths = boxes[:, HIGH] - boxes[:, LOW]
    return np.log1p(widths, dtype=float).sum(axis=(1, 2))


def all_points(box: Box) -> Points:
    """Every point of a small box, from the low one to the high one."""
    widths = box[HIGH] - box[LOW]
    a_or_b, state = np.nonzero(widths)  # the entries that vary
    levels_of_each = widths[a_or_b, state].astype(int) + 1
    count = math.prod(levels_of_each)
    above_low = np.indices(levels_of_each, box.dtype).reshape(len(levels_of_each), count)

    points = np.repeat(box[LOW][None], count, axis=0)
    points[:, a_or_b, state] += above_low.T
    return points
