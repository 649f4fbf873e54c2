"""Batches, grids and gradients on a stand-in for a GPU give the CPU's answers."""

import math
import os
import signal
import subprocess
import sys

import jax
import numpy as np
import optax
import psutil
import pytest

import ccrn_jax as ccrn
import ccrn_kernels
import stand_in
from ccrn_jax.analysis import models
from ccrn_jax.search.grid import on_card
from ccrn_kernels.chains import batch_job
from ccrn_kernels.execution import placement
from ccrn_kernels.sharing import job, tally, team
from samples import TESTS
from stand_in import StandIn

NET = ccrn.Network(1, 2)
SENSING = ccrn.Network(1, 2, p_md=0.1, listen_cost=0.5)
LOADS = np.array([0, 0.1, 0.2, 0.25, 0.31, 0.9])
POLICIES = ccrn.Policy(*np.random.default_rng(0).random((2, 50, 1, 2, 3)))
DIAGONALS = np.random.default_rng(1).random((5, 10, 2, 7))
slow = pytest.mark.slow


def numbers(result):
    """Of a search, only the policies and their μs. Its counts depend on who did what."""
    if isinstance(result, ccrn.Optimum):
        return [result.policy.a, result.policy.b, result.mu_s, result.converged]
    return jax.tree.leaves(result)


def assert_same(found, expected, tolerance=0.0):
    for x, y in zip(numbers(found), numbers(expected), strict=True):
        np.testing.assert_allclose(x, y, rtol=tolerance, atol=tolerance)


BATCHES = {
    "rates": lambda: ccrn.service_rates(NET, POLICIES, LOADS),
    "bands": lambda: ccrn_kernels.stationary(DIAGONALS, (1, -1)),
    "pi": lambda: ccrn.stationary(NET, POLICIES, LOADS),
    "points": lambda: ccrn.evaluate(NET, POLICIES, LOADS),
    "unbounded": lambda: ccrn.evaluate(
        ccrn.Network(1, math.inf), ccrn.Policy(POLICIES.a[..., :1], POLICIES.b[..., :1]), LOADS
    ),
    "coupled": lambda: ccrn.evaluate(NET, POLICIES, LOADS, "coupled"),
    "sensing": lambda: ccrn.evaluate(SENSING, POLICIES, LOADS, "coupled"),
    "queues": lambda: ccrn.queues(SENSING, POLICIES, LOADS, longest=3),
}
GRIDS = {
    "screened": lambda: ccrn.optimize(NET, LOADS, ccrn.Grid(3, chunk_size=512)),
    "one load": lambda: ccrn.optimize(NET, 0.25, ccrn.Grid(3)),
    "unbounded": lambda: ccrn.optimize(ccrn.Network(1, math.inf), LOADS, ccrn.Grid(5)),
    "coupled": lambda: ccrn.optimize(NET, LOADS, ccrn.Grid(2), "coupled"),
    "delay": lambda: ccrn.optimize(SENSING, LOADS, ccrn.Grid(2), "coupled", max_delay=8),
}
GRADIENTS = {
    "decoupled": lambda: ccrn.optimize(NET, LOADS, ccrn.Gradient()),
    "coupled": lambda: ccrn.optimize(NET, LOADS, ccrn.Gradient(), "coupled"),
    "delay": lambda: ccrn.optimize(SENSING, LOADS[1:3], ccrn.Gradient(), "coupled", max_delay=8),
}


def on_chosen(card, call):
    with stand_in.chosen(card), tally.recording() as counts:
        return call(), counts


@pytest.mark.parametrize("name", ["rates", "bands"])
def test_a_chosen_card_does_a_whole_batch(name, caplog):
    found, counts = on_chosen(StandIn(capacity=1 << 18), BATCHES[name])
    assert_same(found, BATCHES[name](), 1e-13)
    assert set(counts) == {"gpu:0"}
    assert not caplog.text


def test_a_deep_well_is_left_to_the_host(caplog):
    net = ccrn.Network(0, 400)
    a = np.where(np.arange(401) < 200, 1.0, 1e-3)
    b = np.where(np.arange(401) < 200, 0.999, 0.0)
    policy = ccrn.Policy(a[None], b[None])
    with jax.enable_x64(), placement.on_card():
        unaided = jax.jit(lambda rho: ccrn.service_rates(net, policy, rho).mu_s)(np.array([0.5]))
    assert np.isnan(unaided).all()
    found, counts = on_chosen(StandIn(), lambda: ccrn.service_rates(net, policy, [0, 0.5]))
    assert_same(found, ccrn.service_rates(net, policy, [0, 0.5]), 1e-13)
    assert set(counts) == {"gpu:0"}
    assert not caplog.text


