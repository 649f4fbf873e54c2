import dataclasses
import math

import numpy as np
import pytest
from hypothesis import example, given

import ccrn_jax as ccrn
from ccrn_jax.analysis.paper_slot import energy
from samples import assert_close, named, networks, random_policy, reference, seeds

SIZES = (0, 1, 2, 4, math.inf)
EDGES = [
    ccrn.Network(2, 2, delta=0),
    ccrn.Network(2, 2, delta=1),
    ccrn.Network(2, 2, f_pd=0),
    ccrn.Network(2, 2, f_pd=0.7, f_sd=0.4),
    ccrn.Network(math.inf, 2, delta=1),
    ccrn.Network(2, math.inf, f_pd=0),
]


def on_edges(**others):
    def decorate(test):
        for net in EDGES:
            test = example(net=net, **others)(test)
        return test

    return decorate


def telling_loads(net):
    highest = ccrn.region(net, points=2).lambda_p_max
    return np.array(
        [0, net.f_pd, *(highest * np.array([0.2, 0.6, 0.9, 0.995])), min(highest + 1e-3, 1)]
    )


@pytest.mark.parametrize("case", reference("optima"), ids=named)
def test_reference_optima(case):
    best = ccrn.region(case["net"], case["lambda_p"])
    assert best.complete
    assert_close(best.mu_s, case["mu_s"], 1e-7)
    assert_close(best.lambda_p_max, case["lambda_p_max"], 1e-7)
    assert_close(ccrn.evaluate(case["net"], best.policy, best.lambda_p).mu_s, best.mu_s, 1e-12)


def test_on_each_back_end(backend):
    for case in reference("optima"):
        if named(case) in ("M=3,N=3", "M=inf,N=10", "M=10,N=inf"):
            assert_close(ccrn.region(case["net"], case["lambda_p"]).mu_s, case["mu_s"], 1e-7)


@on_edges(seed=0)
@given(net=networks(SIZES, SIZES), seed=seeds)
def test_no_policy_beats_it(net, seed):
    best = ccrn.optimize(net, telling_loads(net))
    others = ccrn.evaluate(net, random_policy(seed, net, (100, 1), pure=0.7), best.lambda_p)
    assert best.complete
    assert (others.mu_s <= best.mu_s + 1e-11).all()
    assert (others.stable <= best.stable).all()


@pytest.mark.slow
@on_edges()
@given(net=networks(SIZES, SIZES))
def test_equals_the_linear_program(net):
    loads = telling_loads(net)[[0, 1, 3, 6]]
    program = ccrn.region(net, loads, ccrn.LinearProgram())
    assert_close(program.gap, 0, 1e-6)
    assert_close(program.lambda_p_max, ccrn.region(net, points=2).lambda_p_max, 1e-7)
    assert program.complete


@on_edges()
@given(net=networks())
def test_regions_grow_with_the_queues_and_the_harvest(net):
    small = ccrn.region(net, telling_loads(net))
    for change in (
        {"M": net.M + 1},
        {"N": net.N + 1},
        {"M": math.inf},
        {"N": math.inf},
        {"delta": (net.delta + 1) / 2},
    ):
        large = ccrn.region(dataclasses.replace(net, **change), small.lambda_p)
        assert (large.mu_s >= small.mu_s - 1e-9).all(), change
        assert large.lambda_p_max >= small.lambda_p_max - 1e-9, change


@given(networks(M=(0, 1, 2, 7, 300, math.inf)))
def test_the_budget_is_concave(net):
    assert np.diff(energy.total_throughput(net, np.linspace(0, 1, 501)), 2).max() < 1e-13


def test_a_region_ends_at_its_vertical_drop():
    net = ccrn.Network(3, 3)
    boundary = ccrn.region(net)
    assert boundary.stable.all()
    assert boundary.lambda_p[-1] == pytest.approx(boundary.lambda_p_max, abs=1e-8)
    assert boundary.mu_s[-1] > 0.03
    past = ccrn.optimize(net, boundary.lambda_p_max + 1e-8)
    assert (past.stable, past.mu_s, past.complete) == (False, 0, True)
    assert np.isnan([past.rho, past.mu_p]).all()


def test_a_long_battery_is_nearly_an_unbounded_one():
    long, unbounded = (ccrn.optimize(ccrn.Network(M, 3), [0.1, 0.35]) for M in (10_000, math.inf))
    assert_close(long.mu_s, unbounded.mu_s, 1e-9)
