"""What a useless card costs: jobs on the CPU alone, and beside a stand-in for a slow GPU.

The stand-in is a process on the same cores. It really compiles and checks the GPU's programs, and
then takes a second for each small batch.

Each job is timed at two lengths. The short one is too short to start a card. The long one is about
1.5 times the shortest that starts one, so the wasted compilation is near its largest share of the
time. On two cores, the long jobs last half an hour together.
"""

import dataclasses
import functools
import os
import time
from collections.abc import Callable, Iterator
from unittest import mock

import numpy as np

import ccrn_jax as ccrn
from ccrn_jax.search.gradient.climber import Climber
from ccrn_jax.search.gradient.method import MAX_STARTS
from ccrn_jax.search.grid.on_card import CardSearch
from ccrn_kernels.chains.batch_job import BatchJob
from ccrn_kernels.execution.cores import cores
from ccrn_kernels.sharing import card, team
from ccrn_kernels.sharing.job import Answer, Job, Piece
from measure import agree, fastest, table, timed

_SECONDS_A_BATCH = 1.0
_SHORT_SECONDS = 2.0


@dataclasses.dataclass(frozen=True)
class SlowCard(card.Card):
    """A card that computes on the CPU, has little memory, and waits before each batch."""

    def take_over_process(self) -> None:
        pass

    def memory(self) -> int:
        return 1 << 27

    def solve(self, job: Job[Piece, Answer], piece: Piece, size: int) -> Answer:
        time.sleep(_SECONDS_A_BATCH)
        return super().solve(job, piece, size)


def run() -> None:
    print(f"\nOn {cores()} cores.")
    table(["job", "CPU alone, s", "with the card, s", "ratio", "its process, CPU s"], _rows())


def _rows() -> Iterator[list[object]]:
    jobs = [
        ("a batch", _batch, BatchJob.compile_seconds),
        ("`Grid`", _grid, CardSearch.compile_seconds),
        ("`Gradient`", _gradient, Climber.compile_seconds),
    ]
    for name, job, compile_seconds in jobs:
        seconds_to_join = card.START_SECONDS + compile_seconds
        seconds_worth_a_card = team.least_seconds_left(seconds_to_join, cards=1)
        yield _row(name, _lasting(job, _SHORT_SECONDS), rounds=7)
        yield _row(name, _lasting(job, 1.5 * seconds_worth_a_card), rounds=1)


def _row(name: str, job: Callable[[], np.ndarray], rounds: int) -> list[object]:
    """Times the job alone and beside the slow card, and checks that the two answers agree."""
    answers = []

    def with_card() -> None:
        with mock.patch.object(card, "present", lambda: (SlowCard("gpu:0"),)):
            answers.append(job())

    before = _cpu_seconds_of_children()
    seconds = fastest({"alone": lambda: answers.append(job()), "with": with_card}, rounds)
    agree(answers[0], answers[1], 1e-9)
    card_cpu_seconds = (_cpu_seconds_of_children() - before) / rounds
    ratio = seconds["with"] / seconds["alone"]
    return [name, seconds["alone"], seconds["with"], ratio, card_cpu_seconds]


def _cpu_seconds_of_children() -> float:
    """The CPU time used so far by the child processes that have ended."""
    time.sleep(0.5)  # a job does not wait for its card's process to end
    times = os.times()
    return times.children_user + times.children_system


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
    method = ccrn.Gradient(starts=min(8 * size, MAX_STARTS), hops=0)
    return np.asarray(ccrn.optimize(ccrn.Network(20, 20), 0.25, method, "coupled", gap=False).mu_s)
