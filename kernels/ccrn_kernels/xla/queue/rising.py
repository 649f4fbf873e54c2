"""Where a busy period ends if the phase never falls: the triangular pass of docs/kernel.md.

A busy slot serves a packet and moves the phase by D, or keeps it and moves the phase by K. Packets
arrive with probability λ. G[s, t] is the chance that a busy period begun in phase s ends in t:

    G = Y·H        Y = D + K·G        H = (1 - λ)·I + λ·G

Here all of these are upper triangular. So each diagonal entry of G solves a quadratic equation of
its own, and each other entry follows from those below it and to its left. Nothing is subtracted.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ccrn_kernels.xla.extended import Numbers
from ccrn_kernels.xla.queue.busy_slot import BusySlot
from ccrn_kernels.xla.queue.series import Vector
from ccrn_kernels.xla.scans import flipped, long_scan, scan


class Diagonal(NamedTuple):
    """What each phase s does by itself."""

    leaves: Vector  # the chance that a slot changes the phase
    climbs: Vector  # c = λ·K[s, s], the chance that it raises the level and keeps the phase
    pivots: Vector  # p, the diagonal of I - K - λ·Y
    ends: Vector  # G[s, s], which is also 1 - leaves/p


class _Row(NamedTuple):
    """What is given of the phase s whose row of G is wanted."""

    phase: Int[Array, ""]
    served: Vector  # D[s, t] for t > s, and else 0
    kept: Vector  # K[s, t]
    climbs: Float[Array, ""]
    pivot: Float[Array, ""]
    own_end: Float[Array, ""]  # G[s, s]


def diagonal(slot: BusySlot) -> Diagonal:
    """Solves each phase alone. Its pivot p is the larger root of p² = pull·p + leaves·c."""
    leaves_if_kept = jnp.triu(slot.kept, 1).sum(1)
    leaves = jnp.triu(slot.served, 1).sum(1) + leaves_if_kept
    climbs = slot.load * jnp.diag(slot.kept)
    pull = slot.slack + leaves_if_kept + slot.load * leaves
    # Written so that nothing is subtracted, and no square can underflow.
    pivots = pull * (0.5 + jnp.sqrt(0.25 + leaves / pull * (climbs / pull)))
    ends = (1 - slot.load) * jnp.diag(slot.served) / (pivots + climbs)
    return Diagonal(leaves, climbs, pivots, ends)


def ends(slot: BusySlot, as_numbers: Callable[[Array], Numbers]) -> Float[Numbers, "phases phases"]:
    """Returns G, in the floats or extended numbers that `as_numbers` makes of a float.

    Rows go from the last phase to the first, and the entries of a row from left to right:

        known[t] = D[s, t] + the sum over r > s of K[s, r]·G[r, t]
        Y[s, t]  = known[t] + K[s, s]·G[s, t]
        sums[t]  = the sum over s < r < t of λ·Y[s, r]·G[r, t]
        G[s, t]  = (known[t]·H[t, t] + sums[t]) / (p[s] + c[s]·(1 - G[t, t]))
    """
    own = diagonal(slot)
    phases = jnp.arange(len(slot.slack))
    load = as_numbers(slot.load)
    stays = as_numbers(1 - slot.load + slot.load * own.ends)  # H[t, t]
    moves_on = as_numbers(own.leaves / own.pivots)  # 1 - G[t, t]

    def solve_row(later_rows: Numbers, row: _Row) -> tuple[Numbers, Numbers]:
        """Takes G with zeros in this row and those above. Returns it with this row, and the row."""
        served = as_numbers(row.served)
        kept = as_numbers(row.kept)
        climbs = as_numbers(row.climbs)
        pivot = as_numbers(row.pivot)
        own_end = as_numbers(row.own_end)
        known = served + (kept[:, None] * later_rows).sum(0)

        def solve_entry(sums: Numbers, t: Int[Array, ""]) -> tuple[Numbers, Numbers]:
            entry = (known[t] * stays[t] + sums[t]) / (pivot + climbs * moves_on[t])
            arrival = load * known[t] + climbs * entry  # λ·Y[s, t]
            return sums + arrival * later_rows[t], entry

        entries = scan(solve_entry, jax.tree.map(jnp.zeros_like, known), phases)
        on_diagonal = phases == row.phase
        entries = jax.tree.map(lambda x, y: jnp.where(on_diagonal, x, y), own_end, entries)
        with_row = jax.tree.map(lambda x, y: x.at[row.phase].set(y), later_rows, entries)
        return with_row, entries

    rows = _Row(phases, jnp.triu(slot.served, 1), slot.kept, own.climbs, own.pivots, own.ends)
    zeros = jax.tree.map(jnp.zeros_like, as_numbers(slot.kept))
    return flipped(long_scan(solve_row, zeros, flipped(rows)))
