"""A system with a third state variable goes through the analyses and the searches as it is."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest

import ccrn_jax as ccrn
import dense
from ccrn_jax.analysis import models
from ccrn_jax.analysis.interface import HasOptimum, HasScreen
from ccrn_jax.model import pytree, slot
from ccrn_jax.model.system import FreeEntries, System
from ccrn_jax.model.table import MoveTable, combined
from samples import assert_close

F_SD, F_PS, CHANGES = 0.8, 0.5, 0.1
DIRECT = 0.45, 0.25  # f_pd, by the weather: rain shields the primary link from interference
HARVEST = 0.1, 0.9  # δ
LOAD = 0.15


@dataclasses.dataclass(frozen=True)
class Weather(System):
    """The state is (battery, relay, sun). The sun comes and goes, and sets δ and f_pd."""

    M: int
    N: int
    changes: float = CHANGES

    @property
    def shape(self):
        return self.M + 1, self.N + 1, 2

    def _free_entries(self):
        _, j, _ = np.indices(self.shape)
        return FreeEntries(a=j < self.N, b=j > 0)

    def _table(self):
        i, j, sun = np.indices(self.shape)
        yes = np.array([1.0, 0.0]).reshape(2, 1, 1, 1)
        f_pd, delta = np.array(DIRECT)[sun], np.array(HARVEST)[sun]
        weather = {0: 1 - self.changes, 1: self.changes * (1 - sun), -1: self.changes * sun}

        def moves(battery, relay):
            each = itertools.product(battery.items(), relay.items(), weather.items())
            return {(x, y, z): p * q * r for (x, p), (y, q), (z, r) in each}

        storing = {0: 1 - delta * (i < self.M), 1: delta * (i < self.M)}
        spending = {0: delta, -1: (1 - delta) * (i > 0)}
        admitted = (1 - f_pd) * F_PS * yes * (j < self.N)
        relayed = F_SD * (1 - yes) * (j > 0)
        return MoveTable(
            served=moves(storing, {0: f_pd, 1: admitted}),
            kept=moves(storing, {0: 1 - f_pd - admitted}),
            idle=combined(
                moves(spending, {0: 1 - relayed, -1: relayed}),
                moves({0: (1 - delta) * (i == 0)}, {0: 1.0}),
            ),
            least_service=0.0,
            extra_service=f_pd + admitted,
            delivered=sum(spending.values()) * (F_SD - relayed),
            held=j,
        )


pytree.register(Weather, static=("M", "N"))


def written_out(system, a, b):
    """Served, kept and idle as dense matrices, and μs: the paper's slot in each weather."""
    parts = [
        dense.slots(
            ccrn.Network(system.M, system.N, DIRECT[sun], F_PS, F_SD, HARVEST[sun]),
            a[..., sun],
            b[..., sun],
        )
        for sun in (0, 1)
    ]
    weather = np.array([[1 - CHANGES, CHANGES], [CHANGES, 1 - CHANGES]])
    matrices = [
        sum(np.kron(parts[sun][kind], np.diag(np.eye(2)[sun]) @ weather) for sun in (0, 1))
        for kind in range(3)
    ]
    return *matrices, np.stack([part[3] for part in parts], 1).ravel()


def decoupled(system, a, b, load):
    served, kept, idle, own = written_out(system, a, b)

    def rates(_net, _a, _b, rho):
        pi = dense.long_run(rho * (served + kept) + (1 - rho) * idle)
        return np.array([pi @ served.sum(1), (1 - rho) * pi @ own])

    return dense.operating_point(system, a, b, load, samples=8, rates=rates)


def coupled(system, a, b, load):
    *moves, own = written_out(system, a, b)
    pi = dense.queue(*moves, load, levels=40)
    packets = np.arange(41)[:, None] + np.indices(system.shape)[1].ravel()
    return pi[1:].sum(), pi[0] @ own, (pi * packets).sum() / load


