"""The full grid at M = N = 3 with two levels, in a new process, compilation included."""

import numpy as np

import ccrn_jax as ccrn
from ccrn_jax.model.policy import written_out
from measure import afresh, agree, table, timed
from peers import algorithm_1

NET, LOAD, POLICIES = ccrn.Network(3, 3), 0.25, 2**24
SOLVES_A_ROOT = 7


def run() -> None:
    from parts import solves  # kept out of the new processes, whose memory is measured

    (one, one_again), one_memory = afresh(_search, [LOAD])
    (many, many_again), many_memory = afresh(_search, None)
    peer = solves.best_peer(solves.solves_a_second(3)[0]) / SOLVES_A_ROOT
    printed = _algorithm_1_rate()
    table(
        ["16,777,216 policies", "first call, s", "later call, s", "policies a second", "peak MB"],
        [
            ["one load", one, one_again, POLICIES / one, one_memory],
            ["50 loads", many, many_again, POLICIES / many, many_memory],
            ["fastest peer's solve rate / 7", "", "", peer, ""],
            ["Algorithm 1, from a sample", POLICIES / printed, "", printed, ""],
        ],
    )
    ratios = {
        "one load / (fastest peer / 7)": POLICIES / one / peer,
        "one load / Algorithm 1": POLICIES / one / printed,
        "time for 50 loads / time for one": many / one,
    }
    table(["ratio, first call included", ""], ratios.items())


def _search(loads: list[float] | None) -> list[float]:
    method, runs = ccrn.Grid(2), []
    for _ in range(2):
        best, seconds = timed(ccrn.region, NET, loads, method)
        agree(best.evaluated, POLICIES, 0)
        agree(best.gap, 0, 1e-3)
        runs.append(seconds)
    return runs


def _algorithm_1_rate() -> float:
    """On one core, as printed. Its answers are right only to its step."""
    policies = written_out(
        NET, ccrn.Policy(*np.random.default_rng(0).uniform(0.1, 0.9, (2, 50, 4, 4)))
    )
    matrices = ccrn.transition_matrix(NET, policies, [[0], [1]]).swapaxes(0, 1)
    cases = list(zip(policies.a, policies.b, matrices, strict=True))
    found, seconds = timed(lambda: [algorithm_1.mu_s(NET, a, b, P, LOAD) for a, b, P in cases])
    agree(ccrn.evaluate(NET, policies, LOAD).mu_s, found, 2 * algorithm_1.STEP)
    return len(cases) / seconds
