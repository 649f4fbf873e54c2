"""Sensing errors, a listening cost and a relay link of its own, in every analysis."""

import dataclasses
import functools
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ccrn_jax as ccrn
import dense
from samples import (
    assert_close,
    probabilities,
    random_policy,
    reference,
    seeds,
    with_gpu_forms,
)

NAMES = "f_rd", "p_fa", "p_md", "listen_cost"
NET = ccrn.Network(2, 2, f_rd=0.6, p_fa=0.1, p_md=0.2, listen_cost=0.4)
AT_THE_ENDS = [dataclasses.replace(NET, **{name: end}) for name in NAMES for end in (0, 1)]


def networks(M=(0, 1, 2, 4), N=(0, 1, 3)):
    sizes = {"M": st.sampled_from(M), "N": st.sampled_from(N)}
    each = dict.fromkeys(("f_pd", "f_ps", "f_sd", "delta", *NAMES), probabilities)
    return st.builds(ccrn.Network, **sizes, **each)


def limit(net, policy):
    return dense.sensing_rates(net, policy.a, policy.b, 1.0)[0]


def agrees_with_dense(net, policy):
    rates = ccrn.service_rates(net, policy, 0.4)
    assert_close([rates.mu_p, rates.mu_s], dense.sensing_rates(net, policy.a, policy.b, 0.4), 1e-13)
    most = limit(net, policy)
    point = ccrn.evaluate(net, policy, [0.4 * most, min(most + 1e-9, 1)], "coupled")
    assert point.stable.tolist() == [True, False]
    if most > 0:
        expected = dense.coupled(net, policy.a, policy.b, 0.4 * most, levels=45)
        found = [point.rho[0], point.mu_s[0], point.primary_delay[0]]
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-13)


@with_gpu_forms
def test_reference(backend):
    for case in reference("sensing")[0 if backend == "native" else 6 :][
        : 8 if backend == "native" else 1
    ]:
        for model in ("decoupled", "coupled"):
            point = ccrn.evaluate(case["net"], case["policy"], case["lambda_p"], model)
            for name, expected in case[model].items():
                assert getattr(point, name) == pytest.approx(expected, rel=1e-9)


@given(networks(), seeds)
def test_both_models_match_the_slot_written_out(net, seed):
    agrees_with_dense(net, random_policy(seed, net, pure=seed % 3 / 2))


@pytest.mark.parametrize("net", [*AT_THE_ENDS, dataclasses.replace(NET, f_ps=0)])
def test_each_parameter_at_0_and_1(net):
    policy = random_policy(0, net)
    agrees_with_dense(net, policy)
    load = 0.8 * limit(net, policy) or 0.05
    point = ccrn.evaluate(net, policy, load)
    expected = dense.operating_point(net, policy.a, policy.b, load, 40, dense.sensing_rates)
    assert_close([point.rho, point.mu_p, point.mu_s], expected, 1e-12)


@pytest.mark.parametrize("size", [(8, 9), (13, 12), (3, 20), (20, 3)])
def test_wide_bands_in_batches(size):
    net = dataclasses.replace(NET, M=size[0], N=size[1])
    policy = random_policy(0, net, (70,))
    rates = ccrn.service_rates(net, policy, 0.4)
    expected = dense.sensing_rates(net, policy.a[-1], policy.b[-1], 0.4)
    assert_close([rates.mu_p[-1], rates.mu_s[-1]], expected, 1e-13)


def test_the_matrix_the_distribution_and_the_queues():
    net = dataclasses.replace(NET, M=3)
    policy = random_policy(1, net)
    served, kept, idle, _ = dense.slots(net, policy.a, policy.b)
    matrix = 0.3 * (served + kept) + 0.7 * idle
    assert_close(ccrn.transition_matrix(net, policy, 0.3), matrix, 1e-15)
    assert_close(ccrn.stationary(net, policy, 0.3).ravel(), dense.long_run(matrix), 1e-14)
    found, pi = ccrn.queues(net, policy, [0.1, 0], 3), dense.queue(served, kept, idle, 0.1, 50)
    assert_close(found.distribution.reshape(2, -1), [pi.sum(0), dense.long_run(idle)], 1e-13)
    assert_close(found.primary_tail[0, 3], pi[4:].sum(), 1e-13)


