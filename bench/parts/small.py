"""Calls of the sizes that scripts make: one policy, or some thousands. Python's share counts here.

Each is called many times in a row, as a script's loop would, beside the fastest peer of `solves`.
"""

import functools
import itertools
from collections.abc import Callable

import numpy as np

import ccrn_jax as ccrn
from measure import fastest, table
from parts import calls, solves
from peers import solvers

THOUSANDS = 4096
PEERS_BATCH = 1 << 16
REPEATS = 100

_Calls = dict[str, Callable[[], object]]


def run() -> None:
    net = ccrn.Network(3, 3)
    many = calls.random_policies(net, THOUSANDS)
    one = ccrn.Policy(many.a[0], many.b[0])
    deltas = itertools.cycle(np.linspace(0.5, 0.6, 1000).tolist())

    def on_a_new_network() -> object:
        return ccrn.evaluate(ccrn.Network(3, 3, delta=next(deltas)), one, calls.LOAD)

    batches: _Calls = {
        "service_rates": functools.partial(ccrn.service_rates, net, many, calls.RHO),
        "evaluate": functools.partial(ccrn.evaluate, net, many, calls.LOAD),
        "coupled evaluate": functools.partial(ccrn.evaluate, net, many, calls.LOAD, "coupled"),
    }
    lone: _Calls = {
        "a lone service_rates": functools.partial(ccrn.service_rates, net, one, calls.RHO),
        "a lone evaluate": functools.partial(ccrn.evaluate, net, one, calls.LOAD),
        "the same, with a new Network each call": on_a_new_network,
        "a lone coupled evaluate": lambda: ccrn.evaluate(net, one, calls.LOAD, "coupled"),
    }
    sample = calls.random_policies(net, PEERS_BATCH)
    matrices = np.asarray(ccrn.transition_matrix(net, sample, calls.RHO))
    peers = [solvers.quantecon_gth(matrices), solvers.lapack_banded(matrices, net.shape[1] + 1)]
    contenders = {name: _repeated(call) for name, call in (batches | lone).items()}
    seconds = fastest(contenders | dict(zip(solves.PEERS, peers, strict=True)), rounds=15)

    peers_solve = min(seconds[name] for name in solves.PEERS) / PEERS_BATCH
    a_call = {name: seconds[name] / REPEATS for name in contenders}
    table(
        [f"{THOUSANDS:,} policies at M=N=3", "µs", "times the peer's rate of solves"],
        ([name, 1e6 * a_call[name], THOUSANDS * peers_solve / a_call[name]] for name in batches),
    )
    table(
        ["one policy at M=N=3", "µs", "in the peer's solves"],
        ([name, 1e6 * a_call[name], a_call[name] / peers_solve] for name in lone),
    )


def _repeated(call: Callable[[], object]) -> Callable[[], None]:
    def in_a_row() -> None:
        for _ in range(REPEATS):
            call()

    return in_a_row
