"""The full grid at M = N = 3 with two levels, in a new process, compilation included."""

import numpy as np

import ccrn_jax as ccrn
from ccrn_jax.model.policy import written_out
from measure import afresh, agree, table, timed
from peers import algorithm_1

NET, POLICIES = ccrn.Network(3, 3), 2**24
# At the first load every policy needs a solve. At the others a bound soon rules out the rest.
LOADS = 0.14, 0.23, 0.3
SOLVES_A_ROOT = 7


def run() -> None:
    from parts import solves  # kept out of the new processes, whose memory is measured

    peer = solves.best_peer(solves.solves_a_second(3)[0]) / SOLVES_A_ROOT
    printed = _algorithm_1_rate()
    runs = {f"lambda_p = {load}": afresh(_search, [load]) for load in LOADS}
    runs["50 loads"] = afresh(_search, None)
    rows = [[name, *found, POLICIES / found[0], peak] for name, (found, peak) in runs.items()]
    table(
        ["16,777,216 policies", "first call, s", "later call, s", "solved", "a second", "peak MB"],
        [
            *rows,
            ["fastest peer's solve rate / 7", POLICIES / peer, "", "", peer, ""],
            ["Algorithm 1, from a sample", POLICIES / printed, "", "", printed, ""],
        ],
    )
    *singles, _ = (seconds[0] for seconds, _ in runs.values())
    table(
        ["ratio, first call included", *list(runs)[:-1]],
        [
            ["rate / (fastest peer / 7)", *(POLICIES / one / peer for one in singles)],
            ["rate / Algorithm 1", *(POLICIES / one / printed for one in singles)],
        ],
    )


def _search(loads: list[float] | None) -> list:
    method, runs = ccrn.Grid(2), []
    for _ in range(2):
        best, seconds = timed(ccrn.region, NET, loads, method)
        agree(best.evaluated, POLICIES, 0)
        agree(best.gap, 0, 1e-3)
        runs.append(seconds)
    return [*runs, best.solved]


def _algorithm_1_rate() -> float:
    """On one core, as printed. Its answers are right only to its step."""
    policies = written_out(
        NET, ccrn.Policy(*np.random.default_rng(0).uniform(0.1, 0.9, (2, 50, 4, 4)))
    )
    matrices = ccrn.transition_matrix(NET, policies, [[0], [1]]).swapaxes(0, 1)
    cases = list(zip(policies.a, policies.b, matrices, strict=True))
    found, seconds = timed(lambda: [algorithm_1.mu_s(NET, a, b, P, LOADS[1]) for a, b, P in cases])
    agree(ccrn.evaluate(NET, policies, LOADS[1]).mu_s, found, 2 * algorithm_1.STEP)
    return len(cases) / seconds
