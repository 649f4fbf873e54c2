import math
import pickle

import jax
import numpy as np
import pytest

import ccrn_jax as ccrn

NET, GREEDY = ccrn.Network(3, 2), ccrn.Policy(1, 0)


@pytest.mark.parametrize(
    "size", [-1, 2.5, math.nan, -math.inf, True, np.True_, "3", None, [3], 10**30]
)
@pytest.mark.parametrize("name", ["M", "N"])
def test_bad_sizes(name, size):
    with pytest.raises(ValueError, match=f"^{name} must be a whole number from 0 .* or inf; got"):
        ccrn.Network(**{"M": 1, "N": 1, name: size})


@pytest.mark.parametrize("value", [-0.1, 1.01, math.nan, True, "0.5", [0.5], 0.5j])
@pytest.mark.parametrize("name", ["f_pd", "f_ps", "f_sd", "delta"])
def test_bad_probabilities(name, value):
    with pytest.raises(ValueError, match=f"^{name} must be a number from 0 to 1"):
        ccrn.Network(1, 1, **{name: value})


def test_size_limits():
    assert ccrn.Network(300.0, np.int32(300)).shape == (301, 301)
    assert ccrn.Network(100_000, 3).shape == (100_001, 4)
    assert ccrn.Network(np.inf, 3).shape == (1, 4)
    with pytest.raises(ValueError, match="too large"):
        ccrn.Network(500, 500)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ccrn.Policy(1.5, 0), "a must be from 0 to 1; got 1.5"),
        (lambda: ccrn.Policy(1, [0, np.nan]), r"b must be from 0 to 1; got nan at index \[1\]"),
        (lambda: ccrn.Policy("1", 0), "a must be a real number"),
        (lambda: ccrn.Policy([[1], [1, 0]], 0), "a must be a rectangular array"),
        (lambda: ccrn.evaluate(NET, ccrn.Policy(np.ones((3, 4)), 0), 0.1), r"a has shape \(3, 4\)"),
        (lambda: ccrn.evaluate(NET, ccrn.Policy(np.ones((5, 1, 1)), 0), [0, 1]), "must broadcast"),
        (lambda: ccrn.evaluate(NET, GREEDY, -0.1), "lambda_p must be from 0 to 1"),
        (lambda: ccrn.evaluate(NET, GREEDY, 0.1, "real"), "model must be one of"),
        (lambda: ccrn.evaluate(NET, (1, 0), 0.1), "policy must be a Policy"),
        (lambda: ccrn.stationary(NET, GREEDY, math.nan), "rho must be from 0 to 1"),
        (lambda: ccrn.transition_matrix(ccrn.Network(300, 300), GREEDY, 0.5), "the limit is"),
        (lambda: ccrn.optimize(NET, 0.1, 3), "method must be Exact"),
        (lambda: ccrn.optimize(NET, []), "lambda_p must hold 1 to"),
        (lambda: ccrn.optimize(NET, 0.1, max_delay=5), "max_delay needs the coupled model"),
        (lambda: ccrn.region(NET, points=10**9), "points must be a whole number"),
        (lambda: ccrn.region(ccrn.Network(400, 400), points=5000), "points is limited to"),
        (lambda: ccrn.Grid(1), "levels must be a whole number"),
        (lambda: ccrn.Grid(family="all"), "family must be one of"),
        (lambda: ccrn.Gradient("threshold"), "family must be one of"),
        (lambda: ccrn.Gradient(optimizer="adam"), "optimizer must be an optax"),
        (lambda: ccrn.simulate(NET, GREEDY, 0.1, runs=1), "runs must be a whole number"),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message) as caught:
        call()
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


@pytest.mark.parametrize("bad", [1.5, -1e-9, np.nan, np.inf])
def test_a_bad_value_in_a_large_batch_is_found(backend, bad):
    a = np.full((20_000, 4, 3), 0.5)
    a[12_345, 2, 1] = bad
    with pytest.raises(ValueError, match=r"a must be from 0 to 1; got .* \[12345, 2, 1\]"):
        ccrn.service_rates(NET, ccrn.Policy(a, 0), 0.5)


def test_float64_is_used_and_left_off():
    point = ccrn.evaluate(NET, GREEDY, np.float32([0.25]))
    assert type(point.mu_s) is np.ndarray
    assert point.mu_s.dtype == np.float64
    assert jax.numpy.ones(1).dtype == np.float32
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jax.grad(lambda rho: ccrn.service_rates(NET, GREEDY, rho).mu_s)(0.5)


def test_policies_and_results_are_pytrees():
    best = ccrn.optimize(NET, [0.1, 0.2])
    copy = jax.tree.map(np.copy, best)
    np.testing.assert_array_equal(copy.policy.a, best.policy.a)
    assert copy.network == NET
    assert jax.tree.map(lambda x: 3 * x, GREEDY).a == 3
