"""What a useless card costs: jobs on the CPU alone, and beside a stand-in for a slow GPU.

The stand-in is a process on the same cores. It really compiles and checks the GPU's programs, and
then takes a second for each small batch. The long jobs are just long enough for it to be started,
which is the worst case.
"""

import dataclasses
import functools
import time
from collections.abc import Callable
from unittest import mock

import numpy as np

import ccrn_jax as ccrn
from ccrn_kernels.execution.threads import cores
from ccrn_kernels.sharing import card, team
from ccrn_kernels.sharing.job import Answer, Job, Piece
from ccrn_kernels.sharing.process import CardProcess
from measure import agree, fastest, table, timed

_SECONDS_TO_JOIN = 5.0
_SECONDS_A_BATCH = 1.0


@dataclasses.dataclass(frozen=True)
class SlowCard(card.Card):
    def seconds_to_join(self, job: Job) -> float:
        return _SECONDS_TO_JOIN

    def take_over_process(self) -> None:
        pass

    def memory(self) -> int:
        return 1 << 27

    def solve(self, job: Job[Piece, Answer], piece: Piece, size: int) -> Answer:
        time.sleep(_SECONDS_A_BATCH)
        return super().solve(job, piece, size)


def run() -> None:
    long = 1.25 * team.least_seconds_left(_SECONDS_TO_JOIN, cards=1)
    jobs = {
        "a batch": (_batch, 1),
        "`Grid`": (_grid, 1),
        "`Gradient`": (_gradient, 2),  # its length is unknown, so the card is started late
    }
    rows = (
        _row(name, _lasting(job, seconds))
        for name, (job, factor) in jobs.items()
        for seconds in (2, factor * long)
    )
    print(f"\nOn {cores()} cores.")
    table(["job", "CPU alone, s", "with the card, s", "ratio", "card started"], rows)


def _row(name: str, job: Callable[[], np.ndarray]) -> list[object]:
    answers = []
    start_process = mock.Mock(wraps=CardProcess)

    def with_card() -> None:
        with (
            mock.patch.object(card, "present", lambda: (SlowCard("gpu:0"),)),
            mock.patch.object(team, "CardProcess", start_process),
        ):
            answers.append(job())

    seconds = fastest({"alone": lambda: answers.append(job()), "with": with_card}, rounds=2)
    agree(answers[0], answers[1], 1e-9)
    ratio = seconds["with"] / seconds["alone"]
    return [name, seconds["alone"], seconds["with"], ratio, "yes" if start_process.called else "no"]


def _lasting(job: Callable[[int], np.ndarray], seconds: float) -> Callable[[], np.ndarray]:
    """The job, at the size at which it takes about so long if time is in proportion to size."""
    job(4)  # to compile it
    _, for_4 = timed(job, 4)
    return functools.partial(job, max(round(4 * seconds / for_4), 1))


def _batch(size: int) -> np.ndarray:
    policies = ccrn.Policy(*np.random.default_rng(0).random((2, 1000, 1, 11, 11)))
    loads = np.linspace(0.1, 0.25, 25 * size)
    return np.asarray(ccrn.evaluate(ccrn.Network(10, 10), policies, loads, "coupled").mu_s)


def _grid(size: int) -> np.ndarray:
    grid = ccrn.Grid(round((25_000 * size) ** 0.5), "identical")
    return np.asarray(ccrn.optimize(ccrn.Network(10, 10), 0.25, grid, "coupled", gap=False).mu_s)


def _gradient(size: int) -> np.ndarray:
    method = ccrn.Gradient(starts=8 * size, hops=0)
    return np.asarray(ccrn.optimize(ccrn.Network(20, 20), 0.25, method, "coupled", gap=False).mu_s)
