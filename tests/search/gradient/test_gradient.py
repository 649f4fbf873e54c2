import math

import numpy as np
import optax
import pytest

import ccrn_jax as ccrn
from samples import assert_close, named, random_network, reference

SMALL = ("M=0,N=1", "M=1,N=1", "M=2,N=2", "M=3,N=3", "M=4,N=2", "M=10,N=10")
CASES = [
    case for case in reference("optima") if named(case) in (*SMALL, "M=10,N=inf", "M=inf,N=10")
]
SHARES = np.array([0, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.995])


@pytest.mark.parametrize("case", CASES, ids=named)
def test_reference_optima_and_random_networks(case):
    best = ccrn.optimize(case["net"], case["lambda_p"], ccrn.Gradient())
    assert_close(best.mu_s, case["mu_s"], 1e-6)
    assert best.complete
    for seed in range(3):
        net = random_network(seed, case["net"].M, case["net"].N)
        best = ccrn.optimize(net, SHARES * ccrn.region(net, points=2).lambda_p_max, ccrn.Gradient())
        assert_close(best.gap, 0, 1e-6)
        assert_close(ccrn.evaluate(net, best.policy, best.lambda_p).mu_s, best.mu_s, 1e-12)


@pytest.mark.slow_on_xla
def test_climbs_out_of_instability_to_exact_zeros_and_ones(backend):
    net = ccrn.Network(2, 2)
    best = ccrn.optimize(net, SHARES * ccrn.region(net, points=2).lambda_p_max, ccrn.Gradient())
    assert best.history[0, -1] == 0
    assert_close(best.policy.a[-1], [[1, 1, 0]] * 3, 0)
    assert_close(best.policy.b[-1], [[1, 0, 0]] * 3, 0)
    assert (np.diff(best.history, axis=0) >= 0).all()
    assert_close(best.history[-1], best.mu_s, 1e-6)
    assert len(best.history) < ccrn.Gradient().steps


def test_says_when_it_has_not_converged():
    best = ccrn.optimize(ccrn.Network(2, 2), 0.3 * SHARES, ccrn.Gradient(steps=2))
    assert not best.complete
    assert (best.gap[best.converged] < 1e-6).all()


@pytest.mark.parametrize(
    ("family", "optimizer"), [("relay", optax.adam(0.1)), ("identical", optax.lbfgs())]
)
def test_other_families_and_optimizers(family, optimizer):
    best = ccrn.optimize(ccrn.Network(2, 2), [0.2, 0.3], ccrn.Gradient(family, optimizer=optimizer))
    assert_close(best.gap, 0, 1e-5)
    assert not np.ptp(best.policy.a, axis=1).any()


def test_coupled_beats_the_full_grid():
    net, loads = ccrn.Network(2, 2), [0.1, 0.2, 0.3]
    best = ccrn.optimize(net, loads, model="coupled")
    assert isinstance(best.method, ccrn.Gradient)
    assert best.complete
    assert (best.mu_s >= [0.34528, 0.24603, 0]).all()
    assert best.stable.tolist() == [True, True, False]
    assert (best.mu_s >= ccrn.optimize(net, loads, ccrn.Grid(2), "coupled").mu_s - 1e-12).all()
    assert ((best.gap >= 0) & (best.gap < 1e-3)).all()


def test_a_bound_on_delay():
    net, loads = ccrn.Network(2, 2), [0.1, 0.11, 0.2]
    free = ccrn.optimize(net, loads, model="coupled")
    bounded, grid = (
        ccrn.optimize(net, loads, method, "coupled", max_delay=3.3)
        for method in (None, ccrn.Grid(2))
    )
    assert (free.primary_delay > 3.3).all()
    for best in (bounded, grid):
        assert best.delay_met.tolist() == best.stable.tolist() == [True, True, False]
        assert (ccrn.evaluate(net, best.policy, loads, "coupled").primary_delay[:2] <= 3.3).all()
        assert best.mu_s[2] == 0
    assert (grid.mu_s <= bounded.mu_s + 1e-9).all()
    assert (bounded.mu_s < free.mu_s).all()


def test_both_queues_unbounded():
    best = ccrn.optimize(ccrn.Network(math.inf, math.inf), [0.1, 0.25, 0.4], ccrn.Gradient())
    assert_close(best.gap, 0, 1e-6)