@pytest.mark.slow_on_xla
@pytest.mark.parametrize("sizes", [(2, 1), (1, 3), (0, 0)])
def test_both_models(backend, sizes):
    system = Weather(*sizes)
    a, b = np.random.default_rng(0).random((2, 3, *system.shape))
    point = ccrn.evaluate(system, ccrn.Policy(a, b), LOAD)
    found = np.stack([point.rho, point.mu_p, point.mu_s])
    assert_close(found[:, -1], decoupled(system, a[-1], b[-1], LOAD), 1e-12)

    point = ccrn.evaluate(system, ccrn.Policy(a, b), LOAD, "coupled")
    found = np.stack([point.rho, point.mu_s, point.primary_delay])
    assert_close(found[:, -1], coupled(system, a[-1], b[-1], LOAD), 1e-9)


def test_the_ends_of_the_coupled_model():
    """A long backlog sees each weather half the time, which is faster than the slower of them."""
    system = Weather(1, 2)
    policy = ccrn.Policy(*np.random.default_rng(1).random((2, *system.shape)))
    point = ccrn.evaluate(system, policy, [0, 1e-12, 0.35 - 1e-6, 0.35], "coupled")
    assert point.stable.tolist() == [True, True, True, False]
    assert_close(point.mu_s[0], F_SD * np.mean(HARVEST), 1e-14)
    assert_close(point.primary_delay[0], point.primary_delay[1], 1e-9)


@pytest.mark.parametrize("model", ["decoupled", "coupled"])
def test_the_grid_and_the_gradient(model):
    system = Weather(0, 1)
    free = system._free_entries()
    scores = []
    for bits in itertools.product((0.0, 1.0), repeat=4):
        a, b = np.zeros(system.shape), np.ones(system.shape)
        a[free.a], b[free.b] = bits[:2], bits[2:]
        if model == "coupled":
            scores.append(coupled(system, a, b, LOAD)[1])
        else:
            scores.append(decoupled(system, a, b, LOAD)[2])

    grid = ccrn.optimize(system, LOAD, ccrn.Grid(2), model)
    assert grid.evaluated == 16
    assert grid.policy.a.shape == system.shape
    assert_close(grid.mu_s, max(scores), 1e-9)

    climbed = ccrn.optimize(system, LOAD, ccrn.Gradient(), model)
    assert climbed.converged
    assert climbed.mu_s > max(scores) - 1e-7
    assert max(scores) > scores[0b0011] + 1e-3  # never relaying is worse


def test_a_derivative_along_its_parameter(x64):
    def mu_s(changes):
        return ccrn.evaluate(Weather(1, 1, changes), ccrn.Policy(1, 0), LOAD).mu_s

    assert_close(jax.grad(mu_s)(0.1), (mu_s(0.10001) - mu_s(0.09999)) / 2e-5, 1e-8)


def test_it_gets_none_of_the_papers_shortcuts():
    for method in ("exact", "branch", "lp"):
        with pytest.raises(ValueError, match="method"):
            ccrn.optimize(Weather(1, 1), LOAD, method)


def test_the_informed_bound_needs_nothing_of_the_slot():
    system = Weather(1, 1)
    grid, branch, default = (
        ccrn.optimize(system, LOAD, method, "coupled") for method in (ccrn.Grid(2), "branch", None)
    )
    assert branch.complete
    assert_close(branch.mu_s, grid.mu_s, 1e-9)
    assert default.mu_s > grid.mu_s - 1e-7
    assert 0 < default.gap < 1e-3


def test_an_edited_slot_loses_the_bounds_that_it_breaks(monkeypatch):
    """Here a full battery sends better, so ρ does not decide μs."""
    papers_slot = slot.papers_slot

    def edited(net):
        table = papers_slot(net)
        return table._replace(delivered=table.delivered * (1 + 0.2 * (slot.lattice(net).i == 2)))

    assert isinstance(models.choose(ccrn.Network(2, 2, f_sd=0.61), "decoupled"), HasScreen)
    monkeypatch.setattr(slot, "papers_slot", edited)
    net = ccrn.Network(2, 2, f_sd=0.62)
    model = models.choose(net, "decoupled")
    assert not isinstance(model, HasScreen)
    assert isinstance(model, HasOptimum)
    grid = ccrn.optimize(net, 0.2, ccrn.Grid(2), gap=True)
    assert 0 <= grid.gap < 1e-2
