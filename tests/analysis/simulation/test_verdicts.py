"""Error bars cover the truth, or else the run is too short."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ccrn_jax as ccrn
from samples import random_network, random_policy, seeds

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")
NET, GREEDY = ccrn.Network(2, 2), ccrn.Policy(1, 0)
LONG_RELAY = ccrn.Network(10, 20)


def covers(run, name, truth, errors=4):
    return np.abs(getattr(run, name) - truth) <= errors * getattr(run, f"{name}_error")


@pytest.mark.parametrize("slots", [10_000, pytest.param(100_000, marks=pytest.mark.slow)])
def test_a_long_relay_hides_neither_its_backlogs_nor_the_limit(slots):
    loads = [0.2, 0.2995, 0.3, 0.31]
    run = ccrn.simulate(LONG_RELAY, GREEDY, loads, slots=slots)
    exact = ccrn.evaluate(LONG_RELAY, GREEDY, loads[:2], "coupled").primary_delay
    assert exact[1] == pytest.approx(52.7, abs=0.05)
    assert run.primary_delay[1] < 7  # no run met a long backlog
    assert abs(run.primary_delay[0] - exact[0]) < 4 * run.primary_delay_error[0]
    assert run.too_short.tolist() == [False, True, True, True]
    assert run.stable.tolist() == [True, True, False, False]
    assert run.slots_needed[1] > 0.42 / 0.0005**2  # as long as one backlog lasts


@pytest.mark.parametrize("slots", [10_000, pytest.param(100_000, marks=pytest.mark.slow)])
def test_an_unbounded_battery_must_settle_or_escape(slots):
    """At 0.15, energy arrives just as fast as idle slots spend it."""
    loads = np.array([0.05, 0.15, 0.22])
    run = ccrn.simulate(ccrn.Network(math.inf, 2), ccrn.Policy(0, 1), loads, slots=slots)
    assert run.too_short.tolist() == [False, True, False]
    assert run.stable.all()
    assert covers(run, "mu_s", 0.8 * np.minimum(0.5, 1 - loads / 0.3)).all()


@pytest.mark.parametrize(
    ("net", "limit"),
    [
        (NET, 0.3),
        (ccrn.Network(2, 2, f_pd=0.1, delta=1, p_md=0.2), 0.08),
        (ccrn.Network(2, math.inf, f_sd=1, delta=1), 0.58),
    ],
)
def test_a_load_within_rounding_of_the_limit_is_unstable(net, limit):
    loads = limit * np.array([1 - 1e-9, 1 - 4e-16, 1, 1 + 1e-9])
    with pytest.warns(UserWarning, match="no number of slots would do"):
        run = ccrn.simulate(net, GREEDY, loads, slots=500)
    assert run.primary_growing.tolist() == [False, True, True, True]
    assert run.too_short.all()
    assert np.isinf(run.slots_needed).tolist() == [False, True, True, False]


def test_a_secondary_user_with_no_packets_causes_no_collisions():
    """With any packets at all, a backlog saturates it, and the limit falls from 0.3 to 0.15."""
    net = ccrn.Network(2, 2, delta=1, p_md=0.5)
    run = ccrn.simulate(net, ccrn.Policy(0, 1), 0.2, [0, 1e-9], slots=5_000)
    assert run.stable.tolist() == [True, False]
    assert run.too_short.tolist() == [False, True]
    assert covers(run, "rho", 0.2 / 0.3)[0]


def test_a_trap_that_no_run_met_is_found():
    """The first policy never empties a relay that has once held 15 packets."""
    b = np.zeros((4, *LONG_RELAY.shape))
    b[0, :, 15] = b[1, :, 20] = b[2, :, 1] = 1
    policy = ccrn.Policy(1, b)
    run = ccrn.simulate(LONG_RELAY, policy, 0.1, slots=2_000)
    exact = ccrn.queues(LONG_RELAY, policy, 0.1).relay_queue
    assert run.relay_queue[0] < 1 < 15 < exact[0]
    assert run.too_short.tolist() == [True, True, False, False]
    assert covers(run, "relay_queue", exact).all()


def test_events_too_rare_to_be_seen_do_not_count_as_impossible():
    a = np.reshape([1, 1e-9, 0, 1], (4, 1, 1))
    loads = np.array([1e-9, 0.1, 0.1, 0.02])
    run = ccrn.simulate(LONG_RELAY, ccrn.Policy(a, 0), loads, slots=5_000)
    assert run.too_short.tolist() == [True, True, False, False]
    assert run.relay_queue_error[2] == 0

    # Every quantum is spent on an own packet or a relayed one, or else wasted.
    exact = ccrn.evaluate(LONG_RELAY, GREEDY, 0.02, "coupled")
    wasted = 0.5 - (exact.mu_s + 0.02 - 0.3 * exact.rho) / 0.8
    assert covers(run, "wasted_energy", wasted, errors=1)[3]
    assert run.wasted_energy_error[3] < 1e-3


def test_a_battery_that_cannot_fall_need_not_forget():
    run = ccrn.simulate(ccrn.Network(2, 2, delta=1), GREEDY, 0, [0.4, 0.9], slots=20_000)
    assert not run.too_short.any()


@settings(max_examples=12)
@given(seeds, st.sampled_from([0.0, 0.5, 1.0]), st.floats(-4, -1))
def test_error_bars_cover_the_coupled_model(seed, pure, log_distance):
    net = random_network(seed, 10, 20)
    policy = random_policy(seed, net, pure=pure) if pure < 1 else GREEDY
    distance = 10**log_distance
    loads = net.f_pd * np.array([0.3, 0.7, 1 - distance, 1 + distance])
    run = ccrn.simulate(net, policy, loads, slots=3_000, seed=seed)
    exact = ccrn.evaluate(net, policy, loads, "coupled")
    assert run.stable.tolist() == [True, True, True, False]
    for name in ("rho", "mu_p", "mu_s", "primary_delay"):
        assert covers(run, name, getattr(exact, name), errors=4.5)[:3].all()
    assert covers(run, "rho", 1)[3]
    if policy is GREEDY:
        assert not run.too_short[0]
