"""Sensing errors and a listening cost, beside the paper's network and logarithmic reduction."""

import dataclasses
import functools
from typing import Any

import ccrn_jax as ccrn
from measure import afresh, agree, fastest, table, timed
from parts import calls
from parts import protocol as protocol_part
from peers import protocol

SENSING = {"f_rd": 0.7, "p_fa": 0.1, "p_md": 0.1, "listen_cost": 0.2}
LOAD = 0.2
COUPLED_BATCHES = {3: 1024, 10: 64, 30: 4}


def run() -> None:
    costs = list(map(_costs, calls.BATCHES))
    header = ["with sensing", *(f"M=N={size}" for size in calls.BATCHES)]
    table(header, ([name, *(each[name] for each in costs)] for name in costs[0]))
    small, large = (ccrn.Network(size, size, **SENSING) for size in (3, 10))
    jobs = {
        "exact region at M=N=3, 50 loads": (ccrn.region, small),
        "exact region at M=N=10, 50 loads": (ccrn.region, large),
        "the default coupled search at M=N=3, one load": (
            ccrn.optimize,
            small,
            LOAD,
            None,
            "coupled",
        ),
    }
    table(["in a new process", "s"], ([k, afresh(timed, *job)[0][1]] for k, job in jobs.items()))


def _costs(size: int) -> dict[str, float]:
    paper = ccrn.Network(size, size)
    net = dataclasses.replace(paper, **SENSING)
    many, few = (calls.random_policies(net, n[size]) for n in (calls.BATCHES, COUPLED_BATCHES))
    blocks = [protocol.blocks(net, ccrn.Policy(*pair)) for pair in zip(few.a, few.b, strict=True)]
    more = calls.random_policies(net, protocol_part.BATCHES[size][0])
    contenders: dict[str, Any] = {
        "a batch": functools.partial(ccrn.evaluate, net, more, LOAD, "coupled"),
        "the paper's batch": functools.partial(ccrn.evaluate, paper, more, LOAD, "coupled"),
        "paper": functools.partial(ccrn.service_rates, paper, many, calls.RHO),
        "sensing": functools.partial(ccrn.service_rates, net, many, calls.RHO),
        "coupled": functools.partial(ccrn.evaluate, net, few, LOAD, "coupled"),
        "peer": functools.partial(protocol.delays, LOAD, blocks),
    }
    agree(contenders["coupled"]().primary_delay / contenders["peer"](), 1, 1e-9)
    seconds = fastest(contenders, 4)
    return {
        "a decoupled solve, in the paper's": seconds["sensing"] / seconds["paper"],
        "coupled `evaluate`, policies a second": len(blocks) / seconds["coupled"],
        "times logarithmic reduction's rate": seconds["peer"] / seconds["coupled"],
        "a large coupled batch, in the paper's": seconds["a batch"] / seconds["the paper's batch"],
    }
