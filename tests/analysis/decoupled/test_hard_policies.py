"""Policies that change sharply along a long relay: h has narrow humps, and π has deep wells."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ccrn_jax as ccrn
import precise
from samples import assert_close, named, reference, seeds, with_gpu_forms

pytestmark = pytest.mark.usefixtures("x64")
HUMPS = [case for case in reference("hard") if "lambda_p" in case]
WELLS = [case for case in reference("hard") if "lambda_p" not in case]


def spiky(seed, net):
    """Stretches of the relay that fill it or drain it, each at its own speed."""
    rng = np.random.default_rng(seed)
    stretch = np.searchsorted(np.sort(rng.integers(0, net.N, 5)), np.arange(net.N + 1))
    a, b = rng.choice([1, 1, 0.5, 0.03], 6), rng.choice([0, 0, 0.6, 0.97], 6)
    return ccrn.Policy(*(np.broadcast_to(x[stretch], net.shape) for x in (a, b)))


@with_gpu_forms
def test_reference_humps(backend):
    for evaluate in (ccrn.evaluate, jax.jit(ccrn.evaluate)):
        for case in HUMPS:
            point = evaluate(case["net"], case["policy"], case["lambda_p"])
            assert_close([point.rho, point.mu_s], [case["rho"], case["mu_s"]], 1e-9)


@pytest.mark.parametrize("case", WELLS, ids=named)
def test_reference_wells(backend, case):
    def mu_s(rho):
        return ccrn.service_rates(case["net"], case["policy"], rho).mu_s

    assert_close(mu_s(case["rho"]), case["mu_s"], 1e-11)
    # A new size is slow to compile on XLA, so there the two modes share the cases.
    modes = [jax.grad, jax.jacfwd]
    for mode in modes if backend == "native" else [modes[case["net"].M > 0]]:
        assert_close(jax.jit(mode(mu_s))(case["rho"]), case["dmu_s_drho"], 1e-8)


def test_the_mean_relay_length_in_a_deep_well(backend):
    case = next(case for case in WELLS if case["net"].N == 400)
    pi = ccrn.stationary(case["net"], case["policy"], case["rho"])[0]
    a, b = (precise.exact(np.array(case[name])[0]) for name in "ab")
    mass = np.cumprod([1, *(0.57 * 0.28 * a[:-1] / (0.43 * 0.8 * (1 - b[1:])))])
    assert_close(pi, mass / mass.sum(), 1e-12)


@settings(max_examples=5)
@given(seed=seeds, rho=st.sampled_from([0.3, 0.6, 0.8, 0.999]))
def test_rates_and_their_gradients_against_many_digits(seed, rho):
    net = ccrn.Network(1, 120, delta=0.9)
    policy = spiky(seed, net)
    along = np.random.default_rng(seed).normal(size=(2, *net.shape)) * [policy.a, 1 - policy.b]
    a, b = precise.exact(policy.a), precise.exact(policy.b)
    value, slope, _ = precise.derivatives(
        lambda x: precise.rates(net, a + x * along[0], b + x * along[1], rho + x / 10)
    )
    assert_close(jax.tree.leaves(ccrn.service_rates(net, policy, rho)), value, 1e-12)
    by_policy, by_rho = GRADIENTS(net, policy, rho)
    actual = (by_policy.a * along[0] + by_policy.b * along[1]).sum((1, 2)) + by_rho / 10
    assert_close(actual, slope, 1e-9)


GRADIENTS = jax.jit(
    jax.jacrev(lambda *x: jax.numpy.stack(jax.tree.leaves(ccrn.service_rates(*x))), (1, 2))
)


@pytest.mark.parametrize(("M", "N"), [(0, 400), (2, 100), (8, 30), (float("inf"), 200)])
@settings(max_examples=10)
@given(seed=seeds)
def test_no_narrow_hump_is_stepped_over(M, N, seed):
    """Each load is just under a local peak of h, or just over it."""
    net = ccrn.Network(M, N, f_pd=0.1, f_ps=0.9, delta=0.6)
    policy, rho = spiky(seed, net), np.linspace(0, 1 - 1e-6, 4001)
    h = (rho * ccrn.service_rates(net, policy, rho).mu_p).round(13)
    peaks = h[1:-1][(h[1:-1] > h[:-2]) & (h[1:-1] >= h[2:])][:6]
    loads = np.array([*(peaks - 1e-9), *(peaks + 1e-5), h.max() / 2])
    point = ccrn.evaluate(net, policy, loads)
    before = rho < np.where(point.stable, point.rho, 1)[:, None]
    assert (h * before <= loads[:, None] + 1e-12).all()
    assert_close((point.rho * point.mu_p)[point.stable], loads[point.stable], 1e-12)