def test_a_bad_policy_is_named_on_a_card_too():
    with stand_in.chosen(StandIn()), pytest.raises(ValueError, match=r"a must be .* 1\.5"):
        ccrn.service_rates(NET, ccrn.Policy(POLICIES.a * 0 + 1.5, 0), LOADS)


@slow
@pytest.mark.parametrize("name", BATCHES)
def test_the_host_solves_the_hard_chains_of_a_batch(name, caplog):
    found, counts = on_chosen(StandIn(hard_share=0.2), BATCHES[name])
    assert_same(found, BATCHES[name](), 1e-11)
    assert set(counts) == {"gpu:0"}
    assert not caplog.text


@slow
@pytest.mark.parametrize("name", GRIDS)
def test_and_those_of_a_grid(name, caplog):
    found, counts = on_chosen(StandIn(hard_share=0.4), GRIDS[name])
    assert_same(found, GRIDS[name]())
    assert counts["gpu:0"] > 0
    assert not caplog.text


@slow
@pytest.mark.parametrize("name", GRADIENTS)
def test_and_those_of_a_gradient(name, caplog):
    found, counts = on_chosen(StandIn(hard_share=0.03), GRADIENTS[name])
    expected = GRADIENTS[name]()
    np.testing.assert_allclose(found.mu_s, expected.mu_s, rtol=0, atol=1e-7)
    np.testing.assert_array_equal(found.converged, expected.converged)
    assert counts["gpu:0"] > counts["cpu"]
    assert not caplog.text


KINDS = {"batch": BATCHES["points"], "grid": GRIDS["screened"], "gradient": GRADIENTS["decoupled"]}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "card",
    [
        pytest.param(StandIn(error=1e-6), marks=slow, id="lying"),
        pytest.param(StandIn(fault="fails later"), marks=slow, id="failing later"),
        pytest.param(StandIn(fault="fails"), id="failing"),
        pytest.param(StandIn(largest_batch=0), id="full"),
    ],
)
def test_with_a_faulty_card_the_answer_is_the_cpus(kind, card, caplog):
    found, counts = on_chosen(card, KINDS[kind])
    assert_same(found, KINDS[kind]())
    assert set(counts) == {"cpu"}
    assert len(caplog.messages) == 1


@slow
@pytest.mark.parametrize("lie", ["rules all out", "lies later"])
def test_a_grid_notices_a_card_that(lie, monkeypatch, caplog):
    step, calls = on_card.step, []

    def lying(*arguments):
        outcome = step(*arguments)
        calls.append(outcome)
        if lie == "rules all out":
            return outcome._replace(keys=outcome.keys * 0 - 1)
        # After its check, it first loses the winners and then invents some.
        if len(calls) <= 2:
            return outcome
        return outcome._replace(keys=outcome.keys * 0 + (-1 if len(calls) == 3 else 1 << 60))

    monkeypatch.setattr(on_card, "step", lying)
    found, _ = on_chosen(StandIn(), GRIDS["screened"])
    assert_same(found, GRIDS["screened"]())
    assert "not trusted" in caplog.text


TWO_CHOSEN_CARDS = """
import jax, numpy as np, ccrn_jax as ccrn, stand_in
from ccrn_jax.search.grid import on_card

def search():
    return ccrn.optimize(ccrn.Network(1, 2), [0.1, 0.25], ccrn.Grid(3, chunk_size=100), "coupled")

def second_finds_nothing(*arguments, step=on_card.step):
    outcome = step(*arguments)
    return outcome._replace(keys=np.where([[True], [False]], outcome.keys, -1))

expected = search()
for step in (on_card.step, second_finds_nothing):
    on_card.step = step
    with stand_in.chosen(stand_in.StandIn(devices=tuple(jax.devices()), hard_share=0.3)):
        np.testing.assert_array_equal(search().policy.a, expected.policy.a)
    print("done", file=__import__("sys").stderr)
"""


@slow
def test_each_of_two_chosen_cards_is_checked():
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=2"
    options = {"env": os.environ | {"XLA_FLAGS": flags}, "cwd": TESTS / "support", "text": True}
    done = subprocess.run([sys.executable, "-c", TWO_CHOSEN_CARDS], capture_output=True, **options)
    assert done.returncode == 0, done.stderr
    when_sound, when_faulty, _ = done.stderr.split("done")
    assert "not trusted" not in when_sound
    assert "not trusted" in when_faulty


