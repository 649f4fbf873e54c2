"""The coupled model at the ends of the load's range, against many-digit arithmetic."""

import math
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import ccrn_jax as ccrn
import dense
import precise
from samples import random_policy, seeds

GREEDY = ccrn.Policy(1, 0)
tenths = st.integers(1, 9).map(lambda k: k / 10)
tenths_or_ends = st.integers(0, 10).map(lambda k: k / 10)
NAMES = "f_pd", "f_ps", "f_sd", "delta", "f_rd", "p_fa", "p_md", "listen_cost"


def networks(each):
    sizes = st.integers(0, 2)
    return st.builds(ccrn.Network, M=sizes, N=sizes, **dict.fromkeys(NAMES, each))


def coupled(net, policy, load):
    point = ccrn.evaluate(net, policy, load, "coupled")
    return np.stack([point.rho, point.mu_s, point.primary_delay], -1)


def in_many_digits(net, policy, load):
    """ρ, μs and the delay, as exact numbers."""
    given = {name: precise.mp.mpf(x) for name, x in vars(net).items() if x is not None}
    exact_net = SimpleNamespace(**given | {"M": net.M, "N": net.N})
    *moves, own = dense.slots(exact_net, precise.exact(policy.a), precise.exact(policy.b))
    relay = np.indices(net.shape)[1].ravel().tolist()
    load = precise.mp.mpf(load)
    return precise.queue(*moves, own, relay, load) / [1, 1, load]


def lone_packet(net, policy):
    """Its mean slots in the primary queue and until it is delivered, by dense solves."""
    served, kept, idle, _ = dense.slots(net, policy.a, policy.b)
    waiting = dense.long_run(idle) @ np.linalg.inv(np.eye(len(kept)) - kept)
    relayed = np.indices(net.shape)[1].ravel() == 1
    staying = np.eye(relayed.sum()) - idle[relayed][:, relayed]
    relaying = (waiting @ served)[relayed] @ np.linalg.inv(staying)
    return waiting.sum(), waiting.sum() + relaying.sum()


def test_a_round_load_at_the_limit_is_unstable(backend):
    net = ccrn.Network(2, 2, f_pd=0.1, delta=1, p_md=0.2)
    assert not ccrn.evaluate(net, GREEDY, 0.08, "coupled").stable
    assert not ccrn.queues(net, GREEDY, 0.08).stable


@given(networks(tenths_or_ends), seeds)
def test_loads_at_and_next_to_the_limit(net, seed):
    policy = random_policy(seed, net, pure=seed % 3 / 2)
    limit = dense.sensing_rates(net, policy.a, policy.b, 1.0)[0]
    assume(limit > 1e-6)
    at_the_limit = np.minimum([np.nextafter(limit, 0), limit, np.nextafter(limit, 2)], 1)
    assert not ccrn.evaluate(net, policy, at_the_limit, "coupled").stable.any()

    # Next to it, the queue empties in proportion to the distance.
    distances = np.array([1e-8, 1e-11])
    rho, _, delay = coupled(net, policy, limit * (1 - distances)).T
    assert (delay >= 1 - 1e-12).all()
    np.testing.assert_allclose((1 - rho[1]) / distances[1], (1 - rho[0]) / distances[0], rtol=1e-2)


