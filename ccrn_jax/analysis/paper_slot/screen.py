"""Rules out most policies of a grid with one or three solves each, for all loads at once.

    ρ       the probability that a slot is busy
    h(ρ)    the primary traffic that a policy carries, ρ·μp(ρ). It settles where h first reaches λp.
    G(ρ)    μs + λp for any policy that settles at ρ: see `energy.py`
    u       log t, where t is the weight of the busy moves over that of the idle ones: ρ / (1 - ρ),
            unless the battery is unbounded
    S       the number of states

A policy reaches a needed μs only if it settles in the *window* of ρ where G(ρ) - λp is that high.
So it is ruled out if h is above λp where the window starts, or below λp throughout the window.

h does not depend on the load, and its values at a few *nodes* bound it in every load's window. By
the matrix-forest theorem, π is a vector of polynomials in t with no negative coefficient, over
their sum Z, which each solve gives. So h is the ratio of

    the numerator  t·μp·Z    and    the denominator  Z / (the idle weight),

and the logarithm of each is convex in u, with a slope from 0 to S. docs/kernel.md says more.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from ccrn_jax.analysis import batches
from ccrn_jax.analysis.batches import Active, Loads
from ccrn_jax.analysis.decoupled import rates
from ccrn_jax.analysis.decoupled.operating_point import BUSIEST, evaluate, primary_point, root_range
from ccrn_jax.analysis.interface import PerLoad
from ccrn_jax.analysis.paper_slot import energy
from ccrn_jax.model.chains import slot_chain, slot_weights
from ccrn_jax.model.network import Network
from ccrn_jax.model.policy import GREEDY, Policy
from ccrn_jax.model.state_order import band_width, choices
from ccrn_jax.model.tabulated import Tabulated, states, table_of
from ccrn_kernels.execution.arrays import xp

AtNodes: TypeAlias = Float[Array, "nodes policies"]
PerSide: TypeAlias = Float[Array, "below_or_above policies"]  # of the centre
Verdicts: TypeAlias = Bool[Array, "loads policies"]

_ROUNDING = 1e-13  # what the screen allows for in ρ, in h and in μs
_LIGHTEST = 1e-100  # a lighter load is not screened at the nodes


class Screen(NamedTuple):
    """The `GridScreen` of the paper's slot. `plan` makes one.

    Attributes:
        windows: the ρ at which each load's window starts and ends. An empty one ends at -1.
        nodes: the ρ at which each policy is solved. The first is the *centre*. With several loads
            one below it and one above it follow, and those two enclose every window.
        window_offsets: u at the ends of the windows, less u at the centre.
        node_offsets: the same at the nodes.
    """

    windows: Float[Array | np.ndarray, "start_or_end loads"]
    nodes: Float[Array | np.ndarray, "nodes"]
    window_offsets: Float[Array | np.ndarray, "start_or_end loads"]
    node_offsets: Float[Array | np.ndarray, "nodes"]

    @property
    def open(self) -> Bool[Array | np.ndarray, "loads"]:
        """Whether each load's window holds any ρ."""
        return self.windows[0] <= self.windows[1]

    @staticmethod
    def solves(loads: int) -> int:
        """The number of nodes, and so of solves for each policy, with this many loads."""
        return 1 if loads == 1 else 3

    @classmethod
    def plan(cls, net: Network, lambda_p: PerLoad, needed: PerLoad) -> "Screen":
        """The screen that passes every policy whose μs may reach `needed`, at each load."""
        # A window is where G is high enough, cut down to where some policy can settle.
        start, end = energy.window(net, needed + lambda_p - _ROUNDING)
        first_root, last_root = _settling_range(net, tuple(lambda_p))
        start = np.maximum(start, first_root)
        end = np.minimum(end, last_root)
        is_open = start <= end
        windows = np.stack([start, np.where(is_open, end, -1.0)])

        screened = is_open & (lambda_p > _LIGHTEST)
        nodes = _place_nodes(net, windows[:, screened], cls.solves(len(lambda_p)))
        u_at_nodes = _log_odds(net, nodes)
        return cls(
            windows=windows,
            nodes=nodes,
            window_offsets=_log_odds(net, windows) - u_at_nodes[0],
            node_offsets=u_at_nodes - u_at_nodes[0],
        )

    def survivors(
        self, system: Tabulated, policy: Policy, lambda_p: Loads, active: Active
    ) -> Verdicts:
        """Whether each of a row of policies may have its smallest root in each load's window.

        The solve of a hard chain may give NaN. No comparison holds then, so that policy survives.
        """
        a, b = choices(system, policy)
        nodes = jnp.asarray(self.nodes)
        extra_service, log_z = slot_chain(system).average_and_log_z(
            (a[:, None], b[:, None]), slot_weights(system, nodes), jnp.asarray(active)[:, None]
        )
        # μp is the table's `least_service` plus the mean of its `extra_service`.
        h = nodes[:, None] * (table_of(system).least_service + extra_service.T)

        load = jnp.asarray(lambda_p)[:, None]
        if len(nodes) == 1:
            ruled_out = self._ruled_out_by_one_node(system, h, load)
        else:
            ruled_out = self._ruled_out_by_three_nodes(system, h, jnp.transpose(log_z), load)
        may_settle_there = ~ruled_out | (load <= _LIGHTEST)
        return may_settle_there & self.open[:, None] & active

    def _ruled_out_by_one_node(
        self, system: Tabulated, h: AtNodes, load: Float[Array, "1 1"]
    ) -> Verdicts:
        """Whether each policy is ruled out, from h where the one window starts.

        From there log h has a slope of at most S in u, which bounds h up to the window's end.
        """
        _, end = self.window_offsets[..., None]
        steepest = float(states(system))
        settles_before = h > load + _ROUNDING
        never_carries_load = h < (load - _ROUNDING) * jnp.exp(-steepest * end)
        return settles_before | never_carries_load

    def _ruled_out_by_three_nodes(
        self, system: Tabulated, h: AtNodes, log_z: AtNodes, load: Float[Array, "loads 1"]
    ) -> Verdicts:
        """Whether each policy is ruled out, by lines from the centre that enclose log h."""
        log_h = jnp.log(h + 1e-300)
        fastest_rise, fastest_fall = self._slopes_from_centre(system, log_h, log_z)
        steepest = float(states(system))

        def change(slopes: PerSide, offset: Float[Array, "loads 1"]) -> Array:
            """How far log h moves between the centre and this offset, (loads, policies)."""
            slopes = jnp.fmin(slopes, steepest)
            return jnp.where(offset < 0, slopes[0], slopes[1]) * jnp.abs(offset)

        start, end = self.window_offsets[..., None]
        least_at_start = log_h[0] - change(fastest_fall, start)
        # The upper lines make a convex function, so it is highest at an end of the window.
        most_rise = jnp.maximum(change(fastest_rise, start), change(fastest_rise, end))
        most_in_window = log_h[0] + most_rise

        settles_before = least_at_start > jnp.log(load + _ROUNDING)
        never_carries_load = most_in_window < jnp.log(load - _ROUNDING)
        return settles_before | never_carries_load

    def _slopes_from_centre(
        self, system: Tabulated, log_h: AtNodes, log_z: AtNodes
    ) -> tuple[PerSide, PerSide]:
        """The most that log h can rise, and can fall, for each unit of u away from the centre.

        Between the centre and an outer node, a convex function lies below its chord, and above the
        other side's chord extended. The slopes of those two lines differ by its *bend*. So log h
        can rise above its own chord only by the bend of the denominator, and fall below it only by
        that of the numerator.
        """
        # The kernel's Z is for the two weights, not their ratio. That is a factor of the idle
        # weight for each state but one, and the denominator divides by one more.
        _, idle_weight = _positive_weights(system, self.nodes)
        log_scale = states(system) * jnp.log(idle_weight)[:, None]
        # The error in these logarithms grows with their size, and with the terms of a solve.
        size_of_terms = jnp.abs(log_z) - log_scale + states(system) * band_width(system)
        rounding = 2.0**-52 * size_of_terms.max(0)
        log_denominator = log_z - log_scale
        log_numerator = log_denominator + log_h

        distances = jnp.abs(self.node_offsets[1:, None])

        def bend(convex: AtNodes) -> Float[Array, "policies"]:
            """The slope of the chord above the centre less that of the one below, rounded up."""
            return ((convex[1:] - convex[0] + 4 * rounding) / distances).sum(0)

        chord_slopes = (log_h[1:] - log_h[0]) / distances
        fastest_rise = chord_slopes + bend(log_denominator)
        fastest_fall = bend(log_numerator) - chord_slopes
        return fastest_rise, fastest_fall

    def in_window(
        self,
        system: Tabulated,
        policy: Policy,
        load: Int[Array, "*batch"],
        lambda_p: Loads,
        active: Active,
    ) -> Bool[Array, "*batch"]:
        """Whether each policy has a root in the window of `lambda_p[load]`, by a search in it.

        It fails too if h is above the load where the window starts, since it has settled before.
        """
        start, end = self.windows[:, load]
        point = primary_point(system, policy, lambda_p[load], active, within=(start, end))
        settles_before = point.rho * point.mu_p > lambda_p[load] + _ROUNDING
        return jnp.logical_and(point.stable, ~settles_before)


