"""A user's system against `Network`, against dense matrices, and against playing its slot."""

import dataclasses
import itertools

import jax
import numpy as np
import pytest

import ccrn_jax as ccrn
import dense
import played
from ccrn_jax.model import chains
from ccrn_jax.model.given import checked_system
from ccrn_jax.model.played import phase_order
from ccrn_jax.systems import MarkovHarvest, Multipacket, Secondaries
from played import Dense, Links, Paper, random_policies, random_system
from samples import assert_close


def policy_for(system, seed=0):
    return ccrn.Policy(*np.random.default_rng(seed).uniform(0.1, 0.9, (2, *system.shape)))


@pytest.mark.parametrize("sizes", [(3, 2), (1, 4), (0, 2), (2, 0), (0, 0), (9, 10)])
def test_the_paper_as_a_system_is_the_network(sizes):
    system, net = Paper(*sizes), ccrn.Network(*sizes)
    policy, loads = policy_for(net), [0, 1e-9, 0.2, 0.3 - 1e-7, 0.3, 0.33]
    for model in ("decoupled", "coupled"):
        ours, theirs = (ccrn.evaluate(each, policy, loads, model) for each in (system, net))
        for found, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-15)
    for function in (ccrn.transition_matrix, ccrn.stationary):
        assert_close(function(system, policy, 0.4), function(net, policy, 0.4), 1e-14)
    ours, theirs = (ccrn.queues(each, policy, loads[:3]) for each in (system, net))
    assert ours.means.keys() == theirs.means.keys()
    assert_close(ours.distribution, theirs.distribution, 1e-13)
    assert_close([*ours.means.values()], [*theirs.means.values()], 1e-13)
    assert ours.network is system


def test_the_papers_structure_is_found_in_its_table():
    system, net = checked_system(Paper(9, 5)), ccrn.Network(9, 5)
    for chain in (chains.queue_chain, chains.slot_chain):
        ours, theirs = chain(system).pattern, chain(net).pattern
        assert (sorted(ours.offsets), ours.row) == (sorted(theirs.offsets), theirs.row)
    assert phase_order.layout(checked_system(Secondaries(M=2, N=2))).row <= 16


