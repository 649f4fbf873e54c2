"""What a search holds when its time runs out. The clock here moves only as policies are solved."""

import math
import threading
import time

import numpy as np
import pytest

import ccrn_jax as ccrn
from ccrn_jax.analysis.interface import Model
from ccrn_jax.runtime import deadlines
from ccrn_jax.search import evaluations
from ccrn_kernels.native import decisions
from samples import assert_close

NET = ccrn.Network(4, 4)
SENSING = ccrn.Network(4, 4, p_md=0.1, listen_cost=0.3)
LOADS = np.linspace(0.02, 0.22, 12)
METHODS = {
    "warm": lambda limit: ccrn.Gradient(time_limit=limit, warm_start=True),
    "gradient": lambda limit: ccrn.Gradient(time_limit=limit),
    "branch": lambda limit: ccrn.Branch(time_limit=limit),
    "grid": lambda limit: ccrn.Grid(2, time_limit=limit),
}
SECONDS_A_CALL = 0.3


@pytest.fixture
def clock(monkeypatch, instruction_set):
    """Each call of the kernel takes 0.3 s, and a step of an ascent or a grid never comes back."""
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    monkeypatch.setattr(evaluations, "at_once", lambda *_, **__: 2)
    monkeypatch.setattr(evaluations, "seconds_for", lambda _, __, count: count * SECONDS_A_CALL / 2)

    def slowed(function):
        def call(*arguments):
            now[0] += SECONDS_A_CALL
            return function(*arguments)

        return call

    def give_up(deadline, function):
        now[0] = max(now[0], deadline)
        raise deadlines.OutOfTime

    monkeypatch.setattr(Model, "evaluate", slowed(Model.evaluate))
    monkeypatch.setattr(decisions, "solve", slowed(decisions.solve))
    monkeypatch.setattr(deadlines, "call_before", give_up)
    return now


@pytest.mark.parametrize("instruction_set", ["baseline"], indirect=True)
@pytest.mark.parametrize("limit", [0.1, 2.5, pytest.param(8, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", METHODS)
@pytest.mark.parametrize(
    ("net", "model", "max_delay"),
    [(NET, "coupled", None), (SENSING, "coupled", 30), (SENSING, "decoupled", None)],
    ids=["coupled", "delay", "decoupled"],
)
def test_it_ends_in_time_with_true_numbers(clock, net, model, max_delay, name, limit):
    best = ccrn.optimize(net, LOADS, METHODS[name](limit), model, max_delay=max_delay)
    assert clock[0] <= limit + 1 + SECONDS_A_CALL
    assert not best.complete
    assert best.stable[0]
    assert best.stable.all() or limit < 8 or max_delay

    again = ccrn.evaluate(net, best.policy, LOADS, model)
    assert_close(again.mu_s[best.stable], best.mu_s[best.stable], 1e-10)
    assert_close(again.rho[0], best.rho[0], 1e-12)
    assert not best.converged[~best.stable].any()
    proved = ccrn.optimize(net, LOADS[[0, 5, 11]], None, model) if max_delay is None else None
    assert proved is None or ((best.mu_s + best.gap)[[0, 5, 11]] >= proved.mu_s).all()
    assert ((best.gap >= 0) & (best.mu_s + best.gap <= 0.4 + 1e-13)).all()


def test_a_late_call_is_given_up():
    released = threading.Event()
    with pytest.raises(deadlines.OutOfTime):
        deadlines.call_before(time.monotonic() + 0.01, released.wait)
    released.set()
    assert deadlines.call_before(math.inf, threading.current_thread) is threading.main_thread()
    with pytest.raises(ZeroDivisionError):
        deadlines.call_before(time.monotonic() + 600, lambda: 1 / 0)


@pytest.mark.parametrize("name", ["warm", "branch", "grid"])
def test_a_limit_that_is_not_reached_changes_nothing(name):
    net, loads = ccrn.Network(2, 2), [0.1, 0.2, 0.3]
    free, limited = (ccrn.optimize(net, loads, METHODS[name](t), "coupled") for t in (None, 600))
    assert limited.complete
    assert_close([limited.policy.a, limited.policy.b], [free.policy.a, free.policy.b], 0)
    assert_close([limited.mu_s, limited.gap], [free.mu_s, free.gap], 1e-14)