@functools.lru_cache(maxsize=1)
def _settling_range(net: Network, lambda_p: tuple[float, ...]) -> tuple[Loads, Loads]:
    """The least and the most ρ at which any policy can settle, at each load.

    The greedy policy, which admits every packet and relays first, carries the most traffic. So none
    settles at a lower ρ, and where it is unstable the least ρ is infinite.
    """
    loads = np.array(lambda_p)
    first, last = root_range(net, loads)
    if net.N < math.inf:
        greedy = batches.run(evaluate, net, GREEDY, loads, rates.footprint)
        first = np.where(greedy.stable, np.fmax(greedy.rho * (1 - _ROUNDING), first), np.inf)
    return first, last


def _place_nodes(
    net: Network, windows: Float[np.ndarray, "start_or_end screened"], count: int
) -> Float[np.ndarray, "nodes"]:
    """One node where these windows start, or else a centre and the two ends of them all."""
    if windows.size == 0:
        return np.full(count, 0.5)  # any will do
    low = windows.min()
    high = windows.max()
    if count == 1:
        return np.array([low])

    # The bounds are sharpest at the centre, and windows that stay open close in on the peak of G.
    peak = energy.best_rho(net)
    centre = peak if low < peak < high else (low + high) / 2
    return np.array([centre, low, high])


def _log_odds(system: Tabulated, rho: Float[np.ndarray, "*batch"]) -> Float[np.ndarray, "*batch"]:
    """u at each ρ. It is finite even at the ends of an empty window."""
    busy, idle = _positive_weights(system, rho)
    return np.log(busy / idle)


def _positive_weights(system: Tabulated, rho: Loads) -> tuple[Loads, Loads]:
    """The weights of the busy and the idle moves, kept above 0 so that they have logarithms."""
    busy, idle = slot_weights(system, xp.clip(rho, 0, BUSIEST))
    return xp.maximum(busy, 1e-200), xp.maximum(idle, 1e-200)
