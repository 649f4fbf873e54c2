"""The programs that a card runs when it shares a job, at the batch sizes of the described card.

Each is compiled for that card to be counted. It is also run here, on the CPU, to see how many of
the chains of a realistic job it finds hard.
"""

import abc
import dataclasses
import functools

import jax
import numpy as np

import card
import ccrn_jax as ccrn
from ccrn_jax.analysis import models
from ccrn_jax.analysis.decoupled import rates
from ccrn_jax.model.chains import slot_chain
from ccrn_jax.model.policy import unchecked
from ccrn_jax.search.gradient import ascent, optimizers
from ccrn_jax.search.gradient.climber import Climber, Piece
from ccrn_jax.search.gradient.state import Operands, Options, Settings
from ccrn_jax.search.grid import on_card
from ccrn_jax.search.grid.keys import UNIT
from ccrn_jax.search.grid.numbering import Numbering
from ccrn_jax.search.grid.span_search import Span, SpanSearch
from ccrn_jax.search.method import Problem
from ccrn_kernels.chains.batch_job import BatchJob
from ccrn_kernels.execution import placement
from ccrn_kernels.execution.precision import in_float64
from ccrn_kernels.sharing import job
from ccrn_kernels.sharing.card import Card, Roster
from ccrn_kernels.xla import tiles
from measure import fastest, timed

LOAD = 0.25
_MEMORY = card.MEMORY * 3 // 4  # JAX's share by default
# How often the loops whose length depends on the data are taken to run.
_ROUNDS = 6  # of a search for a root, with every chain live
_DOUBLINGS = 7  # of a series in the coupled model
_SAMPLE_WORK = 2e8  # multiply-adds, in the policies that are tried here


