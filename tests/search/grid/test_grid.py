import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given

import ccrn_jax as ccrn
from ccrn_jax.analysis import models
from ccrn_jax.analysis.paper_slot.screen import Screen
from ccrn_jax.search.grid import span_search
from ccrn_jax.search.grid.numbering import Numbering
from samples import assert_close, inner, named, networks, random_policy, reference, seeds


def every_policy(net, family, levels):
    """Written from the definitions of the families."""
    i, j = np.indices(net.shape)
    if family == "threshold":
        admit = [(i >= x) & (j < y) for x in range(net.M + 1) for y in range(net.N + 1)]
        relay = [(i >= x) & (j > y) for x in range(net.M + 1) for y in range(net.N + 1)]
        a, b = np.array(admit), ~np.array(relay)
    else:
        group = {"full": i * net.shape[1] + j, "identical": 0 * i, "battery": i, "relay": j}[family]
        values = itertools.product(np.linspace(0, 1, levels), repeat=group.max() + 1)
        a = b = np.array(list(values))[:, group]
    if math.isfinite(net.N):
        a, b = a * (j < net.N), np.maximum(b, j == 0)
    pairs = itertools.product(np.unique(a, axis=0), np.unique(b, axis=0))
    return np.array(list(pairs), float)


def brute_force(net, family, levels, loads, model="decoupled"):
    policies = every_policy(net, family, levels)[:, :, None]
    return ccrn.evaluate(net, ccrn.Policy(policies[:, 0], policies[:, 1]), loads, model)


@pytest.mark.parametrize("case", reference("grids"), ids=named)
def test_reference_grids(backend, case):
    best = ccrn.optimize(case["net"], case["lambda_p"], ccrn.Grid(case["levels"], case["family"]))
    assert_close(best.mu_s, case["mu_s"], 1e-9)
    assert (best.evaluated, best.complete) == (case["policies"], True)
    assert (best.gap > -1e-12).all()


@pytest.mark.parametrize("family", ["full", "identical", "battery", "relay", "threshold"])
@pytest.mark.parametrize(("M", "N", "levels"), [(1, 2, 3), (2, 1, 4), (0, 1, 12), (2, 0, 3)])
def test_positions_cover_a_family_once(family, M, N, levels):
    net = ccrn.Network(M, N)
    numbering = Numbering.of(net, family, levels)
    policy = numbering.decode(net, np.arange(float(numbering.count)), numbering.split(0)[1])
    j = np.arange(N + 1)
    decoded = np.stack([policy.a * (j < N), np.maximum(policy.b, j == 0)], 1)
    expected = every_policy(net, family, levels)
    assert len(decoded) == len(expected)
    assert_close(np.unique(decoded, axis=0), np.unique(expected, axis=0), 1e-15)


@given(networks(M=(1,), N=(2,)))
def test_screening_loses_nothing(net):
    loads = ccrn.region(net, points=2).lambda_p_max * np.array([0, 0.3, 0.5, 0.7, 0.9, 0.99, 1])
    loads[-1] = net.f_pd
    best, every = ccrn.optimize(net, loads, ccrn.Grid(3)), brute_force(net, "full", 3, loads)
    assert_close(best.mu_s, every.mu_s.max(0), 2e-11)
    np.testing.assert_array_equal(best.stable, every.stable.any(0))


@pytest.mark.parametrize("count", [1, 6])
def test_screening_loses_nothing_among_narrow_humps(count):
    """Threshold policies on a long relay switch h sharply. Short spans keep the screen at work."""
    net = ccrn.Network(0, 150, f_pd=0.1, f_ps=0.9, delta=0.9)
    loads = np.array([0.05, 0.08, 0.12, 0.2, 0.3, 0.4])[:count]
    best = ccrn.optimize(net, loads, ccrn.Grid(family="threshold", chunk_size=64))
    numbering = Numbering.of(net, "threshold", 2)
    every = numbering.decode(net, np.arange(float(numbering.count))[:, None], None)
    assert_close(best.mu_s, ccrn.evaluate(net, every, loads).mu_s.max(0), 2e-11)


@given(networks(M=(0, 2, math.inf), N=(3,), each=inner), seeds)
def test_the_screen_passes_every_root_in_a_window(net, seed):
    policy, rng = random_policy(seed, net, (200,), pure=0.7), np.random.default_rng(seed)
    for count in (1, 4):
        loads = net.f_pd * rng.uniform(0.5, 1.1, count)
        point = ccrn.evaluate(net, policy, loads[:, None])
        needed = np.quantile(point.mu_s, 0.9, axis=1)
        plan = Screen.plan(net, loads, needed)
        with jax.enable_x64():
            passed = SURVIVORS(plan, net, policy, loads, np.ones(200, bool))
        assert (np.asarray(passed) >= (point.stable & (point.mu_s >= needed[:, None]))).all()


