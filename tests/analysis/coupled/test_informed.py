"""The informed bound, against value iteration on the process written out."""

import numpy as np
import pytest

import ccrn_jax as ccrn
import dense
from ccrn_jax.analysis.box_bounds import all_policies
from ccrn_jax.analysis.coupled import informed
from ccrn_jax.model.state_order import to_lattice, to_states
from samples import assert_close, random_network, reference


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


@pytest.mark.parametrize(("M", "N"), [(2, 2), (1, 5), (8, 1)])
def test_a_box_of_policies(backend, M, N):
    net = random_network(M, M, N)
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
    for top in (1, 2, 4):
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


def test_every_method_has_a_gap_unless_that_is_slow():
    small, large, method = ccrn.Network(2, 2), ccrn.Network(20, 20), ccrn.Grid(2, "identical")
    best = ccrn.optimize(small, [0, 0.1, 0.3], method, "coupled")
    assert_close(best.mu_s + best.gap, informed.bounds(small, best.lambda_p), 1e-15)
    assert best.gap[1] > 1e-4
    assert_close(best.bound, best.mu_s, 1e-10)
    assert np.isnan(ccrn.optimize(small, 0.1, method, "coupled", gap=False).gap)
    assert np.isnan(ccrn.optimize(small, 0.1, method, "coupled", max_delay=9).gap)
    assert np.isnan(ccrn.region(large, method=method, model="coupled", points=60).gap).all()
