"""Rules out most policies of a grid with a few solves each, for all loads at once.

In the decoupled model a policy beats the best so far only if its root lies in the window of ρ
where G(ρ) - λp is higher. h does not depend on the load, so its values at a few nodes, with a bound
on its curvature between them, say for every load whether the root can be there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ccrn_jax.analysis import budget, decoupled, traffic
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, unchecked

_MOST_NODES = 6
_ROUNDING = 1e-13  # what the screen allows for in h and in μs


class Screen(NamedTuple):
    nodes: Any  # (nodes,), increasing
    curvature: Any  # (nodes - 1,): bounds |h''| between them
    windows: Any  # (loads, 2): start and end. An empty one has start > end.
    window_slope: Any  # (loads,): bounds h' in each
    window_curvature: Any


class _Piece(NamedTuple):
    """h between two values of ρ at which it is known."""

    value: Array  # at the left one
    slope: Array  # of the chord
    width: Array
    bend: Array  # half of the most that |h''| can be

    @classmethod
    def between(cls, rho: Array, h: Array, curvature: Array) -> "_Piece":
        """The pieces between neighbours on the first axis."""
        width = jnp.diff(rho, axis=0)
        return cls(
            h[:-1], jnp.diff(h, axis=0) * (1 / jnp.maximum(width, 1e-100)), width, curvature / 2
        )

    def pick(self, index: Array) -> "_Piece":
        return _Piece(*(field[index] for field in self))

    def lowest_at(self, x: Array) -> Array:
        return self.value + x * (self.slope - self.bend * (self.width - x))

    def highest_up_to(self, reach: Array) -> Array:
        x = jnp.clip((self.width + self.slope * (1 / self.bend)) / 2, 0, reach)
        return self.value + x * (self.slope + self.bend * (self.width - x))


def node_count(loads: int) -> int:
    return min(2 * loads, _MOST_NODES)


def plan(net: Network, lambda_p: np.ndarray, needed: np.ndarray) -> Screen:
    """The screen that passes every policy whose μs may reach `needed`."""
    start, end = budget.window(net, needed + lambda_p - _ROUNDING)
    first, last = traffic.root_range(net, lambda_p)
    start, end = np.maximum(start, first), np.minimum(end, last)
    end = np.where(lambda_p == 0, np.where(start > 0, -1.0, np.minimum(end, 0.0)), end)

    open_ = start <= end
    edges = np.unique([start[open_], end[open_]]) if open_.any() else np.array([0.5])
    nodes = _nodes(edges, node_count(len(lambda_p)), budget.best_rho(net))
    windows = np.stack([start, end], 1)
    _, curvature = _bounds(net, nodes[:-1], nodes[1:])
    return Screen(nodes, curvature, windows, *_bounds(net, start, end))


def _bounds(net: Network, left: np.ndarray, right: np.ndarray) -> tuple[Any, Any]:
    """On h' and |h''| in each interval."""
    # The battery's features are sharpest at ρ = 1 - δ, which the samples must not step over.
    samples = [*np.linspace(left, right, 17), np.clip(1 - net.delta, left, right)]
    rough = traffic.roughness(net, np.array(samples))
    return rough.slope.max(0), rough.curvature.max(0) + 1e-30


def _nodes(edges: np.ndarray, count: int, peak: float) -> np.ndarray:
    """The screen is sharpest at a node, so nodes go on the windows' edges if there are enough."""
    if len(edges) <= count:
        return np.pad(edges, (0, count - len(edges)), "edge")
    nodes = np.linspace(edges[0], edges[-1], count)
    if edges[0] < peak < edges[-1]:  # many windows close in on it
        nodes[1 + np.abs(nodes[1:-1] - peak).argmin()] = peak
    return nodes


def survivors(
    net: Network, screen: Screen, policy: Policy, lambda_p: Array, active: Array
) -> Array:
    """Which policies may have their smallest root in each load's window, (loads, policies)."""
    nodes, (start, end) = screen.nodes, screen.windows.T
    h = _traffic(net, policy, nodes, active)
    pieces = _Piece.between(nodes[:, None], h, screen.curvature[:, None])
    before = [h[0]]  # the most that h can have reached by each node
    for peak in pieces.highest_up_to(pieces.width)[:-1]:
        before.append(jnp.maximum(before[-1], peak))

    first, last = ((nodes[1:-1] < edge[:, None]).sum(1) for edge in (start, end))
    lowest = pieces.pick(first).lowest_at((start - nodes[first])[:, None])
    highest = pieces.pick(last).highest_up_to((end - nodes[last])[:, None])
    highest = jnp.maximum(jnp.stack(before)[last], highest)
    return _crosses(lowest, highest, lambda_p[:, None]) & (start <= end)[:, None] & active


def in_window(
    net: Network, screen: Screen, policy: Policy, load: Array, lambda_p: Array, active: Array
) -> Array:
    """A sharper test of each policy at one numbered load, from the edges of that window itself.

    Once a window is narrow, h at its start rules out nearly all, and the second solve is skipped.
    """
    start, end = screen.windows[load].T
    edges = jnp.clip(jnp.stack([start, end]), 0, 1)
    active &= start <= end
    (first,) = _traffic(net, policy, edges[:1].T, active)
    active &= _crosses(first, first + screen.window_slope[load] * (end - start), lambda_p[load])
    h = jnp.stack([first, *_traffic(net, policy, edges[1:].T, active)])
    piece = _Piece.between(edges, h, screen.window_curvature[None, load])
    return _crosses(first, piece.highest_up_to(piece.width)[0], lambda_p[load]) & active


def _traffic(net: Network, policy: Policy, rho: Array, active: Array) -> Array:
    """h at a few values of ρ for each policy, (values, policies)."""
    at_each = unchecked(policy.a[:, None], policy.b[:, None])
    return (rho * decoupled.service_rates(net, at_each, rho, active[:, None]).mu_p).T


def _crosses(lowest: Array, highest: Array, load: Array) -> Array:
    """Unless h is already above the load at the window's start, or never reaches it by the end."""
    return ~((lowest > load + _ROUNDING) | (highest < load - _ROUNDING))
