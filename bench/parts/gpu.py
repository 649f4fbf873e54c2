"""What the GPU programs cost on a described card. Nothing here runs on one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import card
import ccrn_jax as ccrn
from ccrn_jax.analysis import models
from ccrn_jax.analysis.interface import HasScreen
from ccrn_jax.model.chains import slot_chain
from ccrn_jax.model.policy import unchecked
from ccrn_jax.search.grid import span_search
from ccrn_jax.search.grid.numbering import Numbering
from ccrn_kernels.xla import tiles
from measure import afresh, table

BATCHES = {3: 1 << 20, 5: 1 << 18, 10: 1 << 16, 30: 1 << 12}
LOAD = 0.25
ORDINARY = {"hard_chains": 0}


def run() -> None:
    if reason := card.missing():
        print(f"\nLeft out: {reason}")
        return
    print(f"\nCompiled for an {card.NAME}, and not run.")
    header = "launches", "bytes written a policy", "peak MB", "compiling, s"
    for work in (service_rates, gradient, round_of_evaluate, grid_step):
        rows = (_row(size, afresh(work, size)[0]) for size in BATCHES)
        table([work.__name__, *header, "estimated ceiling, policies a second"], rows)


def _row(size: int, cost: card.Cost) -> list:
    launches, written, _ = (float(x) for x in cost.counts)
    batch = BATCHES[size]
    figures = written / batch, cost.peak / 1e6, cost.compiling, batch / cost.least_seconds()
    return [f"M=N={size}", round(launches), *figures]


def service_rates(size: int) -> card.Cost:
    return _analysis(ccrn.service_rates, size, ORDINARY)


def gradient(size: int) -> card.Cost:
    def total(net: ccrn.Network, policy: ccrn.Policy, rho: Any) -> Any:
        return ccrn.service_rates(net, policy, rho).mu_s.sum()

    return _analysis(jax.grad(total, 1), size, ORDINARY)


def round_of_evaluate(size: int) -> card.Cost:
    """One in which every chain is live, with the start and the end of the search."""
    return _analysis(ccrn.evaluate, size, ORDINARY | {"each_round": 1, "each_tile": _tiles(size)})


def grid_step(size: int) -> card.Cost:
    """One chunk at one load, which the screen rules out."""
    mesh = jax.sharding.Mesh(np.array([card.device()]), ("devices",))
    net, loads = ccrn.Network(size, size), np.array([LOAD])
    model, numbering = models.choose(net, "decoupled"), Numbering.of(net, "full", 2)
    search = span_search.SpanSearch(net, model, numbering, loads, None)
    assert isinstance(model, HasScreen)
    screen = model.screen(net, loads, np.zeros(1))
    step = functools.partial(span_search.step, mesh, numbering, search.sizes(BATCHES[size], True))
    arguments = net._without_defaults(), model, loads, *numbering.split(0), BATCHES[size], screen
    return card.cost(step, arguments, {"each_chunk": 1, "each_survivors": 0})


def _tiles(size: int) -> float:
    pattern = slot_chain(ccrn.Network(size, size)).pattern
    return -(-BATCHES[size] // tiles.size(BATCHES[size], pattern, gpu=True, searching=True))


def _analysis(analysis: Callable, size: int, trips: dict[str, Any]) -> card.Cost:
    net = ccrn.Network(size, size)
    values = np.broadcast_to(LOAD, (BATCHES[size], *net.shape))
    arguments = unchecked(values, values), values[:, 0, 0]
    return card.cost(functools.partial(analysis, net), arguments, trips)