class Program(abc.ABC):
    """One kind of work at M = N = `size`. A policy is one solve, or one step of an ascent."""

    def __init__(self, size: int, model: str) -> None:
        self.net = ccrn.Network(size, size)
        self.model = models.choose(self.net, model)
        self.sample = min(max(int(_SAMPLE_WORK / self.model.work(self.net)), 8), 1 << 16)

    @abc.abstractmethod
    def as_job(self) -> job.Job: ...

    @abc.abstractmethod
    def cost(self) -> card.Cost:
        """Of one batch on the card."""

    @abc.abstractmethod
    def hard_share(self) -> float:
        """Of the policies, which the host has to solve."""

    @abc.abstractmethod
    def cpu_rate(self) -> float:
        """Policies a second, on this machine."""

    def batch(self) -> int:
        with placement.on_card():
            return self.as_job().batch_size(_MEMORY)

    def _cost(self, function: functools.partial, *arguments: object) -> card.Cost:
        tile = tiles.size(self.batch(), slot_chain(self.net).pattern, gpu=True, searching=True)
        trips = {
            "each_round": _ROUNDS,
            "each_tile": -(-self.batch() // tile),
            "each_doubling": _DOUBLINGS,
            "each_survivors": 1,
            "each_step": 1,
        }
        with placement.on_card():
            return card.cost(function, arguments, trips)


class Evaluate(Program):
    """Of random policies."""

    def as_job(self) -> BatchJob:
        system = self.net._without_defaults()
        work = self.model.work(system)
        return BatchJob(self.model.analysis, system, 1 << 27, self.model.footprint, work)

    def cost(self) -> card.Cost:
        batch = self.as_job()
        values = np.broadcast_to(LOAD, (self.batch(), *self.net.shape))
        loads = values[:, 0, 0]
        function = functools.partial(batch.function)
        return self._cost(function, batch.shared, unchecked(values, values), loads, loads > 0)

    def hard_share(self) -> float:
        batch = self.as_job()
        arguments = batch.shared, self._policies(), np.float64(LOAD), np.True_
        with placement.on_card():
            return float(np.isnan(in_float64(jax.jit(batch.function), *arguments).mu_s).mean())

    def cpu_rate(self) -> float:
        call = functools.partial(self._public_call, self._policies())
        return self.sample / fastest({"cpu": call})["cpu"]

    def _public_call(self, policy: ccrn.Policy) -> object:
        return ccrn.evaluate(self.net, policy, LOAD, self.model.name)

    def _policies(self) -> ccrn.Policy:
        return ccrn.Policy(*np.random.default_rng(0).random((2, self.sample, *self.net.shape)))


class ServiceRates(Evaluate):
    def as_job(self) -> BatchJob:
        return dataclasses.replace(super().as_job(), function=rates.service_rates)

    def _public_call(self, policy: ccrn.Policy) -> object:
        return ccrn.service_rates(self.net, policy, LOAD)


class GridStep(Program):
    """A chunk of the full grid of two levels at one load. One in 32 passes any screen."""

    def as_job(self) -> on_card.CardSearch:
        numbering = Numbering.of(self.net, "full", 2)
        search = SpanSearch(self.net, self.model, numbering, np.array([LOAD]), chunk_size=None)
        return on_card.CardSearch(search)

    def cost(self) -> card.Cost:
        search = self.as_job().search
        with placement.on_card():
            sizes = search.sizes(self.batch())
        step = functools.partial(on_card.step, _mesh(card.device()), search.numbering, sizes)
        return self._cost(step, search.operands(self._spans(self.batch())[0]), 0)

    def hard_share(self) -> float:
        search = self.as_job().search
        length = self.sample // 16
        with placement.on_card():
            mesh = _mesh(jax.devices("cpu")[0])
            step = functools.partial(on_card.step, mesh, search.numbering, search.sizes(length))
            outcomes = [in_float64(step, search.operands(span), 0) for span in self._spans(length)]
        return float(np.mean([outcome.is_hard for outcome in outcomes]))

    def cpu_rate(self) -> float:
        search = self.as_job().search
        spans = self._spans(self.sample)
        seconds = fastest({"cpu": lambda: [search.on_cpu(span, 4096) for span in spans]}, rounds=3)
        return len(spans) * self.sample / seconds["cpu"]

    def _spans(self, length: int) -> list[Span]:
        """From all over the grid, with a score to beat that is just below the best."""
        search = self.as_job().search
        best = ccrn.optimize(self.net, LOAD, ccrn.Grid(21, "identical"), self.model.name)
        scores = [int(best.mu_s / UNIT)]
        block = min(search.numbering.block, search.numbering.count)
        rng = np.random.default_rng(0)
        blocks = [
            int.from_bytes(rng.bytes(64)) % (search.numbering.count // block) for _ in range(16)
        ]
        starts = [each * block + int(rng.integers(block - length + 1)) for each in blocks]
        return [search.span(start, start + length, scores) for start in starts]


class GradientStep(Program):
    """One step of a search of many loads, with the default settings."""

    LOADS = np.linspace(0, 0.29, 16)

    def as_job(self) -> Climber:
        options = Options(Settings("full", optimizers.rule(None)), 0.1, steps=300, tolerance=1e-8)
        return Climber(self.net, self.model, self.LOADS, options, most_ascents=4096, cpu_batch=1)

    def cost(self) -> card.Cost:
        climber = self.as_job()
        parameters = 2 * self.net.shape[0] * (self.net.shape[1] - 1)
        one = climber.begin(np.ones((1, parameters)), np.zeros(1, int), np.zeros(1, bool))
        ascents = jax.tree.map(lambda x: x.repeat(self.batch(), axis=0), one)
        operands = Operands(self.net._without_defaults(), self.model, 0.1, 1e-8, step_limit=1)
        step = functools.partial(ascent.advance, _mesh(card.device()), climber.options.settings)
        return self._cost(step, operands, np.zeros(self.batch()), ascents)

    def hard_share(self) -> float:
        """Of the ascents of a call, which the host takes again through all the call's steps."""
        is_hard: list[bool] = []

        class Counting(Card):
            def solve(self, job: Climber, piece: Piece, size: int) -> object:  # type: ignore[override]
                with placement.on_card():
                    is_hard.extend(job._advance(piece, size).is_hard)
                return job.on_host(piece, size)

        problem = Problem(self.net, self.model, self.LOADS, cards=Roster(Counting("counting")))
        ccrn.Gradient()._solve(problem)
        return float(np.mean(is_hard))

    def cpu_rate(self) -> float:
        arguments = self.net, self.LOADS, ccrn.Gradient(starts=32), self.model.name
        ccrn.optimize(*arguments, gap=False)  # to compile it
        best, seconds = timed(ccrn.optimize, *arguments, gap=False)
        return best.evaluated / seconds


def _mesh(device: jax.Device) -> jax.sharding.Mesh:
    return jax.sharding.Mesh(np.array([device]), ("devices",))