def test_with_no_load_and_a_primary_user_that_could_never_get_through():
    net = ccrn.Network(2, 2, delta=1, p_md=1, p_fa=0.25)
    point = ccrn.evaluate(net, ccrn.Policy(1, 0), [0, 1e-3], "coupled")
    assert point.stable.tolist() == [True, False]
    assert_close([point.mu_s[0], point.rho[0], point.primary_delay[0]], [0.6, 0, math.inf], 1e-15)


@pytest.mark.parametrize("model", ["decoupled", "coupled"])
def test_derivatives_along_the_network(x64, model):
    """Also at the defaults, where `f_rd` follows `f_sd` and the others enter at 0."""
    policy = random_policy(2, NET)
    mu_s = jax.jit(lambda net: ccrn.evaluate(net, policy, 0.12, model).mu_s)
    for net in (NET, ccrn.Network(2, 2)):
        assert_close(mu_s(net), ccrn.evaluate(net, policy, 0.12, model).mu_s, 1e-15)
        slopes = jax.grad(mu_s)(net)
        for name, value in list(vars(net).items())[2:]:
            if value is None:
                assert slopes.f_rd is None
                continue
            moved = (dataclasses.replace(net, **{name: value + k * 1e-5}) for k in range(3))
            each = [ccrn.evaluate(one, policy, 0.12, model).mu_s for one in moved]
            assert_close(getattr(slopes, name), np.dot([-1.5, 2, -0.5], each) / 1e-5, 1e-8)


def test_a_derivative_along_the_policy_of_a_map_over_missed_detections(x64):
    misses = np.array([0, 0.1])

    def mu_s(a, p_md):
        return ccrn.evaluate(ccrn.Network(1, 1, p_md=p_md), ccrn.Policy(a, 0), 0.1).mu_s

    slope = jax.grad(lambda a: jax.vmap(mu_s, (None, 0))(a, misses).sum())(0.5)
    differences = [(mu_s(0.5 + 1e-5, p_md) - mu_s(0.5 - 1e-5, p_md)) / 2e-5 for p_md in misses]
    assert_close(slope, sum(differences), 1e-8)


def test_the_simulator_agrees():
    scores = []
    for seed, net in enumerate([*AT_THE_ENDS, NET]):
        policy = random_policy(seed, net)
        load = 0.6 * limit(net, policy)
        exact = ccrn.evaluate(net, policy, load, "coupled")
        run = ccrn.simulate(net, policy, load, slots=20_000, seed=seed)
        for name in ("rho", "mu_s", "primary_delay"):
            miss, error = getattr(run, name) - getattr(exact, name), getattr(run, f"{name}_error")
            scores += [miss / error] if error else []
    assert np.abs(scores).max() < 4
    assert np.sqrt(np.mean(np.square(scores))) < 1.5


def test_the_network():
    assert jax.tree.leaves(NET)[:4] == [0.3, 0.4, 0.8, 0.5]
    following, rates = ccrn.Network(2, 2), functools.partial(ccrn.service_rates, rho=0.5)
    policy = random_policy(0, following)
    changed = rates(dataclasses.replace(following, f_sd=0.5), policy)
    assert changed.mu_p == rates(ccrn.Network(2, 2, f_sd=0.5, f_rd=0.5), policy).mu_p
    assert ccrn.Network(math.inf, 2, f_rd=0.8, p_md=0).f_rd == 0.8
    for name in NAMES:
        with pytest.raises(ValueError, match=f"{name} needs finite M and N"):
            ccrn.Network(2, math.inf, **{name: 0.1})
        with pytest.raises(ValueError, match=f"{name} must be a number from 0 to 1"):
            ccrn.Network(2, 2, **{name: 1.5})
