"""A job that compiles nothing, for the tests of how work is shared. A card's process imports it."""

import dataclasses
import time

import numpy as np

from ccrn_kernels.sharing import job, tally
from ccrn_kernels.sharing.team import Team


@dataclasses.dataclass(frozen=True)
class Squares:
    size: int = 64
    card_error: float = 0
    hard_below: int = 0  # a piece that begins there is left to the host

    compile_seconds = 10.0
    program = "squares"

    def batch_size(self, memory):
        return self.size

    def solve(self, piece, size):
        assert len(piece) <= size
        return piece**2 + self.card_error * (piece[0] >= self.hard_below)

    def check(self, piece, size):
        if piece[0] < self.hard_below:
            return False
        job.require_agreement(self.solve(piece, size), piece**2)
        return True


def share(team, count, cpu_rate, **fields):
    """Squares so many numbers, checks them all, and returns how many each device did."""
    numbers = np.arange(float(count))

    def on_cpu(items):
        time.sleep(len(numbers[items]) / cpu_rate)
        return numbers[items] ** 2

    work = job.Work(
        count=count, piece=numbers.__getitem__, on_cpu=on_cpu, cpu_batch=8, cpu_longest=16, **fields
    )
    squares = np.full(count, np.nan)
    with tally.recording() as counts:
        for items, answer in team.share(work):
            squares[items] = answer
    np.testing.assert_array_equal(squares, numbers**2)
    assert counts.total() == count
    return counts


def run(cards, count, cpu_rate, job=None, **fields):
    with Team(job or Squares(), cards) as team:
        return share(team, count, cpu_rate, **fields)