def check_against_dense(system, seed, loads=(0.04, 0.27, 0.62)):
    plain = Dense(system)
    assert sorted(plain.states, key=lambda s: [*s.values()]) == system.states
    a, b = random_policies(seed, system, 4)
    limits = np.array([*map(plain.limit, a, b)])
    policies = ccrn.Policy(a, b)
    for load in loads:
        point = ccrn.evaluate(system, policies, load, "coupled")
        means = ccrn.queues(system, policies, load).means
        assert (point.stable == (load < limits)).all()
        for k in np.flatnonzero(point.stable):
            *expected, expected_means = plain.coupled(a[k], b[k], load)
            found = point.rho[k], point.mu_s[k], point.primary_delay[k]
            np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-10)
            assert {name: x[k] for name, x in means.items()} == pytest.approx(
                expected_means, abs=1e-9
            )

    point = ccrn.evaluate(system, ccrn.Policy(a[2], b[2]), loads[1])
    expected = plain.decoupled(a[2], b[2], loads[1])
    assert_close([point.rho, point.mu_s], expected or [None, 0], 1e-9)
    unloaded = ccrn.evaluate(system, policies, 0, "coupled")
    assert_close(unloaded.mu_s, [plain.rates(x, y, 0)[1] for x, y in zip(a, b, strict=True)], 1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_random_systems(seed):
    check_against_dense(random_system(seed), seed)


@pytest.mark.slow
@pytest.mark.parametrize("first", range(12, 172, 20))
def test_many_random_systems(first):
    for seed in range(first, first + 20):
        check_against_dense(random_system(seed, largest=7 if seed % 4 else 25), seed)


@pytest.mark.slow_on_xla
@pytest.mark.parametrize("system", [Multipacket(M=2, N=1), random_system(3), Links()], ids=repr)
def test_rewards_in_busy_slots_and_classes_that_differ(backend, system):
    check_against_dense(system, 0, loads=(0.1, 0.25))


@dataclasses.dataclass(frozen=True)
class StartsFull(Paper):
    def start(self):
        return {"relay": 1, "battery": self.M}


@pytest.mark.parametrize("system", [StartsFull(), Secondaries(K=3, M=1, N=1)], ids=repr)
def test_a_copy_of_the_first_state_and_phases_that_fill_a_line(system):
    assert len(phase_order.layout(checked_system(system)).states) > len(system.states)
    check_against_dense(system, 0, loads=(0.1, 0.2))


def test_more_diagonals_than_a_word_has_bits():
    system = Secondaries(M=2, N=2)
    assert len(chains.slot_chain(checked_system(system)).offsets) > 64
    policy = policy_for(system)
    rates = ccrn.service_rates(system, ccrn.Policy([policy.a] * 9, policy.b), 0.4)
    assert_close(
        [rates.mu_p[-1], rates.mu_s[-1]], Dense(system).rates(policy.a, policy.b, 0.4), 1e-13
    )


def test_one_poor_class_decides_stability_however_rarely_it_is_picked():
    loads = [0.2 - 1e-9, 0.2, 0.5, 0.6]
    for gambles, stable in [(1e-200, [1, 0, 0, 0]), (1, [1, 0, 0, 0]), (0, [1, 1, 1, 0])]:
        point = ccrn.evaluate(Links(), ccrn.Policy(0, gambles), loads, "coupled")
        assert point.stable.tolist() == stable
    assert_close(point.mu_s[2], (1 - 0.5 / 0.6) * 0.5, 1e-14)
    assert_close(point.primary_delay[2], (1 - 0.5) / (0.6 - 0.5), 1e-12)


def test_a_link_that_never_serves_leaves_only_no_load():
    point = ccrn.evaluate(Links(poor=0), ccrn.Policy(0, 1), [0, 1e-200], "coupled")
    assert point.stable.tolist() == [True, False]
    assert (point.mu_s[0], point.primary_delay[0]) == (pytest.approx(0.9), np.inf)


def test_a_packet_that_is_held_for_ever_has_no_finite_delay():
    assert ccrn.evaluate(Paper(), ccrn.Policy(1, 1), 0, "coupled").primary_delay == np.inf


@pytest.mark.parametrize(
    ("system", "model"),
    [
        (Multipacket(M=2, N=1), "coupled"),
        pytest.param(Multipacket(M=2, N=1), "decoupled", marks=pytest.mark.slow),
        pytest.param(Secondaries(M=1, N=1), "coupled", marks=pytest.mark.slow),
        pytest.param(StartsFull(2, 1), "coupled", marks=pytest.mark.slow),
    ],
    ids=repr,
)
@pytest.mark.slow_on_xla
def test_grad_and_vmap_along_the_policy_and_the_load(backend, x64, system, model):
    if backend == "xla" and not isinstance(system, Multipacket):
        pytest.skip("it compiles for a minute or more, and has nothing of that back end's own")
    policy, plain = policy_for(system), Dense(system)

    def mu_s(a, b, load):
        return ccrn.evaluate(system, ccrn.Policy(a, b), load, model).mu_s

    def expected(step):
        a, b, load = (x + step * dx for x, dx in zip((policy.a, policy.b, 0.15), way, strict=True))
        return getattr(plain, model)(a, b, load)[1]

    gradients = jax.jit(jax.vmap(jax.grad(mu_s, (0, 1, 2)), (None, None, 0)))
    found = gradients(policy.a, policy.b, np.array([0.1, 0.15]))
    way = *np.random.default_rng(1).normal(size=(2, *system.shape)), 0.3
    slope = sum((gradient[1] * dx).sum() for gradient, dx in zip(found, way, strict=True))
    assert_close(slope, (expected(1e-5) - expected(-1e-5)) / 2e-5, 1e-7)


def test_a_system_as_an_argument_under_jit(x64):
    policy = ccrn.Policy(0.5, 0.5)
    found = jax.jit(lambda system, rho: ccrn.service_rates(system, policy, rho).mu_s)(
        Paper(1, 1), 0.3
    )
    assert_close(found, dense.rates(ccrn.Network(1, 1), 0.5, 0.5, 0.3)[1], 1e-14)


def blocks(values):
    """The mean, and four of its standard errors."""
    means = values.reshape(40, -1).mean(axis=1)
    return means.mean(), 4 * means.std(ddof=1) / 40**0.5


@pytest.mark.parametrize("system", [Secondaries(M=1, N=1), Multipacket(M=2, N=1)], ids=repr)
def test_the_slot_played_directly_agrees(system):
    policy, load = policy_for(system), 0.12
    point = ccrn.evaluate(system, policy, load, "coupled")
    record = played.monte_carlo(system, policy.a, policy.b, load, slots=60_000)
    for values, exact in zip(
        record.T, (point.rho, point.mu_s, point.primary_delay * load), strict=True
    ):
        mean, margin = blocks(values)
        assert abs(mean - exact) < margin < 0.15 * exact


def test_simulate():
    system, loads = random_system(9), np.array([0.1, 0.9])
    policy = policy_for(system)
    run = ccrn.simulate(system, policy, loads, slots=5000)
    point, queues = ccrn.evaluate(system, policy, 0.1, "coupled"), ccrn.queues(system, policy, 0.1)
    assert run.stable.tolist() == [True, False]
    assert not run.too_short[0]
    for name in ("rho", "mu_p", "mu_s", "primary_delay"):
        assert (
            abs(getattr(run, name)[0] - getattr(point, name)) < 4 * getattr(run, f"{name}_error")[0]
        )
    assert run.means.keys() == {"x", "turn", "sent"}
    for name, mean in queues.means.items():
        assert abs(run.means[name][0] - mean) < 4 * run.means_error[name][0] < 0.05
    with pytest.raises(ValueError, match="lambda_s is for a Network"):
        ccrn.simulate(system, policy, 0.1, lambda_s=0.1)


@pytest.mark.slow
def test_a_simulation_that_never_saw_the_source_turn_on_is_too_short():
    system = MarkovHarvest(M=1, N=1, turns_on=1e-9, turns_off=1e-9)
    with pytest.warns(UserWarning, match="too few"):
        run = ccrn.simulate(system, ccrn.Policy(0, 1), 0.1, slots=5000)
    assert run.too_short
    assert run.mu_s_error == run.means_error["source"] == np.inf


@pytest.mark.slow
def test_simulated_errors_are_honest():
    system, misses = Multipacket(M=2, N=2), []
    policy = policy_for(system)
    exact = ccrn.evaluate(system, policy, 0.15, "coupled")
    for seed, name in itertools.product(range(25), ("mu_s", "primary_delay")):
        run = ccrn.simulate(system, policy, 0.15, slots=10_000, seed=seed)
        misses.append((getattr(run, name) - getattr(exact, name)) / getattr(run, f"{name}_error"))
    assert 0.7 < np.std(misses) < 1.3
    assert abs(np.mean(misses)) < 0.5