@pytest.mark.parametrize(
    ("sensing", "distance", "error"),
    [
        ({"listen_cost": 0.5}, 1e-9, 1e-12),
        pytest.param({"listen_cost": 0.5}, 1e-14, 1e-12, marks=pytest.mark.slow),
        pytest.param({"p_md": 0.1, "listen_cost": 0.2}, 1e-9, 1e-6, marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow_on_xla
def test_phases_that_fall_next_to_the_limit(backend, sensing, distance, error):
    net = ccrn.Network(2, 2, **sensing)
    load = dense.sensing_rates(net, 1.0, 0.0, 1.0)[0] - distance
    expected = in_many_digits(net, GREEDY, load).astype(float)
    np.testing.assert_allclose(coupled(net, GREEDY, load), expected, rtol=error)


@pytest.mark.slow_on_xla
def test_a_traced_network_next_to_the_limit(backend, x64):
    """Its sensing is not known to be 0, so its phases might fall."""
    load, net = 0.3 - 1e-12, ccrn.Network(2, 2)
    delay = jax.jit(lambda net: ccrn.evaluate(net, GREEDY, load, "coupled").primary_delay)(net)
    assert delay == pytest.approx(coupled(net, GREEDY, load)[2], rel=1e-12)


@pytest.mark.slow_on_xla
def test_a_backlog_that_lasts_1e19_slots(backend, x64):
    """A charged battery stays charged, and then collides so often that the queue grows."""
    net = ccrn.Network(40, 1, f_ps=0, p_md=0.1, listen_cost=1)
    a = 0.9 * (np.arange(41) < 20)[:, None]
    in_700_bits = 0.9857369771942767, 0.005923184992696024, 3.9134248099247283e18
    np.testing.assert_allclose(coupled(net, ccrn.Policy(a, 1), 0.2736), in_700_bits, rtol=1e-12)

    slopes = jax.grad(lambda a: ccrn.evaluate(net, ccrn.Policy(a, 1), 0.2736, "coupled").mu_s)(a)
    assert np.isnan(slopes).all()  # they would have no right digit


@pytest.mark.slow_on_xla
def test_a_default_region_with_missed_detections_finishes(backend):
    found = ccrn.region(ccrn.Network(1, 1, p_md=0.1), model="coupled")
    assert found.stable.all()
    assert 0 < found.mu_s[-1] < 1e-7


def test_with_no_load_a_dead_relay_link_takes_nothing(backend):
    point = ccrn.evaluate(ccrn.Network(2, 2, f_rd=0), GREEDY, 0, "coupled")
    assert point.mu_s == pytest.approx(0.4, abs=1e-15)
    assert point.primary_delay == math.inf


def test_a_lone_packet_ignores_states_that_it_never_meets(backend):
    net = ccrn.Network(2, 2)
    delay = coupled(net, ccrn.Policy(1, [0, 0, 1]), 0)[2]
    assert delay == pytest.approx(lone_packet(net, GREEDY)[1], rel=1e-14)
    assert delay == pytest.approx(2.58, abs=0.005)


@given(networks(tenths), seeds)
def test_loads_at_and_next_to_0(net, seed):
    policy = random_policy(seed, net, pure=0)
    service, delay = lone_packet(net, policy)
    *_, idle, own = dense.slots(net, policy.a, policy.b)
    loads = np.array([0, 5e-324, 1e-310, 1e-279, 1e-200, 1e-100, 1e-30])
    point = ccrn.evaluate(net, policy, loads, "coupled")
    np.testing.assert_allclose(point.primary_delay, delay, rtol=1e-12)
    np.testing.assert_allclose(point.mu_p, 1 / service, rtol=1e-12)
    np.testing.assert_allclose(point.rho, loads * service, rtol=1e-12, atol=1e-280)
    np.testing.assert_allclose(point.mu_s, dense.long_run(idle) @ own, rtol=1e-12)


@pytest.mark.slow_on_xla
def test_derivatives_along_the_load_at_and_next_to_0(backend, x64):
    net, loads = ccrn.Network(2, 2), np.array([0, 1e-30, 1e-12, 1e-7, 1e-6])

    def results(loads):
        point = ccrn.evaluate(net, GREEDY, loads, "coupled")
        return point.rho, point.mu_s, point.primary_delay

    _, slopes = jax.jit(lambda x: jax.jvp(results, [x], [np.ones(len(loads))]))(loads)
    for k in (1, 3, 4):
        _, expected = precise.derivatives(
            lambda step, k=k: in_many_digits(net, GREEDY, loads[k] + step), order=1
        )
        np.testing.assert_allclose(np.array(slopes)[:, k], expected, rtol=1e-8)
    np.testing.assert_allclose(slopes[2][:3], 3.4226, atol=5e-5)


def test_a_jump_at_0_has_no_slope_and_a_steep_start_no_wrong_one(x64):
    @jax.jit
    def slope(f_rd, p):
        def mu_s(load):
            return ccrn.evaluate(ccrn.Network(1, 2, f_rd=f_rd), p, load, "coupled").mu_s

        return jax.grad(mu_s)(0.0)

    assert slope(0.0, GREEDY) == 0
    assert np.isnan(slope(0.8, ccrn.Policy(1, [[0, 0, 1 - 1e-12]])))


@pytest.mark.slow
def test_the_mean_queue_grows_from_0_by_littles_law(x64):
    net = ccrn.Network(1, 1)

    def packets(load):
        found = ccrn.queues(net, GREEDY, load, 0)
        return found.primary_queue + found.relay_queue

    assert jax.jit(jax.grad(packets))(0.0) == pytest.approx(lone_packet(net, GREEDY)[1], rel=1e-9)


def test_the_least_load_is_unstable_where_nothing_serves():
    net = ccrn.Network(1, 1, f_pd=0, p_md=0.5)
    assert not ccrn.evaluate(net, GREEDY, [1e-279, 1e-201], "coupled").stable.any()


def test_a_gradient_of_mapped_loads_that_include_0(x64):
    net, loads = ccrn.Network(1, 1), np.array([0, 0.1])

    def delay(a, load):
        return ccrn.evaluate(net, ccrn.Policy(a, 0), load, "coupled").primary_delay

    slope = jax.grad(lambda a: jax.vmap(delay, (None, 0))(a, loads).sum())(0.5)
    difference = (delay(0.5 + 1e-6, loads) - delay(0.5 - 1e-6, loads)).sum() / 2e-6
    assert slope == pytest.approx(difference, rel=1e-7)
