"""The default search of the coupled model, and what any ascent may claim where it finds nothing."""

import jax
import numpy as np
import pytest

import ccrn_jax as ccrn
from ccrn_jax.analysis import models
from ccrn_jax.search.gradient import effort
from samples import assert_close, random_network, random_policy, reference

SENSING = {"f_rd": 0.9, "p_fa": 0.1, "p_md": 0.1, "listen_cost": 0.2}
NEEDS_LISTENING = ccrn.Network(3, 3, f_ps=0, p_md=0.2, listen_cost=1)
NEVER_RELAYS = ccrn.Network(3, 3, f_rd=0)


def best_threshold(net, load):
    a = np.arange(net.M + 1)[:, None] >= np.arange(net.M + 2)[:, None, None]
    return ccrn.evaluate(net, ccrn.Policy(a, 0), load, "coupled").mu_s.max()


@pytest.mark.parametrize(
    ("M", "N"),
    [(2, 5), (4, 4), *(pytest.param(*size, marks=pytest.mark.slow) for size in ((7, 5), (7, 7)))],
)
def test_it_comes_as_high_as_branch(M, N):
    for net in (ccrn.Network(M, N), random_network(M, M, N)):
        loads = net.f_pd * np.array([0, 0.33, 0.47, 0.8, 0.99, 1])
        default, proved = (ccrn.optimize(net, loads, each, "coupled") for each in (None, "branch"))
        assert default.complete
        assert (default.mu_s >= proved.mu_s - 1e-6).all()
        assert (default.stable == proved.stable).all()
        assert_close(default.mu_s + default.gap, proved.mu_s + proved.gap, 1e-9)


@pytest.mark.slow_on_xla
def test_it_reports_the_best_threshold_before_any_ascent(backend):
    net, seen = ccrn.Network(9, 2), []
    best = ccrn.optimize(net, 0.2, model="coupled", progress=lambda *report: seen.append(report))
    assert best.method == ccrn.Gradient(warm_start=True)
    before_any_step = [mu_s for done, _, mu_s in seen if done == 0]
    assert_close([before_any_step[-1][0], best.history[0]], [best_threshold(net, 0.2)] * 2, 1e-13)
    assert (np.diff(best.history) >= 0).all()
    assert_close(best.history[-1], best.mu_s, 1e-8)


def test_a_large_network():
    best = ccrn.optimize(ccrn.Network(30, 30), 0.2, model="coupled")
    assert best.complete
    assert best.mu_s >= 0.34621
    assert 0 < best.gap < 3e-4
    assert best.evaluated < 50


def test_loads_that_share_their_starts_lose_little(monkeypatch):
    net, loads = ccrn.Network(8, 8), np.linspace(0.05, 0.25, 12)
    full = ccrn.optimize(net, loads, model="coupled", gap=False)
    monkeypatch.setattr(effort, "_AFFORDABLE_WORK", 1)
    cut = ccrn.optimize(net, loads[::-1], model="coupled", gap=False)
    assert cut.evaluated < full.evaluated / 2
    assert (cut.mu_s[::-1] > full.mu_s - 2e-5).all()
    assert (cut.mu_s[::-1] >= [best_threshold(net, load) - 1e-13 for load in loads]).all()


def test_sensing_and_delay():
    for case in reference("bounds"):
        net, load, max_delay = case["net"], case["lambda_p"], case["max_delay"]
        best = ccrn.optimize(net, load, model="coupled", max_delay=max_delay)
        assert best.complete
        assert best.stable == (case["informed_bound"] is not None)
        assert best.mu_s >= case.get("best_of_two_levels", 0) - 1e-8
        assert_close(best.mu_s + best.gap, case["informed_bound"] or 0, 1e-8)
        assert not best.primary_delay > (max_delay or np.inf)


@pytest.mark.parametrize("net", [ccrn.Network(9, 7), ccrn.Network(3, 2, **SENSING)], ids=str)
def test_its_gradients_are_those_of_jax(x64, backend, net):
    model, loads = models.choose(net, "coupled", max_delay=5), np.array([0.1, 0.2])
    assert model.has_plain_gradients(net) == (backend == "native")
    if backend == "native":
        policy = random_policy(0, net, (2,))
        merit, gradients = model.merit_with_gradients(net, policy, loads)
        expected, pull_back = jax.vjp(
            jax.jit(lambda policy: model.merit(net, policy, loads, np.True_)), policy
        )
        assert_close(merit, expected, 1e-13)
        for gradient, weights in zip(gradients, np.eye(2), strict=True):
            (of_jax,) = pull_back(type(merit)(*np.outer(weights, np.ones(2))))
            assert_close([gradient.a, gradient.b], [of_jax.a, of_jax.b], 1e-12)


@pytest.mark.parametrize("method", [None, pytest.param("gradient", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("net", "load", "max_delay", "constant"),
    [(NEEDS_LISTENING, 0.265, None, (1, 0)), (NEVER_RELAYS, 0.1, 9, (0, 1))],
    ids=["listening", "no relay link"],
)
def test_it_finds_a_policy_where_only_a_corner_works(method, net, load, max_delay, constant):
    best = ccrn.optimize(net, load, method, "coupled", max_delay=max_delay)
    assert best.stable
    assert best.mu_s >= ccrn.evaluate(net, ccrn.Policy(*constant), load, "coupled").mu_s - 1e-9


def test_an_unstable_policy_climbs_towards_stability():
    model = models.choose(NEEDS_LISTENING, "coupled")
    listening = ccrn.Policy(np.linspace(0, 1, 5)[:, None, None] * np.ones((4, 4)), [[0.0]])
    merit = model.merit(NEEDS_LISTENING, listening, np.array(0.265), np.True_).value
    assert merit[0] < -1 < 0 < merit[-1]
    assert (np.diff(merit[merit < 0]) > 0).all()


def test_no_policy_is_a_fact_only_where_it_is_proved():
    """No delay here is below a million slots, but the informed bound counts no queue so long."""
    net, load = ccrn.Network(1, 1), 0.3 - 1e-7
    found = [
        ccrn.optimize(net, load, model="coupled", max_delay=max_delay, gap=False)
        for max_delay in (20, 1e5, 1e7)
    ]
    assert [bool(each.stable) for each in found] == [False, False, True]
    assert [each.complete for each in found] == [True, False, True]


def test_the_command_and_saved_results_keep_the_warm_start(run):
    search = "optimize -M 2 -N 2 --lambda-p 0.2 --model coupled"
    assert run(f"{search} --time-limit 60 -o best.json").status == 0
    assert ccrn.load("best.json").method == ccrn.Gradient(time_limit=60, warm_start=True)
    assert "warm_start" not in run(f"{search} --starts 1 --steps 1 --json").json()["method"]
    with pytest.raises(ValueError, match="warm_start needs the full family"):
        ccrn.Gradient("identical", warm_start=True)
