import itertools
import math
import signal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ccrn_jax as ccrn
from ccrn_jax.search.branch import incumbent, tree
from samples import assert_close, networks, random_policy, reference, seeds

MODELS = "decoupled", "coupled"


@pytest.fixture
def by_bounds_alone(monkeypatch):
    """Otherwise a small grid is enumerated, or a climb finds its best before any bound is used."""
    monkeypatch.setattr(incumbent, "_SMALLEST_BATCH", 1)
    monkeypatch.setattr(incumbent, "_LARGEST_BATCH", 1)
    monkeypatch.setattr(incumbent.Incumbent, "local_search", lambda _: iter(()))
    monkeypatch.setattr(
        incumbent.Incumbent, "iterated_local_search", lambda _: itertools.repeat(None)
    )


def assert_proved(best, expected):
    assert best.complete
    assert_close(best.mu_s, expected, 1e-9)
    assert np.all((expected - 1e-12 <= best.bound) & (best.bound <= best.mu_s + 1e-9))
    again = ccrn.evaluate(best.network, best.policy, best.lambda_p, best.model)
    assert_close(again.mu_s, best.mu_s, 1e-12)
    assert_close(np.stack([best.policy.a, best.policy.b]) * (best.method.levels - 1) % 1, 0, 0)


def test_reference(backend):
    for case in reference("branch")[: 6 if backend == "native" else 1]:
        best = ccrn.optimize(case["net"], case["lambda_p"], ccrn.Branch(), "coupled")
        assert_proved(best, case["best_of_two_levels"])
        assert_close(best.mu_s + best.gap, case["informed_bound"], 1e-9)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("M", "N", "levels"), [(1, 2, 2), (2, 1, 3)])
def test_equals_the_grid(by_bounds_alone, M, N, levels, model):
    rng = np.random.default_rng(M)
    ordinary = rng.uniform([0.1, 0.2, 0.5, 0.2], [0.5, 1, 1, 0.8], (3, 4))
    degenerate = np.tile([0.3, 0.6, 0.8, 0.5], (8, 1))
    degenerate[np.arange(8), np.arange(8) // 2] = np.arange(8) % 2
    for values in (*ordinary, *degenerate, (0, 1, 1, 1), (0.3, 1, 1, 0.4)):
        net = ccrn.Network(M, N, *values)
        loads = np.array([0, 0.45, 0.7, 0.999, 1.1]).clip(0, 1 / (net.f_pd or 1)) * (
            net.f_pd or 0.2
        )
        best = ccrn.optimize(net, loads, ccrn.Branch(levels), model)
        grid = ccrn.optimize(net, loads, ccrn.Grid(levels), model)
        assert_proved(best, grid.mu_s)
        assert (best.stable == grid.stable).all()


def test_reference_with_sensing_and_delay():
    for case in reference("bounds"):
        if "best_of_two_levels" in case:
            net, load, max_delay = case["net"], case["lambda_p"], case["max_delay"]
            best = ccrn.optimize(net, load, ccrn.Branch(), "coupled", max_delay=max_delay)
            assert best.complete
            assert_close(best.mu_s, case["best_of_two_levels"], 1e-9)


def with_sensing(seed):
    """A small network, in which up to three probabilities are 0 or 1."""
    rng = np.random.default_rng(seed)
    values = rng.uniform(0.05, 0.95, 8)
    values[5:] *= rng.choice([0, 0.3, 1], 3)
    for place in rng.choice(8, rng.integers(0, 4)):
        values[place] = rng.integers(2)
    return ccrn.Network(*[(1, 1), (2, 1), (1, 2), (0, 3), (2, 0)][seed % 5], *values)


def all_policies_of_two_levels(net):
    choices = 2 * (net.M + 1) * net.N
    bits = np.array(list(itertools.product((0.0, 1.0), repeat=choices)))
    a, b = bits.reshape(len(bits), 2, net.M + 1, net.N).swapaxes(0, 1)
    fixed = np.zeros((len(bits), net.M + 1, 1))
    return ccrn.Policy(np.concatenate([a, fixed], 2), np.concatenate([fixed, b], 2))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "seed", [0, 1, 152, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 50))]
)
def test_equals_enumeration_with_sensing_and_delay(by_bounds_alone, seed, model):
    net = with_sensing(seed)
    shares = np.array([0, 1e-7, 0.5, 0.9, 1, 1.05])
    for load in (shares * (net.f_pd * (1 - net.p_md) or 0.1)).clip(0, 1):
        every = ccrn.evaluate(net, all_policies_of_two_levels(net), load, model)
        max_delays = [None]
        if model == "coupled" and np.isfinite(every.primary_delay).any():
            delays = every.primary_delay[np.isfinite(every.primary_delay)]
            max_delays += [0.98 * delays.min(), 1.001 * delays.min(), 1.001 * np.median(delays)]
        for max_delay in max_delays:
            allowed = every.stable & (max_delay is None or every.primary_delay <= max_delay)
            expected = every.mu_s[allowed].max(initial=0)
            best = ccrn.optimize(net, load, ccrn.Branch(), model, max_delay=max_delay)
            assert best.complete
            assert best.stable == allowed.any()
            assert_close(best.mu_s, expected, 1e-9)
            assert min(best.bound, best.mu_s + best.gap) >= expected - 1e-12


