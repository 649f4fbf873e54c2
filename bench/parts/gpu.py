"""What the GPU programs cost on a described card. Nothing here runs on one."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

import card
import card_programs
import ccrn_jax as ccrn
from card_programs import LOAD, Program
from ccrn_jax.model.policy import unchecked
from measure import afresh, table

BATCHES = {3: 1 << 20, 10: 1 << 16}  # of the programs in a user's jit
_COUNTS = ["launches", "waits", "bytes written a policy", "peak MB", "compiling, s"]


class _Row(NamedTuple):
    title: str
    program: Callable[[int, str], Program]
    model: str
    sizes: tuple[int, ...]


_SHARED = [
    _Row("`service_rates`", card_programs.ServiceRates, "decoupled", (3, 10, 30)),
    _Row("`evaluate`", card_programs.Evaluate, "decoupled", (3, 10)),
    _Row("`evaluate`, coupled", card_programs.Evaluate, "coupled", (3, 10, 30)),
    _Row("`Grid`", card_programs.GridStep, "decoupled", (3, 10)),
    _Row("`Grid`, coupled", card_programs.GridStep, "coupled", (3,)),
    _Row("`Gradient`", card_programs.GradientStep, "decoupled", (3, 10)),
    # Counting the hard chains runs a whole search in the card's forms, too slowly at M = N = 10.
    _Row("`Gradient`, coupled", card_programs.GradientStep, "coupled", (3,)),
]


def run() -> None:
    if reason := card.missing():
        print(f"\nLeft out: {reason}")
        return
    print(f"\nCompiled for an {card.NAME}, and not run.")
    rates = ["hard, %", "the card's ceiling", "this CPU, measured"]
    rows = (afresh(_shared_row, row, size)[0] for row in _SHARED for size in row.sizes)
    table(["work", "M=N", "batch", *_COUNTS, *rates], rows)
    table(["in a user's jit", "M=N", *_COUNTS, "the card's ceiling"], _rows_in_users_jit())


def _shared_row(row: _Row, size: int) -> list[object]:
    """The host solves the hard chains again, at its usual rate, while the card waits."""
    card.device()
    program = row.program(size, row.model)
    batch = program.batch()
    cost = program.cost()
    hard_share = program.hard_share()
    cpu_rate = program.cpu_rate()
    seconds = cost.least_seconds() + cost.copying_seconds() + hard_share * batch / cpu_rate
    rates = [100 * hard_share, batch / seconds, cpu_rate]
    return [row.title, size, batch, *_counts(cost, batch), *rates]


def _rows_in_users_jit() -> list[list[object]]:
    works: dict[str, Callable[[int], card.Cost]] = {
        "`service_rates`": service_rates,
        "its gradient": functools.partial(gradient, hard_tiles=0),
        "the same, with one tile of hard chains": functools.partial(gradient, hard_tiles=1),
    }
    rows: list[list[object]] = []
    for title, work in works.items():
        for size in BATCHES:
            cost, _ = afresh(work, size)
            batch = BATCHES[size]
            rows.append([title, size, *_counts(cost, batch), batch / cost.least_seconds()])
    return rows


def _counts(cost: card.Cost, batch: int) -> list[object]:
    launches, written, _, waits = cost.counts
    return [round(launches), round(waits), written / batch, cost.peak / 1e6, cost.compiling]


def service_rates(size: int) -> card.Cost:
    return _in_users_jit(ccrn.service_rates, size, hard_tiles=0)


def gradient(size: int, hard_tiles: int) -> card.Cost:
    def total(net: ccrn.Network, policy: ccrn.Policy, rho: jax.Array) -> object:
        return ccrn.service_rates(net, policy, rho).mu_s.sum()

    return _in_users_jit(jax.grad(total, 1), size, hard_tiles)


def _in_users_jit(analysis: Callable, size: int, hard_tiles: int) -> card.Cost:
    """Such a program holds the exact method, since nothing can return to the host from it."""
    net = ccrn.Network(size, size)
    values = np.broadcast_to(LOAD, (BATCHES[size], *net.shape))
    arguments = unchecked(values, values), values[:, 0, 0]
    trips = {"hard_chains": hard_tiles, "each_tile": hard_tiles}
    return card.cost(functools.partial(analysis, net), arguments, trips)
