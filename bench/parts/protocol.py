"""The coupled model beside logarithmic reduction, and the simulator beside a Numba loop."""

import functools

import numpy as np

import ccrn_jax as ccrn
from ccrn_jax.model.policy import written_out
from measure import afresh, agree, fastest, table, timed
from parts import calls
from peers import protocol

LOAD, SLOTS, RUNS = 0.25, 200_000, 64
BATCHES = {3: (1 << 16, 512), 10: (1 << 11, 32), 30: (32, 2)}  # ours, and the peer's

coupled = functools.partial(ccrn.evaluate, model="coupled")


def run() -> None:
    costs = list(map(_costs, BATCHES))
    header = ["coupled `evaluate`", *(f"M=N={size}" for size in BATCHES)]
    table(header, ([name, *(each[name] for each in costs)] for name in costs[0]))
    jobs = {
        "one policy at M=N=50": (coupled, *_problem(50), LOAD),
        "its queues": (ccrn.queues, *_problem(50), LOAD),
    }
    done = ((name, *afresh(timed, *job)) for name, job in jobs.items())
    table(["in a new process", "s", "peak MB"], ([name, s, mb] for name, (_, s), mb in done))
    _simulator()


def _problem(size: int) -> tuple[ccrn.Network, ccrn.Policy]:
    net = ccrn.Network(size, size)
    return net, written_out(
        net, ccrn.Policy(*np.random.default_rng(0).uniform(0.1, 0.9, (2, *net.shape)))
    )


def _costs(size: int) -> dict[str, float]:
    net, (count, few) = ccrn.Network(size, size), BATCHES[size]
    policy, many = (calls.random_policies(net, n) for n in (count, calls.BATCHES[size]))
    each = [ccrn.Policy(a, b) for a, b in zip(policy.a[:few], policy.b[:few], strict=True)]
    peer = functools.partial(protocol.delays, LOAD, [protocol.blocks(net, one) for one in each])
    agree(np.asarray(coupled(net, policy, LOAD).primary_delay)[:few] / peer(), 1, 1e-9)
    seconds = fastest(
        {
            "solve": lambda: ccrn.service_rates(net, many, calls.RHO),
            "ours": lambda: coupled(net, policy, LOAD),
            "lone": lambda: coupled(net, each[0], LOAD),
            "peer": peer,
        },
        4,
    )
    ours = seconds["ours"] / count
    return {
        "policies a second": 1 / ours,
        "in solves": ours / (seconds["solve"] / len(many.a)),
        "times logarithmic reduction's rate": seconds["peer"] / few / ours,
        "a lone policy, ms": 1e3 * seconds["lone"],
        "μs and its gradient, in values": calls.gradient_in_values(coupled, net, count, LOAD),
        "the same for delay": calls.gradient_in_values(coupled, net, count, LOAD, "primary_delay"),
    }


def _simulator() -> None:
    net, policy = _problem(3)
    network = net.f_pd, net.f_ps, net.f_sd, net.delta
    ours = functools.partial(ccrn.simulate, net, policy, LOAD, slots=SLOTS, runs=RUNS, warmup=0)
    a, b = np.asarray(policy.a), np.asarray(policy.b)
    peer = functools.partial(protocol.simulate, a, b, network, LOAD, SLOTS, RUNS)
    (result, first), (means, peer_first) = timed(ours), timed(peer)
    agree(result.mu_s, means[:, 0].mean(), 6 * result.mu_s_error)
    seconds = fastest({"simulate": ours, "Numba loop on every core": peer})
    rows = (
        [name, SLOTS * RUNS / each, max(seconds.values()) / each, began - each]
        for (name, each), began in zip(seconds.items(), (first, peer_first), strict=True)
    )
    table(["simulation at M=N=3", "slots a second", "/ the slower", "compiling, s"], rows)