def test_a_delay_that_no_policy_meets_needs_no_enumeration():
    best = ccrn.optimize(ccrn.Network(9, 9), [0, 0.1, 0.29], "branch", "coupled", max_delay=2.5)
    assert best.complete
    assert not best.stable.any()
    assert best.evaluated < 100


def test_an_unbounded_battery(by_bounds_alone):
    net, loads = ccrn.Network(math.inf, 4), [0.1, 0.2, 0.3, 0.37]
    assert_proved(
        ccrn.optimize(net, loads, ccrn.Branch()), ccrn.optimize(net, loads, ccrn.Grid(2)).mu_s
    )


def test_a_hole_in_the_grid_is_proved_empty():
    """The optimum relays a little here, and every policy of the grid relays more or nothing."""
    net = ccrn.Network(2, 3)
    best = ccrn.optimize(net, 0.135, ccrn.Branch())
    assert_proved(best, ccrn.optimize(net, 0.135, ccrn.Grid(2)).mu_s)
    assert best.gap > 1e-5


def test_a_huge_grid_closes_on_the_exact_optimum():
    net = ccrn.Network(30, 30)
    assert_proved(ccrn.optimize(net, 0.2, ccrn.Branch()), ccrn.optimize(net, 0.2).mu_s)


def test_depth_first_gives_the_same(monkeypatch):
    monkeypatch.setattr(tree, "_MOST_BYTES", 3000)
    assert_proved(
        ccrn.optimize(ccrn.Network(5, 5), 0.1, ccrn.Branch(), "coupled"), 0.37339490434567
    )


@given(networks(M=(0, 1, 3, 4), N=(0, 1, 3)), st.floats(0, 1), seeds, st.sampled_from(MODELS))
def test_no_policy_beats_the_bounds(net, share, seed, model):
    load = share * net.f_pd
    best = ccrn.optimize(net, load, ccrn.Branch(time_limit=0.2), model)
    rng, entries = np.random.default_rng(seed), np.stack([best.policy.a, best.policy.b])[:, None]
    near = np.where(rng.random((2, 300, *net.shape)) < 0.15, 1 - entries, entries)
    for policies in (ccrn.Policy(*near), random_policy(seed, net, (300,), pure=1)):
        assert ccrn.evaluate(net, policies, load, model).mu_s.max() <= best.bound + 1e-12
    blurred = ccrn.Policy(*(entries + (near - entries) * rng.random(near.shape)))
    assert ccrn.evaluate(net, blurred, load, model).mu_s.max() <= best.mu_s + best.gap + 1e-12


def test_an_early_end_leaves_a_true_bound():
    net, proved, seen = ccrn.Network(7, 7), 0.38166481562482785, []

    def press(done, total, best, bound):
        seen.append((done / total, best[0], bound[0]))
        if bound[0] < 0.382:  # the root's is 0.3821
            signal.raise_signal(signal.SIGINT)

    pressed = ccrn.optimize(net, 0.1, ccrn.Branch(), "coupled", progress=press)
    timed = ccrn.optimize(net, 0.1, ccrn.Branch(time_limit=1e-9), "coupled")
    for best in (pressed, timed):
        assert not best.complete
        assert best.mu_s <= proved + 1e-15 < best.bound
    assert (pressed.mu_s, pressed.bound) == seen[-1][1:]
    assert pressed.bound < timed.bound
    assert (np.diff(seen, axis=0) * [1, 1, -1] >= 0).all()


def test_gradient_leaves_a_local_optimum_for_the_proved_one():
    net = ccrn.Network(7, 7)
    proved = ccrn.optimize(net, [0.1, 0.14], ccrn.Branch(), "coupled").mu_s
    stuck, freed = (
        ccrn.optimize(net, [0.1, 0.14], ccrn.Gradient(hops=k), "coupled") for k in (0, 8)
    )
    assert freed.complete
    assert (stuck.mu_s < proved - 1e-6).all()
    assert (freed.mu_s > proved - 1e-8).all()


def test_refusals_name_a_method_that_serves():
    with pytest.raises(ValueError, match="no bound for N = inf"):
        ccrn.optimize(ccrn.Network(2, math.inf), 0.1, ccrn.Branch())
    with pytest.raises(ValueError, match=r"too many to finish. Branch \(--method branch\)"):
        ccrn.optimize(ccrn.Network(5, 5), 0.1, ccrn.Grid(2))
