"""Rules out most policies of a grid with a few solves each, for all loads at once.

In the decoupled model a policy beats the best so far only if its root lies in the window of ρ
where G(ρ) - λp is higher. h does not depend on the load, so its values at a few nodes, with a bound
on its curvature between them, say for every load whether the root can be there.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ccrn_jax.analysis import budget, decoupled, traffic
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import Policy, unchecked

_MOST_NODES = 12
_ROUNDING = 1e-13  # what the screen allows for in h and in μs


class Screen(NamedTuple):
    nodes: Array  # (nodes,), increasing
    curvature: Array  # (nodes - 1,): bounds |h''| between them
    start: Array  # (loads,): the windows
    end: Array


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
    between = np.linspace(nodes[:-1], nodes[1:], 17)
    # The battery's features are sharpest at ρ = 1 - δ, which the samples must not step over.
    between[8] = np.clip(1 - net.delta, nodes[:-1], nodes[1:])
    curvature = traffic.roughness(net, between).curvature.max(0)
    return Screen(*map(jnp.asarray, (nodes, curvature + 1e-30, start, end)))


def _nodes(edges: np.ndarray, count: int, peak: float) -> np.ndarray:
    """The screen is sharpest at a node, so nodes go on the windows' edges while there are enough."""
    if len(edges) <= count:
        return np.pad(edges, (0, count - len(edges)), "edge")
    nodes = np.linspace(edges[0], edges[-1], count)
    if edges[0] < peak < edges[-1]:  # many windows close in on it
        nodes[1 + np.abs(nodes[1:-1] - peak).argmin()] = peak
    return nodes


def survivors(net: Network, screen: Screen, policy: Policy, lambda_p: Array, active: Array) -> Array:
    """Which policies may have their smallest root in each load's window, (loads, policies)."""
    nodes, curvature, start, end = screen
    at_each_node = unchecked(policy.a[:, None], policy.b[:, None])
    h = (nodes * decoupled.service_rates(net, at_each_node, nodes, active[:, None]).mu_p).T
    left, width = nodes[:-1, None], jnp.diff(nodes)[:, None]
    slope = jnp.diff(h, axis=0) / jnp.maximum(width, 1e-100)
    bend = curvature[:, None] / 2

    def bound(piece: Array, sign: int, x: Array) -> Array:
        """The chord of a piece at x from its left end, and as far off it as h can be."""
        return h[piece] + x * (slope[piece] + sign * bend[piece] * (width[piece] - x))

    def highest(piece: Array, reach: Array) -> Array:
        top = (width[piece] + slope[piece] * (1 / bend[piece])) / 2
        return bound(piece, 1, jnp.clip(top, 0, reach))

    pieces = jnp.arange(len(width))
    before = [h[0]]  # the most that h can have reached by each node
    for peak in highest(pieces, width)[:-1]:
        before.append(jnp.maximum(before[-1], peak))

    first, last = ((nodes[1:-1] < edge[:, None]).sum(1) for edge in (start, end))
    lowest = bound(first, -1, start[:, None] - left[first])
    reached = jnp.maximum(jnp.stack(before)[last], highest(last, end[:, None] - left[last]))
    load = lambda_p[:, None]
    crosses = (lowest <= load + _ROUNDING) & (reached >= load - _ROUNDING)
    return crosses & (start <= end)[:, None] & active
