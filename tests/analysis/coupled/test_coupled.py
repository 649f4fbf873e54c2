import itertools
import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given

import ccrn_jax as ccrn
import dense
import precise
from samples import assert_close, networks, random_network, random_policy, reference, seeds


def test_reference(backend):
    for case in reference("coupled"):
        point = ccrn.evaluate(case["net"], case["policy"], case["lambda_p"], "coupled")
        assert point.stable
        assert_close([point.rho, point.mu_s], [case["rho"], case["mu_s"]], 1e-8)
        assert point.primary_delay == pytest.approx(case["primary_delay"], rel=1e-6)


def agrees_with_the_chain_written_out(net, policy):
    load = 0.4 * net.f_pd
    point = ccrn.evaluate(net, policy, load, "coupled")
    expected = dense.coupled(net, policy.a, policy.b, load, levels=35)
    found = [point.rho, point.mu_s, point.primary_delay]
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-13)


@given(networks(M=(0, 1, 2, 4), N=(0, 1, 2, 4)), seeds)
def test_matches_the_chain_written_out(net, seed):
    assume(net.f_pd > 0)
    agrees_with_the_chain_written_out(net, random_policy(seed, net, pure=seed % 3 / 2))


def test_random_and_degenerate_networks_on_each_back_end(backend):
    ends = itertools.product((0.3, 1), (0, 0.4, 1), (0, 0.8, 1), (0, 0.5, 1))
    nets = [ccrn.Network(1, 2, *values) for values in ends]
    for seed, net in enumerate(nets + [random_network(seed, 1, 2) for seed in range(9)]):
        agrees_with_the_chain_written_out(net, random_policy(seed, net, pure=0.7))


@pytest.mark.slow_on_xla
@pytest.mark.parametrize("gap", [0.1, 1e-9])
def test_values_and_gradients_against_many_digits(backend, x64, gap):
    net, rng = ccrn.Network(1, 2), np.random.default_rng(0)
    theta = np.concatenate([rng.uniform(0.1, 0.9, 12), [0.3, 0.4, 0.8, 0.5, 0.3 - gap]])
    direction = rng.normal(size=theta.size)

    def precisely(step):
        x = precise.exact(theta) + step * precise.exact(direction)
        moved = SimpleNamespace(M=1, N=2, **dict(zip(list(vars(net))[2:], x[12:16], strict=False)))
        *moves, own = dense.slots(moved, *x[:12].reshape(2, 2, 3))
        return precise.queue(*moves, own, [0, 1, 2] * 2, x[16])[1:] / [1, x[16]]

    expected = precise.derivatives(precisely, order=1)
    found, slopes = with_slopes(theta)
    np.testing.assert_allclose(found, expected[0], rtol=1e-12)
    np.testing.assert_allclose(slopes @ direction, expected[1], rtol=1e-10)


@jax.jit
def with_slopes(theta):
    def results(theta):
        net, policy = ccrn.Network(1, 2, *theta[12:16]), ccrn.Policy(*theta[:12].reshape(2, 2, 3))
        point = ccrn.evaluate(net, policy, theta[16], "coupled")
        return (jnp.stack([point.mu_s, point.primary_delay]),) * 2

    return jax.jacrev(results, has_aux=True)(theta)[::-1]


def test_a_large_network_keeps_its_packets_and_quanta():
    """All that enters the relay leaves it, and every quantum is spent or lost."""
    net, load = ccrn.Network(50, 50), 0.29
    policy = random_policy(0, net)
    found, point = ccrn.queues(net, policy, load, 0), ccrn.evaluate(net, policy, load, "coupled")
    assert found.distribution.sum() == pytest.approx(1, abs=1e-12)
    assert found.primary_tail[0] == pytest.approx(point.rho, rel=1e-12)
    assert found.primary_queue + found.relay_queue == pytest.approx(load * point.primary_delay)
    relayed = load - net.f_pd * point.rho
    spent = (point.mu_s + relayed) / net.f_sd
    assert spent == pytest.approx(1 - point.rho, abs=found.distribution[0].sum())


