"""Rules out most policies of a grid with one to three solves each, for all loads at once.

A policy beats the best so far only if its root lies in the window of ρ
where G(ρ) - λp is higher. h does not depend on the load, and it is a ratio of two functions that
are log-convex in u, the logarithm of the odds of a busy slot. So its values at a few nodes bound it
in every load's window: see docs/kernel.md.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ccrn_jax.analysis import batches
from ccrn_jax.analysis.decoupled import rates
from ccrn_jax.analysis.decoupled.operating_point import BUSIEST, evaluate, primary_point, root_range
from ccrn_jax.analysis.paper_slot import energy
from ccrn_jax.model.chains import slot_chain, slot_weights
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import GREEDY, Policy
from ccrn_jax.model.state_order import band_width, choices
from ccrn_jax.model.system import states
from ccrn_kernels.execution.arrays import xp

_ROUNDING = 1e-13  # what the screen allows for in ρ, in h and in μs
_LIGHTEST = 1e-100  # a lighter load is not screened at the nodes


class Screen(NamedTuple):
    windows: Any  # (2, loads): start and end. An empty one has start > end.
    nodes: Any  # the centre, and then any others: one below it and one above
    window_offsets: Any  # u less the centre's
    node_offsets: Any

    @property
    def open(self) -> Any:
        return self.windows[0] <= self.windows[1]

    @staticmethod
    def solves(loads: int) -> int:
        """For each policy."""
        return 1 if loads == 1 else 3

    @classmethod
    def plan(cls, net: Network, lambda_p: np.ndarray, needed: np.ndarray) -> "Screen":
        """The screen that passes every policy whose μs may reach `needed`."""
        start, end = energy.window(net, needed + lambda_p - _ROUNDING)
        first, last = _settling_range(net, tuple(lambda_p))
        start, end = np.maximum(start, first), np.minimum(end, last)
        windows = np.stack([start, np.where(start <= end, end, -1.0)])

        # The bounds are sharpest at the centre. Windows that stay open close in on the peak of G.
        edges = windows[:, (start <= end) & (lambda_p > _LIGHTEST)]
        low, high = (edges.min(), edges.max()) if edges.size else (0.5, 0.5)
        centre = peak if low < (peak := energy.best_rho(net)) < high else (low + high) / 2
        nodes = np.array([low] if cls.solves(len(lambda_p)) == 1 else [centre, low, high])
        odds = [np.log(np.divide(*_weights(net, rho))) for rho in (windows, nodes)]
        return cls(windows, nodes, *(u - odds[1][0] for u in odds))

    def survivors(self, net: Network, policy: Policy, lambda_p: Array, active: Array) -> Array:
        """Which policies may have their smallest root in each load's window, (loads, policies)."""
        (a, b), weights = choices(net, policy), slot_weights(net, self.nodes)
        each = a[:, None], b[:, None]
        admitted, log_z = slot_chain(net).average_and_log_z(each, weights, active[:, None])
        h = self.nodes[:, None] * (net.f_pd + admitted.T)
        start, end = self.window_offsets[..., None]
        load, steepest = lambda_p[:, None], float(states(net))

        if len(self.nodes) == 1:
            out = (h > load + _ROUNDING) | (h < (load - _ROUNDING) * jnp.exp(-steepest * end))
        else:
            shift = states(net) * jnp.log(_weights(net, self.nodes)[1])[:, None]
            noise = 2.0**-52 * (jnp.abs(log_z.T) - shift + states(net) * band_width(net)).max(0)
            log_h, level = jnp.log(h + 1e-300), log_z.T - shift
            sides = jnp.abs(self.node_offsets[1:, None])
            outward = (log_h[1:] - log_h[0]) / sides

            def bend(convex: Array) -> Array:
                """How much its slope rises at the centre."""
                return ((convex[1:] - convex[0] + 4 * noise) / sides).sum(0)

            def at(offset: Array, slopes: Array) -> Array:
                slopes = jnp.fmin(slopes, steepest)
                return jnp.where(offset < 0, slopes[0], slopes[1]) * jnp.abs(offset)

            rising, falling = outward + bend(level), bend(level + log_h) - outward
            lowest = log_h[0] - at(start, falling)
            highest = log_h[0] + jnp.maximum(at(start, rising), at(end, rising))
            out = (lowest > jnp.log(load + _ROUNDING)) | (highest < jnp.log(load - _ROUNDING))
        return (~out | (load <= _LIGHTEST)) & self.open[:, None] & active

    def in_window(
        self, net: Network, policy: Policy, load: Array, lambda_p: Array, active: Array
    ) -> Array:
        """Whether each policy has a root in one numbered load's window, and none plainly before."""
        start, end = self.windows[:, load]
        point = primary_point(net, policy, lambda_p[load], active, (start, end))
        return point.stable & ~(point.rho * point.mu_p > lambda_p[load] + _ROUNDING)


@functools.lru_cache(maxsize=1)
def _settling_range(net: Network, lambda_p: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Where any policy can settle. None does so below the greedy one."""
    first, last = root_range(net, np.array(lambda_p))
    if net.N < math.inf:
        greedy = batches.run(evaluate, net, GREEDY, np.array(lambda_p), rates.footprint)
        first = np.where(greedy.stable, np.fmax(greedy.rho * (1 - _ROUNDING), first), np.inf)
    return first, last


def _weights(net: Network, rho: Any) -> tuple[Any, Any]:
    busy, idle = slot_weights(net, xp.clip(rho, 0, BUSIEST))
    return xp.maximum(busy, 1e-200), xp.maximum(idle, 1e-200)
