"""The coupled model beside sparse LU, and the simulator beside a Numba loop."""

import functools

import numpy as np

import ccrn_jax as ccrn
from ccrn_jax.model.policy import written_out
from measure import agree, fastest, table, timed
from peers import protocol

LOAD, SLOTS, RUNS = 0.25, 200_000, 64


def run() -> None:
    _coupled()
    _simulator()


def _problem(size: int) -> tuple[ccrn.Network, ccrn.Policy]:
    net = ccrn.Network(size, size)
    return net, written_out(
        net, ccrn.Policy(*np.random.default_rng(0).uniform(0.1, 0.9, (2, *net.shape)))
    )


def _coupled() -> None:
    net, policy = _problem(10)
    ours = functools.partial(ccrn.evaluate, net, policy, LOAD, "coupled")
    point, first = timed(ours)
    solve = protocol.sparse_lu(net, policy, LOAD, levels=400)
    peers = {
        f"SuperLU, {order}": functools.partial(solve, order)
        for order in ("COLAMD", "NATURAL", "MMD_AT_PLUS_A")
    }
    for peer in peers.values():
        agree(point.rho, peer(), 1e-9)
    seconds = fastest({"evaluate": ours, **peers}, 3)
    rows = [[name, each, each / seconds["evaluate"]] for name, each in seconds.items()]
    table(["one coupled evaluation at M=N=10", "s", "ratio"], [*rows, ["first call", first, ""]])


def _simulator() -> None:
    net, policy = _problem(3)
    network = net.f_pd, net.f_ps, net.f_sd, net.delta
    ours = functools.partial(ccrn.simulate, net, policy, LOAD, slots=SLOTS, runs=RUNS, warmup=0)
    peer = functools.partial(protocol.simulate, policy.a, policy.b, network, LOAD, SLOTS, RUNS)
    (result, first), (means, peer_first) = timed(ours), timed(peer)
    agree(result.mu_s, means[:, 0].mean(), 6 * result.mu_s_error)
    seconds = fastest({"simulate": ours, "Numba loop on every core": peer})
    rows = (
        [name, SLOTS * RUNS / each, max(seconds.values()) / each, began - each]
        for (name, each), began in zip(seconds.items(), (first, peer_first), strict=True)
    )
    table(["simulation at M=N=3", "slots a second", "/ the slower", "compiling, s"], rows)
