import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ccrn_jax as ccrn
import dense
from samples import assert_close, random_policy

pytestmark = pytest.mark.usefixtures("x64")
NET = ccrn.Network(2, 3, f_pd=0.35, f_ps=0.6, f_sd=0.7, delta=0.45)


def packed(policy, x):
    return np.concatenate([policy.a.ravel(), policy.b.ravel(), [x]])


def unpacked(theta):
    return theta[:12].reshape(3, 4), theta[12:24].reshape(3, 4), theta[24]


def distribution_and_rates(theta):
    a, b, rho = unpacked(theta)
    rates = ccrn.service_rates(NET, ccrn.Policy(a, b), rho)
    pi = ccrn.stationary(NET, ccrn.Policy(a, b), rho)
    return jnp.append(pi.ravel(), jnp.stack([rates.mu_p, rates.mu_s]))


def operating_point(theta, model="decoupled"):
    a, b, load = unpacked(theta)
    point = ccrn.evaluate(NET, ccrn.Policy(a, b), load, model)
    return jnp.stack(
        [point.rho, point.mu_p, point.mu_s, *[point.primary_delay] * (model == "coupled")]
    )


@functools.cache
def point_jacobian():
    return jax.jit(jax.vmap(jax.jacrev(operating_point)))


def finite_differences(function, theta, step=1e-6):
    steps = step * np.eye(len(theta))
    return np.stack([(function(theta + h) - function(theta - h)) / (2 * step) for h in steps], -1)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_distribution_and_rates(backend, jacobian):
    def plainly(theta):
        pi = dense.long_run(dense.transition_matrix(NET, *unpacked(theta)))
        return np.append(pi, dense.rates(NET, *unpacked(theta)))

    differentiate = jax.jit(jacobian(distribution_and_rates))
    for rho in (0.999, 0.001, 0.4):
        theta = packed(random_policy(0, NET), rho)
        assert_close(differentiate(theta), dense.derivative(plainly, theta), 1e-10)
    assert_close(differentiate(theta), finite_differences(plainly, theta), 1e-8)


@pytest.mark.slow_on_xla
def test_the_operating_point(backend):
    thetas = np.array([packed(random_policy(k, NET), 0.1 * k) for k in (1, 2, 3)])
    for theta, actual in zip(thetas, point_jacobian()(thetas), strict=True):
        a, b, load = unpacked(theta)
        rho, mu_p, _ = dense.operating_point(NET, a, b, load)
        partial = dense.derivative(
            lambda x: dense.rates(NET, *unpacked(x)), np.append(theta[:24], rho)
        )
        d_rho = np.append(-rho * partial[0, :24], 1) / (mu_p + rho * partial[0, 24])
        d_rates = np.pad(partial[:, :24], ((0, 0), (0, 1))) + np.outer(partial[:, 24], d_rho)
        assert_close(actual, np.vstack([d_rho, d_rates]), 1e-11)
    assert_close(actual, finite_differences(operating_point, theta), 1e-7)
    direction = np.random.default_rng(0).normal(size=25)
    forward = jax.jit(lambda x: jax.jvp(operating_point, [x], [direction])[1])(theta)
    assert_close(forward, actual @ direction, 1e-11)


def test_gradients_are_finite_at_pure_and_unstable_policies(backend):
    for seed in range(40):
        thetas = np.array([packed(random_policy(seed, NET, pure=1), x) for x in (0, 0.25, 0.9)])
        gradients = point_jacobian()(thetas)
        assert np.isfinite(gradients).all()
        assert not gradients[2].any()


def test_the_derivative_at_no_load_is_the_one_from_above():
    policy = random_policy(0, NET)
    at_zero, near = point_jacobian()(np.array([packed(policy, x) for x in (0, 1e-9, 0)]))[:2]
    assert_close(at_zero, near, 1e-7)


def test_eager_gradients_without_jit():
    def mu_s(rho):
        return ccrn.service_rates(NET, ccrn.Policy(0.7, 0.2), rho).mu_s

    with jax.disable_jit():
        assert_close(jax.grad(mu_s)(0.4), (mu_s(0.4 + 1e-6) - mu_s(0.4 - 1e-6)) / 2e-6, 1e-8)


def test_the_coupled_model():
    coupled = functools.partial(operating_point, model="coupled")
    differentiate = jax.jit(jax.jacrev(coupled))
    theta = packed(random_policy(4, NET), 0.25)
    expected = finite_differences(coupled, theta)
    np.testing.assert_allclose(differentiate(theta), expected, rtol=1e-7, atol=1e-7)
    for load in (0, 0.2, 0.35):
        assert np.isfinite(differentiate(packed(random_policy(5, NET, pure=1), load))[2]).all()


def test_constants_inside_jit():
    policy = random_policy(0, NET)
    scaled = jax.jit(lambda x: x * ccrn.stationary(NET, policy, 0.4))(2.0)
    assert_close(
        scaled.ravel() / 2,
        dense.long_run(dense.transition_matrix(NET, policy.a, policy.b, 0.4)),
        1e-14,
    )


def test_the_network_is_differentiable_too():
    def mu_s(delta):
        return ccrn.service_rates(ccrn.Network(2, 3, delta=delta), ccrn.Policy(0.7, 0.2), 0.4).mu_s

    deltas = np.array([0.3, 0.6])
    expected = [(mu_s(delta + 1e-6) - mu_s(delta - 1e-6)) / 2e-6 for delta in deltas]
    assert_close(jax.jit(jax.vmap(jax.grad(mu_s)))(deltas), expected, 1e-8)
