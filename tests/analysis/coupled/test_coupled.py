import math

import numpy as np
import pytest

import ccrn_jax as ccrn
import dense
from samples import assert_close, random_network, random_policy, reference


def test_reference(backend):
    for case in reference("coupled"):
        point = ccrn.evaluate(case["net"], case["policy"], case["lambda_p"], "coupled")
        assert point.stable
        assert_close([point.rho, point.mu_s], [case["rho"], case["mu_s"]], 1e-8)
        assert point.primary_delay == pytest.approx(case["primary_delay"], rel=1e-6)


@pytest.mark.parametrize(("seed", "M", "N"), [(0, 2, 2), (1, 0, 2), (2, 2, 4), (3, 1, 1)])
def test_matches_the_chain_written_out(seed, M, N):
    net = random_network(seed, M, N)
    policy, load = random_policy(seed, net), 0.6 * net.f_pd
    point = ccrn.evaluate(net, policy, load, "coupled")
    expected = dense.coupled(net, policy.a, policy.b, load, levels=60)
    np.testing.assert_allclose([point.rho, point.mu_s, point.primary_delay], expected, rtol=1e-10)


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
    for net in (ccrn.Network(math.inf, 2), ccrn.Network(2, math.inf), ccrn.Network(50, 50)):
        with pytest.raises(ValueError, match="coupled needs finite M and N"):
            ccrn.evaluate(net, ccrn.Policy(1, 0), 0.1, "coupled")
    for method in (ccrn.Exact(), ccrn.LinearProgram()):
        with pytest.raises(ValueError, match="serves only the decoupled model"):
            ccrn.optimize(ccrn.Network(2, 2), 0.1, method, "coupled")
