import math

import numpy as np
import pytest
from hypothesis import given

import ccrn_jax as ccrn
import dense
from samples import (
    assert_close,
    networks,
    probabilities,
    random_policy,
    reference,
    seeds,
    with_gpu_forms,
)


@with_gpu_forms
def test_reference_rates(backend):
    for case in reference("rates"):
        rates = ccrn.service_rates(case["net"], case["policy"], case["rho"])
        assert_close([rates.mu_p, rates.mu_s], [case["mu_p"], case["mu_s"]], 1e-11)


@given(networks(M=(0, 1, 3), N=(0, 2)), probabilities, seeds)
def test_transition_matrix_is_equations_5_to_10(net, rho, seed):
    policy = random_policy(seed, net, pure=0.3)
    expected = dense.transition_matrix(net, policy.a, policy.b, rho)
    assert_close(ccrn.transition_matrix(net, policy, rho), expected, 1e-15)


@given(net=networks(M=(1, 3), N=(2,)), rho=probabilities, seed=seeds)
def test_distribution_and_rates_match_dense(backend, net, rho, seed):
    policy = random_policy(seed, net, (5,), pure=0.8)
    pi, rates = ccrn.stationary(net, policy, rho), ccrn.service_rates(net, policy, rho)
    for k, (a, b) in enumerate(zip(policy.a, policy.b, strict=True)):
        assert_close(pi[k].ravel(), dense.long_run(dense.transition_matrix(net, a, b, rho)), 1e-10)
        assert_close([rates.mu_p[k], rates.mu_s[k]], dense.rates(net, a, b, rho), 1e-10)


def test_batches_broadcast(backend):
    net, rng = ccrn.Network(3, 2), np.random.default_rng(0)
    a, b, rho = rng.random((2, 1, 1, 4, 1)), rng.random((3, 1, 1, 3)), rng.random(5)
    rates = ccrn.service_rates(net, ccrn.Policy(a, b), rho)
    assert rates.mu_s.shape == (2, 3, 5)
    for x, y, z in np.ndindex(2, 3, 5):
        expected = dense.rates(net, a[x, 0, 0], b[y, 0], rho[z])
        assert_close([rates.mu_p[x, y, z], rates.mu_s[x, y, z]], expected, 1e-13)
    assert ccrn.service_rates(net, ccrn.Policy(1, 0), []).mu_s.shape == (0,)


def test_a_batch_of_many_chunks(backend):
    net = ccrn.Network(3, 2)
    policy, rho = random_policy(0, net, (200_003,)), np.linspace(0.1, 0.9, 200_003)
    rates = ccrn.service_rates(net, policy, rho)
    for k in [*range(0, 200_003, 9_973), 200_002]:
        expected = dense.rates(net, policy.a[k], policy.b[k], rho[k])
        assert_close([rates.mu_p[k], rates.mu_s[k]], expected, 1e-13)


@pytest.mark.parametrize("rho", [0.3, 0.7])
def test_an_unbounded_battery_is_the_limit_of_large_ones(rho):
    policy = ccrn.Policy([0.9, 0.6, 0.3, 0], [1, 0.5, 0.2, 0.1])
    unbounded = ccrn.service_rates(ccrn.Network(math.inf, 3), policy, rho)
    large = ccrn.service_rates(ccrn.Network(100_000, 3), policy, rho)
    # With scarce energy the paper takes a quantum to be at hand independently in each slot, so
    # only the total that is sent agrees. With ample energy it is always at hand.
    total = [r.mu_s + rho * (r.mu_p - 0.3) for r in (unbounded, large)]
    assert_close(total, [0.8 * min(0.5, 1 - rho)] * 2, 1e-10)
    if rho > 0.5:
        assert_close(unbounded.mu_p, large.mu_p, 1e-10)
