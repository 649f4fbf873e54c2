import math

import jax
import numpy as np
import pytest
from hypothesis import given

import ccrn_jax as ccrn
import dense
from ccrn_jax.analysis.paper_slot import energy
from samples import assert_close, inner, networks, random_policy, reference, seeds


def test_reference_operating_points(backend):
    for case in reference("operating-points"):
        point = ccrn.evaluate(case["net"], case["policy"], case["lambda_p"])
        assert point.stable == case["stable"]
        for name in ("rho", "mu_p", "mu_s"):
            assert_close(getattr(point, name), case[name], 1e-9)


@given(networks(M=(0, 1, 3, 5, 12), N=(0, 1, 2, 3, 8)), seeds)
def test_no_hump_is_stepped_over(net, seed):
    """Each load is just under a local peak of h, or just over it."""
    policies = random_policy(seed, net, (12,), pure=0.9)
    rho = np.linspace(0, 1 - 1e-6, 2001)
    for a, b in zip(policies.a, policies.b, strict=True):
        policy = ccrn.Policy(a, b)
        h = (rho * ccrn.service_rates(net, policy, rho).mu_p).round(14)
        peaks = h[1:-1][(h[1:-1] > h[:-2]) & (h[1:-1] >= h[2:])][:4]
        loads = np.clip([*(peaks - 1e-9), *(peaks + 1e-4), h.max() / 2], 0, 1)
        point = ccrn.evaluate(net, policy, loads)
        for load, stable, root, mu_p in zip(
            loads, point.stable, point.rho, point.mu_p, strict=True
        ):
            assert (h[rho < (root if stable else 1)] <= load + 1e-12).all()
            assert not stable or abs(root * mu_p - load) < 1e-12


@given(networks(M=(0, 1, 3, 20, math.inf)), inner, seeds)
def test_every_policy_meets_the_energy_identity(net, share, seed):
    load = share * net.f_pd
    point = ccrn.evaluate(net, random_policy(seed, net, (8,), pure=0.5), load)
    assert point.stable.all()
    assert_close(point.mu_s + load, energy.total_throughput(net, point.rho), 1e-12)


def test_compiled_and_direct_paths_agree(backend, x64):
    net = ccrn.Network(3, 3)
    policy = random_policy(1, net, (15_000,), pure=0.5)
    whole = jax.jit(ccrn.evaluate)(net, policy, 0.31)
    part = ccrn.evaluate(net, ccrn.Policy(policy.a[::10], policy.b[::10]), 0.31)
    assert 0 < part.stable.mean() < 1
    assert_close(whole.rho[::10], part.rho, 1e-10)


def test_the_ends_of_the_range_of_loads(backend):
    net = ccrn.Network(3, 3)
    point = ccrn.evaluate(net, ccrn.Policy(0, 1), [0, 0.3 - 1e-9, 0.3, 1])
    assert point.stable.tolist() == [True, True, False, False]
    assert_close(point.rho, [0, 1 - 1e-9 / 0.3, None, None], 1e-14)
    assert_close(point.mu_s[[0, 2, 3]], [0.4, 0, 0], 1e-15)
    deaf = ccrn.evaluate(ccrn.Network(3, 3, f_pd=0), ccrn.Policy(1, 0), 0.1)
    assert_close(deaf.rho, dense.operating_point(ccrn.Network(3, 3, f_pd=0), 1, 0, 0.1)[0], 1e-12)


@pytest.mark.parametrize("net", [ccrn.Network(3, 5, 0.3, 1, 0.3), ccrn.Network(0, 5, 0.4, 1, 0.8)])
def test_traffic_that_only_tends_to_the_load_is_unstable(net):
    assert not ccrn.evaluate(net, ccrn.Policy(1, 0), net.f_pd).stable


@pytest.mark.parametrize("delta", [0.9, 1])
def test_short_steps_are_not_taken_for_a_root(delta):
    """A full battery admits nothing, so h only tends to f_pd."""
    net = ccrn.Network(4, math.inf, f_pd=0.25, f_ps=0.25, delta=delta)
    assert not ccrn.evaluate(net, ccrn.Policy([[1], [1], [0.3], [1], [0]], 0), 0.25).stable


@pytest.mark.parametrize("M", [2, math.inf])
def test_an_unbounded_relay_must_keep_up(backend, M):
    """Equations 11 to 17 by hand."""
    net, load, a = ccrn.Network(M, math.inf), 0.2, 0.5
    mu_p = 0.3 + 0.28 * a
    rho = load / mu_p
    empty = 1 / sum((rho / (1 - rho)) ** i for i in range(3))
    sent = 0.8 * (min(0.5, 1 - rho) if math.isinf(M) else (1 - rho) * (1 - 0.5 * empty))
    edge = 1 - rho * 0.28 * a / sent
    b = np.array([edge / 2, edge, edge + 1e-9])
    point = ccrn.evaluate(net, ccrn.Policy(a, b[:, None, None]), load)
    assert point.stable.tolist() == [True, True, False]
    assert_close(point.mu_s, sent * b * [1, 1, 0], 1e-14)
    assert_close(point.mu_p, [mu_p, mu_p, None], 1e-14)
