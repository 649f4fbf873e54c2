"""The searches on networks with sensing errors, a listening cost or a relay link of its own."""

import dataclasses
import itertools

import numpy as np
import pytest
from scipy import optimize

import ccrn_jax as ccrn
import dense
from ccrn_jax.analysis import paper_slot
from samples import assert_close, random_policy, reference

NET = ccrn.Network(1, 2, f_rd=0.6, p_fa=0.1, p_md=0.2, listen_cost=0.4)


def by_linear_program(net, load, rho):
    """Over how often each state takes each pair of choices, on the slot written out."""
    flows, served, own = [], [], []
    for a, b in itertools.product((0.0, 1.0), repeat=2):
        serves, keeps, idle, sent = dense.slots(net, a, b)
        flows.append((rho * (serves + keeps) + (1 - rho) * idle - np.eye(len(sent))).T)
        served, own = [*served, *rho * serves.sum(1)], [*own, *(1 - rho) * sent]
    rows = np.vstack([np.hstack(flows), served, np.ones(len(own))])
    found = optimize.linprog(-np.array(own), A_eq=rows, b_eq=[*np.zeros(len(sent)), load, 1])
    return -found.fun if found.success else 0


def test_reference_optima():
    for case in reference("sensing"):
        loads, expected = np.array([list(each.values()) for each in case["optima"]]).T
        best = ccrn.optimize(case["net"], loads)
        assert best.complete
        assert_close([best.mu_s, best.mu_s + best.gap], [expected] * 2, 1e-8)
        assert_close(ccrn.evaluate(case["net"], best.policy, loads).mu_s, best.mu_s, 1e-13)


@pytest.mark.parametrize("seed", range(8))
def test_nothing_beats_the_optimum_up_to_the_highest_load(seed):
    rng = np.random.default_rng(seed)
    values = rng.uniform(0.1, 0.9, 8)
    values[4 + seed // 2] = seed % 2
    net = ccrn.Network(2, 2, *values)
    best = ccrn.region(net, points=4)
    assert best.complete
    assert best.stable.all()
    others = ccrn.evaluate(net, random_policy(seed, net, (500, 1), pure=0.6), best.lambda_p)
    assert (others.mu_s <= best.bound + 1e-12).all()
    programs = [
        by_linear_program(net, best.lambda_p[2], rho) for rho in np.linspace(0.05, 0.95, 19)
    ]
    assert max(programs) <= best.bound[2] + 1e-7
    beyond = ccrn.optimize(net, best.lambda_p_max + 1e-6)
    assert beyond.complete
    assert not beyond.stable


@pytest.mark.parametrize("model", ["decoupled", "coupled"])
def test_the_grid_and_the_gradient(model):
    loads = [0.05, 0.15, 0.3]
    every = np.array(list(itertools.product((0, 1), repeat=12))).reshape(-1, 2, 1, 2, 3)
    expected = ccrn.evaluate(NET, ccrn.Policy(*every.swapaxes(0, 1)), loads, model).mu_s.max(0)
    grid, climbed = (ccrn.optimize(NET, loads, m, model) for m in (ccrn.Grid(2), ccrn.Gradient()))
    assert_close(grid.mu_s, expected, 1e-10)
    assert (climbed.mu_s >= expected - 1e-7).all()
    if model == "decoupled":
        assert_close(grid.mu_s + grid.gap, ccrn.optimize(NET, loads).mu_s, 1e-8)
    else:
        assert ((climbed.gap >= 0) & (climbed.gap < 2e-3)).all()
        assert ccrn.region(NET, None, ccrn.Grid(2), model, points=2).lambda_p_max < NET.f_pd


def test_the_optimum_whose_first_mixture_settles_too_early():
    """That mixture carries the load at the best ρ, but at a lower one too."""
    net = ccrn.Network(4, 4, 0.34, 0.69, 1, 0.03, p_md=0.02, listen_cost=0.04)
    best = ccrn.optimize(net, 0.34)
    assert best.complete
    assert_close(best.mu_s, by_linear_program(net, 0.34, 0.968653), 1e-8)
    rhos = np.linspace(0.9, best.rho, 40)
    mu_p, mu_s = np.transpose(
        [dense.sensing_rates(net, best.policy.a, best.policy.b, x) for x in rhos]
    )
    assert (rhos * mu_p < 0.34)[:-1].all()
    assert_close([best.rho * mu_p[-1], mu_s[-1]], [0.34, best.mu_s], 1e-12)


def test_a_large_network_gets_the_rough_ceiling_unless_it_asks(run, monkeypatch):
    monkeypatch.setattr(paper_slot.model, "_FEW_STATES", 0)
    monkeypatch.setattr(paper_slot.model, "_QUICK_WORK", 0)
    search = "optimize -M 1 -N 2 --p-fa 0.1 --lambda-p 0.1 --method grid --levels 2 --json"
    rough, asked = run(search), run(f"{search} --gap")
    assert "gap is from a rough bound" in rough.err
    assert 0.39 < rough.json()["mu_s"] + rough.json()["gap"] <= 0.8 * 0.5
    assert "rough" not in asked.err
    assert asked.json()["gap"] < 1e-3


def test_the_linear_programs_name_a_method_that_serves():
    with pytest.raises(ValueError, match="lp serves only the paper's slot; use exact"):
        ccrn.optimize(NET, 0.1, ccrn.LinearProgram())


def test_a_checkpoint_of_another_sensing_is_refused(tmp_path):
    paper, method = ccrn.Network(1, 1), ccrn.Grid(2, checkpoint=tmp_path / "search.json")
    sensing = dataclasses.replace(paper, p_fa=0.1)
    for first, second, message in (
        (paper, sensing, "it has p_fa = its default, not 0.1"),
        (sensing, paper, "it has p_fa = 0.1, not its default"),
    ):
        ccrn.optimize(first, 0.1, method, "coupled")
        with pytest.raises(ValueError, match=message):
            ccrn.optimize(second, 0.1, method, "coupled")
        method.checkpoint.unlink()