SURVIVORS = jax.jit(Screen.survivors)


def test_a_result_says_how_many_were_solved():
    net, loads = ccrn.Network(1, 2), [0, 0.05, 0.2, 0.25, 0.3, 0.33, 0.9]
    best = ccrn.optimize(net, loads, ccrn.Grid(3))
    assert best.solved + best.ruled_out == best.evaluated == 3**8
    assert 0 < best.solved < best.ruled_out
    assert ccrn.optimize(net, loads).solved is None


@pytest.mark.parametrize(
    ("M", "N", "family", "model"),
    [
        (3, 2, "threshold", "decoupled"),
        (1, math.inf, "full", "decoupled"),
        (math.inf, 2, "relay", "decoupled"),
        (2, 2, "battery", "coupled"),
    ],
)
def test_other_families_and_systems(M, N, family, model):
    net, loads = ccrn.Network(M, N), [0.1, 0.25, 0.33]
    best = ccrn.optimize(net, loads, ccrn.Grid(4, family), model)
    assert_close(best.mu_s, brute_force(net, family, 4, loads, model).mu_s.max(0), 2e-11)
    assert (best.ruled_out == 0) == (model == "coupled")


def test_ties_fall_the_same_way_at_any_chunk_size():
    net, loads = ccrn.Network(1, 2), [0, 0.05, 0.2, 0.25, 0.3, 0.33, 0.9]
    first, second = (ccrn.optimize(net, loads, ccrn.Grid(3, chunk_size=n)) for n in (None, 37))
    np.testing.assert_array_equal(jax.tree.leaves(first.policy), jax.tree.leaves(second.policy))


def test_positions_beyond_64_bits():
    net = ccrn.Network(5, 5)
    numbering = Numbering.of(net, "full", 3)
    assert numbering.count == 3**60
    start = 3**59 + 3**41 + 2 * 3**30
    policies = numbering.policies_at(net, [0, *range(start, start + 200)])
    assert np.count_nonzero(policies.a[1, :, :5]) + np.count_nonzero(policies.b[1, :, 1:]) == 3
    search = span_search.SpanSearch(
        net, models.choose(net, "decoupled"), numbering, np.array([0.25]), 64
    )
    found = search.on_cpu(search.span(start, start + 200, [span_search.UNSTABLE]), chunk=64)
    scores = np.round(ccrn.evaluate(net, policies, 0.25).mu_s[1:] / span_search.UNIT)
    assert found.positions == [start + int(scores.argmax())]


def test_a_hopeless_search_is_refused_at_once():
    with pytest.raises(
        ValueError, match=r"282,429,536,481 policies.*identical.*time limit.*gradient"
    ):
        ccrn.optimize(ccrn.Network(3, 3), 0.25, ccrn.Grid(3))
    with pytest.raises(ValueError, match=r"e86168 policies"):
        ccrn.optimize(ccrn.Network(300, 300), 0.25, ccrn.Grid(3))


def test_budgets():
    net = ccrn.Network(4, 4)
    timed = ccrn.optimize(net, 0.2, ccrn.Grid(9, time_limit=0.01))
    assert not timed.complete
    assert timed.gap == pytest.approx(ccrn.optimize(net, 0.2).mu_s - timed.mu_s, abs=1e-15)
    close = ccrn.optimize(net, 0.2, ccrn.Grid(9, within=1e-8))
    assert close.gap <= 1e-8 < timed.gap
    assert not close.complete
    assert timed.evaluated < close.evaluated < 10**6


def test_running_out_of_memory_halves_the_chunk(monkeypatch):
    step, tried = span_search.step, []

    def small_device(mesh, numbering, sizes, *arguments):
        tried.append(sizes.chunk)
        if sizes.chunk > 37:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return step(mesh, numbering, sizes, *arguments)

    net, loads = ccrn.Network(1, 2), [0, 0.05, 0.2, 0.25, 0.3, 0.33, 0.9]
    expected = ccrn.optimize(net, loads, ccrn.Grid(3))
    monkeypatch.setattr(span_search, "step", small_device)
    best = ccrn.optimize(net, loads, ccrn.Grid(3, chunk_size=148))
    assert tried[:2] == [148, 74]
    assert set(tried[2:]) == {37}
    tried.clear()
    ccrn.optimize(net, loads, ccrn.Grid(2, chunk_size=148))
    assert tried[0] == 148  # the smaller size belonged to the first search
    np.testing.assert_array_equal(best.policy.a, expected.policy.a)
