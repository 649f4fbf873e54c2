"""Each mistake in a user's system is refused, with its cause, its state and its line."""

import dataclasses
import itertools
import math
import random

import jax
import numpy as np
import pytest

import ccrn_jax as ccrn
from ccrn_jax import progress
from ccrn_jax.model.played import exploring, orders
from played import Paper


def system_with(**functions):
    members = {
        "start": lambda self: {"battery": 0, "queues": [0, 0]},
        "held": lambda self, s: 0,
        "slot": lambda self, s, now: None,
    }
    return type("Mine", (ccrn.System,), members | functions)()


def refusal(system):
    with pytest.raises(ValueError, match=r"^Mine") as caught:
        ccrn.evaluate(system, ccrn.Policy(0.5, 0.5), 0.1)
    return str(caught.value)


def grows(self, s, now):
    s.battery += now.chance(0.5)  # here
    s.queues[0] = 1


def doubles(self, s, now):
    s.battery = 2 * s.battery + 1  # here


def reads_misspelt(self, s, now):
    s.battery = min(s.batery + 1, 2)  # here


def sets_misspelt(self, s, now):
    s.batery = 1  # here
    s.battery = 1


def goes_negative(self, s, now):
    s.battery = min(s.battery + 1, 3)
    if s.battery == 3:
        s.queues[1] -= 1  # here
    s.battery += 0


def spend(s):
    s.battery += 0.5  # here


def is_fractional(self, s, now):
    spend(s)
    s.queues.reverse()


def lengthens(self, s, now):
    s.queues.append(0)  # here


def is_no_number(self, s, now):
    s.battery = None  # here


def deletes(self, s, now):
    del s.battery  # here


def too_likely(self, s, now):
    now.chance(1.5)  # here


def not_a_chance(self, s, now):
    now.chance(math.nan)  # here


def picks_badly(self, s, now):
    now.pick([0.5, 0.4])  # here


def loops_on_success(self, s, now):
    while now.chance(0.5):  # here
        pass


def loops_on_failure(self, s, now):
    while not now.chance(0.5):  # here
        pass


def branches_widely(self, s, now):
    s.battery = min(sum(now.chance(0.5) for _ in range(30)), 1)  # here


def chooses_twice(self, s, now):
    if now.choose():
        now.choose()  # here


def serves_when_idle(self, s, now):
    now.serve()  # here


def serves_twice(self, s, now):
    now.serve()
    now.serve()  # here


def draws_rarely(self, s, now):
    s.battery = random.random() < 1e-12  # here


def draws_from_numpy(self, s, now):
    s.battery = np.random.rand() < 1e-12  # here


def counts_badly(self, s, now):
    now.count("energy", math.inf)  # here


def divides(self, s, now):
    s.battery = 1 // s.battery  # here


@pytest.mark.parametrize(
    ("slot", "words"),
    [
        (grows, "battery has reached 499, and may grow without end"),
        (doubles, "may grow without end"),
        (reads_misspelt, "read batery, which is no variable. Did you mean battery?"),
        (sets_misspelt, "set batery, which is no variable. Did you mean battery?"),
        (
            goes_negative,
            "queues the value -1, which is negative. A busy slot, from the state battery = 2,",
        ),
        (is_fractional, "battery the value 0.5, which is not whole"),
        (lengthens, "must stay a list of 2"),
        (is_no_number, "is no number"),
        (deletes, "left out the variable battery"),
        (too_likely, "now.chance 1.5, which is no probability"),
        (not_a_chance, "now.chance nan"),
        (picks_badly, "add up to 0.9"),
        (loops_on_success, "loop of chances may never end"),
        (loops_on_failure, "loop of chances may never end"),
        (branches_widely, "more than 1,100 paths"),
        (chooses_twice, "now.choose a second time"),
        (serves_when_idle, "now.serve in an idle slot"),
        (serves_twice, "now.serve a second time"),
        (draws_rarely, "Use now.chance"),
        (draws_from_numpy, "Use now.chance"),
        (counts_badly, "no finite number"),
        (divides, "raised ZeroDivisionError"),
    ],
)
def test_a_mistake_in_the_slot(slot, words, monkeypatch):
    monkeypatch.setattr(exploring, "MAX_STATES", 501)
    monkeypatch.setattr(exploring, "MAX_PATHS_OF_A_SLOT", 1100)
    message = refusal(system_with(slot=slot))
    assert words in message
    assert "slot, from the state battery = " in message
    assert "test_mistakes.py, line " in message
    assert message.endswith("# here")


