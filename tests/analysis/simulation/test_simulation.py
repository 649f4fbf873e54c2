import doctest
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ccrn_jax as ccrn
from samples import random_network, random_policy

NET, GREEDY = ccrn.Network(2, 2), ccrn.Policy(1, 0)


def errors_away(run, name, expected):
    return (getattr(run, name) - expected) / getattr(run, f"{name}_error")


def test_agrees_with_the_coupled_model_and_its_errors_are_honest():
    scores = []
    for seed in range(30):
        net = random_network(seed, 2, 2)
        policy, load = random_policy(seed, net, pure=0.2), (0.3 + seed / 60) * net.f_pd
        exact = ccrn.evaluate(net, policy, load, "coupled")
        run = ccrn.simulate(net, policy, load, slots=20_000, seed=seed)
        assert run.stable
        names = ("rho", "mu_p", "mu_s", "primary_delay")
        scores.append([errors_away(run, name, getattr(exact, name)) for name in names])
    assert np.abs(scores).max() < 4
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.3


def test_energy_and_packets_are_conserved():
    run = ccrn.simulate(NET, ccrn.Policy(0, 1), 0.2, slots=20_000)
    assert abs(errors_away(run, "primary_throughput", 0.2)) < 4
    assert abs(errors_away(run, "primary_queue", 0.2 * 0.8 / 0.1)) < 4
    assert run.mu_s / NET.f_sd + run.wasted_energy == pytest.approx(NET.delta, abs=2e-3)
    assert run.relay_queue == 0
    assert np.isnan(run.secondary_delay)


def test_a_real_secondary_queue_sends_no_dummy_packets():
    """With ample energy and no primary user it is Geo/Geo/1, and spends only on real packets."""
    run = ccrn.simulate(ccrn.Network(2, 2, delta=1), GREEDY, 0, [0.4, 0.9], slots=20_000)
    assert run.secondary_growing.tolist() == [False, True]
    assert np.abs(errors_away(run, "mu_s", [0.4, 0.8])).max() < 4
    assert abs(errors_away(run, "secondary_delay", 0.6 / 0.4)[0]) < 4
    assert abs(run.wasted_energy[0] - (1 - 0.4 / 0.8)) < 4 * run.wasted_energy_error[0]


def test_unbounded_queues():
    """With neither bound, nothing couples the queues, and the paper's model is exact."""
    net, policy = (
        ccrn.Network(math.inf, math.inf),
        ccrn.Policy(1, np.reshape([0.3, 0.9], (2, 1, 1))),
    )
    run = ccrn.simulate(net, policy, 0.32, slots=20_000)
    assert run.relay_growing.tolist() == [False, True]
    assert not run.primary_growing.any()
    assert not run.wasted_energy.any()
    assert abs(errors_away(run, "mu_s", ccrn.evaluate(net, policy, 0.32).mu_s)[0]) < 4


def test_flags_the_load_that_only_the_papers_model_carries():
    assert ccrn.evaluate(NET, GREEDY, 0.32).stable
    run = ccrn.simulate(NET, GREEDY, 0.32, slots=20_000)
    assert run.primary_growing
    assert not run.stable


def test_a_run_too_short_says_so_and_what_it_needs():
    net, load = ccrn.Network(3, 3), 0.298
    with pytest.warns(UserWarning, match=r"100,000 slots are too few .* at least [\d,]+ slots"):
        short = ccrn.simulate(net, GREEDY, [0.25, load], runs=16)
    assert short.too_short.tolist() == [False, True]
    assert short.stable.dtype == bool
    assert short.stable.all()
    assert np.isfinite(short.primary_delay_error).tolist() == [True, False]

    enough = ccrn.simulate(net, GREEDY, load, runs=16, slots=int(short.slots_needed[1]))
    assert not enough.too_short
    exact = ccrn.evaluate(net, GREEDY, load, "coupled")
    assert abs(errors_away(enough, "primary_delay", exact.primary_delay)) < 4


@pytest.mark.filterwarnings("ignore:.*too few")
def test_no_error_bar_hides_a_bias_and_no_verdict_is_wrong():
    loads = 0.3 - np.array([0.1, 0.03, 0.01, 3e-3, 1e-3, 1e-5, 0, -0.01])
    exact = ccrn.evaluate(NET, GREEDY, loads, "coupled")
    for slots, warmup in ((300, 0), (3_000, None), (30_000, None), (10_000, 50_000)):
        run = ccrn.simulate(NET, GREEDY, loads, slots=slots, warmup=warmup)
        assert ((run.stable == exact.stable) | (run.too_short & run.stable)).all()
        for name in ("mu_s", "primary_delay"):
            miss = np.abs(getattr(run, name) - getattr(exact, name))
            assert (miss < 4 * getattr(run, f"{name}_error"))[exact.stable].all()
    assert not run.too_short[:3].any()


def test_a_finite_queue_that_is_still_filling_is_not_growing():
    with pytest.warns(UserWarning, match="too few"):
        run = ccrn.simulate(ccrn.Network(2, 5000), ccrn.Policy(1, 1), 0.2, slots=10_000)
    assert run.too_short
    assert not run.relay_growing
    assert run.slots_needed > 10 * 5000 / 0.1


def test_seeded():
    first, again, other = (ccrn.simulate(NET, GREEDY, 0.2, slots=999, seed=s) for s in (7, 7, 8))
    assert first.mu_s == again.mu_s != other.mu_s


@pytest.fixture
def strict_promotion():
    """Set for the whole process, since the simulator's threads do not see a `with` block."""
    modes = {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict"}
    before = {name: getattr(jax.config, name) for name in modes}
    for name, mode in modes.items():
        jax.config.update(name, mode)
    yield
    for name, mode in before.items():
        jax.config.update(name, mode)


@pytest.mark.slow_on_xla
@pytest.mark.parametrize(
    ("net", "lambda_s", "released"),
    [
        (
            ccrn.Network(2, 2, p_fa=0.25, p_md=0.125, listen_cost=0.5),
            0.125,
            (0.12577083333333333, 6.036059879249028, 0.09578415520688055),
        ),
        (
            ccrn.Network(math.inf, math.inf, f_pd=0.5),
            None,
            (0.201515625, 3.0368042345546273, 0.02986771022170968),
        ),
    ],
)
def test_a_seed_keeps_its_estimates_in_strict_modes(
    backend, strict_promotion, net, lambda_s, released
):
    """The expected values are those of the last release, in JAX's default modes."""
    policy = ccrn.Policy(np.int8(1), jnp.float32(0.5))
    run = ccrn.simulate(net, policy, jnp.float32(0.125), lambda_s, slots=np.int32(3_000), seed=5)
    assert (run.mu_s, run.primary_delay, run.primary_delay_error) == pytest.approx(released, 1e-13)


def test_a_network_of_narrow_numbers_gives_the_float64_answer():
    net = ccrn.Network(2, 2, f_pd=0.25, f_ps=0.5, f_sd=1, delta=0.5)
    narrow = jax.tree.map(lambda x: np.int32(x) if x == 1 else np.float32(x), net)
    expected = ccrn.simulate(net, GREEDY, 0.125, slots=2_000)
    found = ccrn.simulate(narrow, GREEDY, np.float32(0.125), slots=2_000)
    np.testing.assert_equal(vars(found), vars(expected))


def test_the_examples_run():
    examples = doctest.DocTestFinder().find
    for documented in (ccrn.simulate, ccrn.Simulation):
        failed, tried = doctest.DocTestRunner().run(examples(documented, globs={})[0])
        assert failed == 0 < tried
