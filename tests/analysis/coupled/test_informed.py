"""The informed bound, against value iteration on the process written out."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ccrn_jax as ccrn
import dense
from ccrn_jax.analysis.box_bounds import all_policies
from ccrn_jax.analysis.coupled import informed
from ccrn_jax.analysis.rough_ceiling import NO_POLICY, rough_ceiling
from ccrn_jax.model.state_order import to_lattice, to_states
from samples import (
    assert_close,
    networks,
    probabilities,
    random_network,
    random_policy,
    reference,
    seeds,
)


def by_value_iteration(net, low, high, load, levels=45):
    ends = [dense.slots(net, *end) for end in (low, high)]
    values = np.zeros((levels + 1, len(ends[0][3])))
    while True:
        after = (1 - load) * values + load * np.vstack([values[1:], values[-1]])
        new = np.max(
            [
                np.vstack([own + idle @ after[0], after[:-1] @ served.T + after[1:] @ kept.T])
                for served, kept, idle, own in ends
            ],
            0,
        )
        if np.ptp(gain := new - values) < 1e-11:
            return gain.mean()
        values = new - new[0, 0]


@pytest.mark.parametrize(
    ("M", "N", "sensing"),
    [(2, 2, {}), (1, 5, {}), (8, 1, {}), (3, 2, {"p_fa": 0.2, "p_md": 0.1, "listen_cost": 0.5})],
)
def test_a_box_of_policies(backend, M, N, sensing):
    net = dataclasses.replace(random_network(M, M, N), **sensing)
    corners = np.random.default_rng(N).uniform(0.05, 0.95, (2, 2, *net.shape))
    box, load = np.sort(corners, 0), 0.5 * net.f_pd
    found = informed.Informed(net, load).estimate(to_states(net, box)[None], [None], 0)
    assert_close(found.bound, by_value_iteration(net, *box, load), 1e-10)


def test_reference_on_each_instruction_set(instruction_set):
    for case in reference("branch"):
        found = informed.bounds(case["net"], np.array([case["lambda_p"]]))
        assert_close(found, case["informed_bound"], 1e-10)


def test_it_is_a_bound_however_low_the_top_level(backend, monkeypatch):
    """Near the limit nearly all of the queue's time is above any top."""
    net, loads = ccrn.Network(2, 3, delta=0.2), np.array([0.1, 0.29, 0.3 - 1e-9])
    tight = informed.bounds(net, loads)
    assert (ccrn.evaluate(net, ccrn.Policy(1, 0), loads, "coupled").mu_s <= tight).all()
    for top in (2, 3, 4):
        monkeypatch.setattr(informed, "_FIRST_TOP", top)
        monkeypatch.setattr(informed, "_HIGHEST_TOP", top)
        loose = informed.bounds(net, loads)
        assert (loose >= tight - 1e-11).all()
        assert loose[1] > tight[1] + 1e-7


def test_states_beyond_a_barrier_do_not_count(backend):
    """Above the barrier the policy could do better, but it cannot get there."""
    net = ccrn.Network(1, 3)
    box = to_lattice(net, all_policies(net)).astype(float)
    box[0, 1, 0, :, 0] = 0
    found = informed.Informed(net, 0.25).estimate(to_states(net, box), [None], 0)
    assert_close(found.bound, ccrn.evaluate(net, ccrn.Policy(0, 1), 0.25, "coupled").mu_s, 1e-10)


def test_reference_with_sensing_and_delay(backend):
    for case in reference("bounds"):
        found = informed.bounds(case["net"], np.array([case["lambda_p"]]), case["max_delay"])
        assert_close(found, case["informed_bound"] or NO_POLICY, 1e-8)


@pytest.mark.parametrize(
    ("M", "N", "load"),
    [
        (5, 30, 0.284),
        (1, 60, 0.299),
        (2, 40, 0.3 - 1e-7),
        (0, 200, 0.29),
        pytest.param(20, 20, 0.294, marks=pytest.mark.slow),
    ],
)
def test_a_long_relay_near_the_limit(monkeypatch, M, N, load):
    """A backlog there is rare and very long, so the cost of one more packet changes far up."""
    net = ccrn.Network(M, N)
    best = ccrn.optimize(net, load, model="coupled")
    assert 0 <= best.gap < 1e-3
    monkeypatch.setattr(informed, "_FIRST_TOP", N + 40)
    assert_close(best.mu_s + best.gap, informed.bounds(net, np.array([load]))[0], 1e-6)


@given(networks(), st.lists(probabilities, min_size=4, max_size=4), st.floats(0, 1), seeds)
def test_no_policy_beats_a_ceiling(net, sensing, share, seed):
    net = ccrn.Network(net.M, net.N, net.f_pd, net.f_ps, net.f_sd, net.delta, *sensing)
    load = np.array([share * net.f_pd])
    policies = random_policy(seed, net, (200,), pure=0.7)
    real, paper = (ccrn.evaluate(net, policies, load, model) for model in ("coupled", "decoupled"))
    rough = rough_ceiling(net, load)
    assert (paper.mu_s[paper.stable] <= rough + 1e-14).all()
    assert informed.bounds(net, load) <= rough <= net.f_sd * net.delta + 1e-13

    delays = real.primary_delay[np.isfinite(real.primary_delay)]
    for max_delay in (None, *(1.001 * np.sort(delays)[:: max(len(delays) // 2, 1)][:2])):
        allowed = real.stable & (max_delay is None or real.primary_delay <= max_delay)
        assert (real.mu_s[allowed] <= informed.bounds(net, load, max_delay) + 1e-14).all()


def test_every_method_has_a_gap():
    net, method = ccrn.Network(2, 2), ccrn.Grid(2, "identical")
    best = ccrn.optimize(net, [0, 0.1, 0.3], method, "coupled")
    assert_close(best.mu_s + best.gap, informed.bounds(net, best.lambda_p).clip(0), 1e-15)
    assert best.gap[1] > 1e-4
    assert_close(best.bound, best.mu_s, 1e-10)
    assert np.isnan(ccrn.optimize(net, 0.1, method, "coupled", gap=False).gap)
    bounded = ccrn.optimize(net, 0.1, method, "coupled", max_delay=3.2)
    assert bounded.mu_s < bounded.mu_s + bounded.gap < best.mu_s[1] + best.gap[1] - 1e-3