def test_a_generator_or_a_memory_of_its_own():
    generator, turns = np.random.default_rng(0), itertools.count()
    slots = [
        lambda self, s, now: setattr(s, "battery", generator.integers(50)),
        lambda self, s, now: setattr(s, "battery", now.chance(generator.random())),
        lambda self, s, now: setattr(s, "battery", next(turns) % 2 and now.chance(0.5)),
    ]
    for slot in slots:
        message = refusal(system_with(slot=slot))
        assert "played twice" in message
        assert "now.chance" in message


@pytest.mark.parametrize(
    ("functions", "words"),
    [
        ({"start": lambda self: [0, 0]}, "start must return a dictionary"),
        ({"start": lambda self: {"x": -1}}, "start gave x the value -1"),
        ({"start": lambda self: {"x": [[0], [1]]}}, "Lists cannot be nested"),
        ({"held": lambda self, s: 0.5}, "held returned 0.5, which is not whole"),
        ({"held": lambda self, s: s.relay}, "held read relay, which is no variable. Those are"),
        ({"sees": lambda self, s: s.battery}, "sees must return a dictionary"),
        ({"sees": lambda self, s: {"x": 2000, "y": 2000}}, "shape (2001, 2001)"),
        ({"slot": lambda self, s, now: {"battery": 1}}, "must change s"),
        ({"slot": lambda self, s, now: now.count("battery")}, "is a variable too"),
    ],
)
def test_a_mistake_elsewhere(functions, words):
    assert words in refusal(system_with(**functions))


def test_the_other_limits(monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(exploring, "MAX_PATHS", 100)
        with pytest.raises(ValueError, match="more than 100 paths over all its states"):
            ccrn.evaluate(Paper(), ccrn.Policy(1, 0), 0.1)
    monkeypatch.setattr(orders, "MAX_BAND", 50)
    with pytest.raises(ValueError, match="Paper is too large to solve: its 16 states"):
        ccrn.evaluate(Paper(), ccrn.Policy(1, 0), 0.1)


@pytest.mark.slow
def test_growth_is_refused_at_the_real_limit():
    assert "more than 20,000 states" in refusal(system_with(slot=grows))
    with pytest.raises(ValueError, match="at most 3,000 states; got 3,025"):
        ccrn.evaluate(Paper(54, 54), ccrn.Policy(1, 0), 0.1, "coupled")


def test_what_is_no_system(x64):
    with pytest.raises(ValueError, match=r"as in Paper\(\)"):
        ccrn.region(Paper)
    with pytest.raises(TypeError, match="held"):
        type("NoHeld", (ccrn.System,), {"start": None, "slot": None})()
    with pytest.raises(ValueError, match="not along a System's fields"):
        jax.grad(lambda delta: ccrn.evaluate(Paper(delta=delta), ccrn.Policy(1, 0), 0.1).mu_s)(0.5)
    with pytest.raises(
        ValueError, match=r"\(..., 4, 4\) for the battery and relay that Paper sees"
    ):
        ccrn.evaluate(Paper(), ccrn.Policy(np.ones((3, 3)), 0), 0.1)


def test_what_is_no_mistake():
    def slot(self, s, now):
        s.battery -= 5  # values are checked only at the end
        s.battery = np.int8(now.pick(np.array([0.25, 0, 0.75])))
        s.queues = np.array([now.chance(1), 2.0 * now.chance(0)])
        now.chance(1 + 2e-16)

    states = system_with(slot=slot).states
    assert [(s["battery"], s["queues"]) for s in states] == [(0, [0, 0]), (0, [1, 0]), (2, [1, 0])]


def test_a_system_that_is_not_frozen_is_played_again_and_leaves_its_results_alone():
    @dataclasses.dataclass
    class Coin(ccrn.System):
        p: float
        start = dict
        held = lambda self, s: 0  # noqa: E731

        def slot(self, s, now):
            if now.busy and now.chance(self.p):
                now.serve()

    coin = Coin(0.5)
    first = ccrn.evaluate(coin, ccrn.Policy(0, 0), 0.1)
    coin.p = 0.25
    assert ccrn.evaluate(coin, ccrn.Policy(0, 0), 0.1).rho == pytest.approx(0.4)
    assert (first.network.p, first.rho) == (0.5, pytest.approx(0.2))


def test_progress_shows_only_if_it_takes_long(monkeypatch, capsys):
    assert Paper().shape == (4, 4)
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(progress, "_PATIENCE_OF_A_LOG", 0)
    assert Paper().shape == (4, 4)
    assert "finding the states of Paper: 1 played" in capsys.readouterr().err