def test_no_load_and_no_direct_link():
    """A lone packet is never delivered, and takes nothing from the secondary user."""
    point = ccrn.evaluate(ccrn.Network(2, 2, f_pd=0), ccrn.Policy(0, 1), 0, "coupled")
    assert (point.stable, point.rho, point.primary_delay) == (True, 0, math.inf)
    assert point.mu_s == pytest.approx(0.8 * 0.5, abs=1e-15)


def test_queues(backend):
    net, loads = random_network(3, 1, 2), np.array([0.5, 0, 1])
    policy = random_policy(3, net)
    found = ccrn.queues(net, policy, loads * net.f_pd, longest=12)
    pi = dense.queue(*dense.slots(net, policy.a, policy.b)[:3], net.f_pd / 2, 70).reshape(-1, 2, 3)
    means = [(pi * length).sum() for length in np.indices(pi.shape)]
    assert_close([found.primary_queue[0], found.battery[0], found.relay_queue[0]], means, 1e-12)
    assert_close(found.distribution[0], pi.sum(0), 1e-13)
    tail = [pi[k + 1 :].sum() for k in range(13)]
    np.testing.assert_allclose(found.primary_tail[0], tail, rtol=1e-9)

    assert found.stable.tolist() == [True, True, False]
    assert found.distribution[1, 0, 0] == 1
    assert not found.primary_tail[1].any()
    assert np.isnan(found.distribution[2]).all()


def test_accurate_up_to_the_limit_of_stability():
    """Without relaying the primary queue is Geo/Geo/1."""
    net, loads = ccrn.Network(2, 2), 0.3 - np.array([0.3, 0.1, 1e-4, 1e-8, 1e-12])
    point = ccrn.evaluate(net, ccrn.Policy(0, 1), loads, "coupled")
    np.testing.assert_allclose(point.rho, loads / 0.3, rtol=1e-13)
    np.testing.assert_allclose(point.primary_delay, (1 - loads) / (0.3 - loads), rtol=1e-12)

    # With relaying, the delay grows as 1 / (f_pd - λp) and μs falls in proportion.
    point = ccrn.evaluate(net, ccrn.Policy(1, 0), loads[-2:], "coupled")
    for scaled in (point.primary_delay * (0.3 - loads[-2:]), point.mu_s / (0.3 - loads[-2:])):
        assert scaled[0] == pytest.approx(scaled[1], rel=1e-5)


def test_unstable_from_f_pd_on():
    point = ccrn.evaluate(ccrn.Network(2, 2), ccrn.Policy(1, 0), [0.3, 0.32, 1], "coupled")
    assert not point.stable.any()
    assert not point.mu_s.any()
    assert np.isnan([point.rho, point.mu_p, point.primary_delay]).all()


@pytest.mark.parametrize("probabilities", [(1, 0.4, 0.8, 0.5), (0.3, 1, 1, 1), (0.3, 0, 0, 0)])
def test_certain_events_are_limits_of_likely_ones(probabilities):
    policy = random_policy(0, ccrn.Network(2, 2))
    exact, near = (
        ccrn.evaluate(ccrn.Network(2, 2, *values), policy, 0.2, "coupled")
        for values in (probabilities, np.clip(probabilities, [0, 0, 1e-9, 1e-9], 1 - 1e-9))
    )
    assert_close([exact.rho, exact.mu_s], [near.rho, near.mu_s], 1e-7)


def test_refusals():
    for net in (ccrn.Network(math.inf, 2), ccrn.Network(2, math.inf), ccrn.Network(54, 54)):
        with pytest.raises(ValueError, match="coupled needs finite M and N"):
            ccrn.evaluate(net, ccrn.Policy(1, 0), 0.1, "coupled")
    for method in (ccrn.Exact(), ccrn.LinearProgram()):
        with pytest.raises(ValueError, match="serves only the decoupled model"):
            ccrn.optimize(ccrn.Network(2, 2), 0.1, method, "coupled")