def test_the_coupled_models_chunk_follows_the_cards_memory():
    net = ccrn.Network(30, 30)
    model = models.choose(net, "coupled")
    with placement.on_card():
        footprint = model.footprint(net)
    sizes = [job.batch_that_fits(gigabytes << 30, footprint, work=0) for gigabytes in (1, 8, 48)]
    assert sizes == [1, 4, 32]  # of 177 MB each


@slow
@pytest.mark.parametrize(
    ("call", "cpu_rate", "tolerance"),
    [
        (lambda: ccrn.optimize(NET, [0.1, 0.25], ccrn.Grid(4, chunk_size=256), "coupled"), 300, 0),
        (lambda: ccrn.evaluate(NET, POLICIES, np.linspace(0, 0.35, 4000)), 1000, 1e-11),
    ],
    ids=["grid", "batch"],
)
def test_a_fast_card_joins_and_does_most(call, cpu_rate, tolerance, caplog, monkeypatch):
    monkeypatch.setattr(batch_job, "_CPU_BATCH_WORK", 1e5)
    expected = call()
    with stand_in.installed(StandIn()), stand_in.slow_cpu(cpu_rate), tally.recording() as counts:
        found = call()
    assert_same(found, expected, tolerance)
    assert counts["gpu:0"] > counts["cpu"]
    assert not caplog.text


@slow
def test_a_fast_card_joins_a_gradient_with_the_users_optimiser(caplog):
    def call():
        noisy = optax.chain(optax.add_noise(1e-12, 0.5, key=0), optax.sgd(0.01))
        method = ccrn.Gradient(steps=400, starts=8, optimizer=noisy, hops=0)
        return ccrn.optimize(NET, [0.1, 0.25], method, "coupled")

    expected = call()
    with stand_in.installed(StandIn()), stand_in.slow_cpu(40), tally.recording() as counts:
        found = call()
    np.testing.assert_allclose(found.history, expected.history, rtol=0, atol=1e-12)
    assert found.evaluated == expected.evaluated
    assert counts["gpu:0"] > counts["cpu"]
    assert not caplog.text


def test_short_jobs_start_no_card(monkeypatch):
    monkeypatch.setattr(team, "CardProcess", None)
    with stand_in.installed(StandIn(expected_seconds=None)), tally.recording() as counts:
        for call in KINDS.values():
            call()
        many = ccrn.service_rates(NET, POLICIES, np.linspace(0, 1, 20_000))
    assert_same(many, ccrn.service_rates(NET, POLICIES, np.linspace(0, 1, 20_000)))
    assert set(counts) == {"cpu"}


@slow
def test_a_checkpoint_resumes_on_any_card(tmp_path):
    class Pause(Exception):
        pass

    def search(progress=None, checkpoint=tmp_path / "search"):
        grid = ccrn.Grid(4, chunk_size=256, checkpoint=checkpoint)
        return ccrn.optimize(NET, [0.1, 0.25], grid, "coupled", progress=progress)

    reached = []

    def pause(done, total, best):
        reached.append(done)
        raise Pause

    cards = [StandIn(), StandIn(error=1e-6), StandIn(fault="fails"), StandIn(largest_batch=0)]
    for card in [*cards, StandIn(largest_batch=100)]:
        with stand_in.chosen(card), pytest.raises(Pause):
            search(pause)
    with pytest.raises(Pause):
        search(pause)
    assert reached == sorted(set(reached))
    with stand_in.installed(StandIn()), stand_in.slow_cpu(300), tally.recording() as counts:
        found = search()
    assert counts["gpu:0"] > 0
    assert found.evaluated == 4**8
    assert_same(found, search(checkpoint=None))


COMPILING_FOR_EVER = """
import ccrn_jax as ccrn, psutil, stand_in

def progress(done, total, best):
    for child in psutil.Process().children():
        print(child.pid, flush=True)

with stand_in.installed(stand_in.StandIn(compile_seconds=3600)):
    grid = ccrn.Grid(3, time_limit=600)
    ccrn.optimize(ccrn.Network(3, 3), 0.25, grid, "coupled", progress=progress)
"""


@slow
def test_ctrl_c_does_not_wait_for_a_compilation():
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "cwd": TESTS / "support"}
    with subprocess.Popen([sys.executable, "-c", COMPILING_FOR_EVER], **options) as user:
        try:
            helper = psutil.Process(int(user.stdout.readline()))
            os.kill(user.pid, signal.SIGINT)
            _, errors = user.communicate(timeout=60)
        finally:
            user.kill()
    assert errors.rstrip().endswith(b"KeyboardInterrupt")
    assert not helper.is_running() or helper.status() == psutil.STATUS_ZOMBIE
