"""How the CPU and the cards share a job. `tests/runtime/test_cards.py` has the real jobs."""

import collections
import contextlib
import math
import pickle
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stand_in
import toy_job
from ccrn_kernels.sharing import job, process, team
from ccrn_kernels.sharing.card import Roster
from ccrn_kernels.sharing.work_queue import WorkQueue
from samples import TESTS
from stand_in import StandIn
from toy_job import Squares


@pytest.fixture(autouse=True)
def _nothing_learnt():
    with stand_in.installed():
        yield


@pytest.fixture
def started(monkeypatch):
    """The processes that have been started for cards."""
    processes = []

    class Watched(process.CardProcess):
        def __init__(self, card):
            super().__init__(card)
            processes.append(self._process)

    monkeypatch.setattr(team, "CardProcess", Watched)
    return processes


def until(condition, shared, cpu_rate=2000):
    """Shares one short part of an endless job after another, until `condition(counts)` holds."""
    give_up = time.monotonic() + 120
    counts = collections.Counter()
    while not condition(counts):
        counts += toy_job.share(shared, 400, cpu_rate, items_after=math.inf)
        assert time.monotonic() < give_up


@given(st.integers(1, 60), st.data())
def test_every_item_is_done_whatever_the_cards_deliver(count, data):
    queue, done, claims = WorkQueue(count), np.zeros(count, bool), []
    while queue.left:
        action = data.draw(st.sampled_from(["take", "claim", "finish"]))
        length = data.draw(st.integers(1, 9))
        if action == "claim" and queue.free:
            claims.append(queue.claim(length))
        elif action == "finish" and claims:
            claim = claims.pop(length % len(claims))
            assert queue.finish(claim) == (~done[claim]).sum()
            done[claim] = True
        else:
            taken = queue.take(length)
            assert taken.start < taken.stop
            assert not done[taken].any()
            done[taken] = True
        assert queue.left == (~done).sum()


def test_a_short_job_starts_no_card(started):
    cards = Roster(may_join=(StandIn(expected_seconds=None),))
    assert toy_job.run(cards, 1000, cpu_rate=2000) == {"cpu": 1000}
    assert not started


def test_nor_does_a_long_one_whose_time_is_nearly_up(started):
    cards = Roster(may_join=(StandIn(expected_seconds=0.5),))
    toy_job.run(cards, 400, cpu_rate=2000, items_after=math.inf, most_seconds_after=0.4)
    assert not started
    toy_job.run(cards, 400, cpu_rate=2000, items_after=math.inf)
    assert len(started) == 1


def test_a_compilation_that_never_ends_is_killed(started, caplog):
    cards = Roster(may_join=(StandIn(compile_seconds=3600),))
    assert toy_job.run(cards, 4000, cpu_rate=2000) == {"cpu": 4000}
    assert started[0].wait(60) == -9
    assert not caplog.text


def test_the_faster_of_two_cards_does_more():
    cards = StandIn("gpu:0", rate=3000), StandIn("gpu:1", rate=12_000)
    with team.Team(Squares(), Roster(may_join=cards)) as shared:
        until(lambda counts: len(counts) == 3, shared, cpu_rate=1000)
        counts = toy_job.share(shared, 20_000, cpu_rate=1000)
        assert shared.least_count(most_seconds=10) > 2 * 64
        assert shared.least_count(most_seconds=0) == 8
    assert counts["gpu:1"] > counts["gpu:0"] > counts["cpu"]


def test_a_card_that_is_slower_than_a_core_gets_no_work(started, caplog):
    with team.Team(Squares(), Roster(may_join=(StandIn(rate=400 / team.cores()),))) as shared:
        until(lambda counts: len(counts) > 1 or (started and started[0].poll()), shared)
        assert toy_job.share(shared, 400, cpu_rate=2000) == {"cpu": 400}
    assert not caplog.text


def test_a_card_that_hangs_on_its_claim_holds_nothing_up(started):
    with team.Team(Squares(), Roster(may_join=(StandIn(),))) as shared:
        until(lambda counts: counts["gpu:0"], shared)
        started[0].send_signal(signal.SIGSTOP)
        toy_job.share(shared, 400, cpu_rate=2000)
        assert toy_job.share(shared, 400, cpu_rate=2000) == {"cpu": 400}


FAULTS = {
    "lying": (StandIn(), Squares(card_error=1e-3), "is not trusted, since it gave 0.001 where"),
    "failing": (StandIn(fault="fails"), Squares(), "failed (INTERNAL: an illegal memory access)"),
    "later": (StandIn(fault="fails later"), Squares(), "failed (INTERNAL: the card has fallen"),
    "full": (StandIn(largest_batch=0), Squares(), "has too little free memory"),
    "crashing": (StandIn(fault="crashes"), Squares(), "failed (its process ended with status 139)"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_card_is_dropped_with_one_note(fault, caplog):
    faulty, squares, note = FAULTS[fault]
    with team.Team(squares, Roster(may_join=(faulty,))) as shared:
        until(lambda _: caplog.messages, shared)
        assert toy_job.share(shared, 400, cpu_rate=4000) == {"cpu": 400}
    (message,) = caplog.messages
    assert message.startswith(f"gpu:0 {note}")


@pytest.mark.parametrize("fault", ["lying", "failing", "later", "full"])
def test_so_is_one_that_the_user_chose(fault, caplog):
    faulty, squares, note = FAULTS[fault]
    for _ in range(2):
        assert toy_job.run(Roster(chosen=faulty), 200, math.inf, squares) == {"cpu": 200}
    (message,) = caplog.messages
    assert note in message


def test_a_check_that_compared_nothing_does_not_count(caplog):
    squares = Squares(card_error=1, hard_below=1)
    assert toy_job.run(Roster(chosen=StandIn()), 200, math.inf, squares) == {"cpu": 200}
    assert "not trusted" in caplog.text


def test_a_card_that_was_too_slow_is_woken_when_the_cpu_slows_down():
    with team.Team(Squares(), Roster(may_join=(StandIn(rate=2000),))) as shared:
        until(lambda counts: counts["gpu:0"], shared)
        toy_job.share(shared, 64, cpu_rate=math.inf)
        toy_job.share(shared, 64, cpu_rate=40)
        assert not shared._drivers[0].is_dropped  # as it is after a minute of waiting


def test_a_smaller_batch_belongs_to_one_job(caplog):
    cards = Roster(chosen=StandIn(largest_batch=20))
    with team.Team(Squares(), cards) as shared:
        assert toy_job.share(shared, 200, cpu_rate=1) == {"gpu:0": 200}
        assert shared.least_count(1) == 16
    with team.Team(Squares(), Roster(chosen=StandIn())) as shared:
        toy_job.share(shared, 200, cpu_rate=1)
        assert shared.least_count(1) == 64
    assert not caplog.text


def test_a_cards_process_dies_with_the_users():
    script = """
import os, stand_in, threading, time, toy_job
from ccrn_kernels.sharing.process import CardProcess
helper = CardProcess(stand_in.StandIn(compile_seconds=3600))
helper.batch_size(toy_job.Squares())
threading.Thread(target=helper.check, args=[toy_job.Squares(), None, 1], daemon=True).start()
print(helper._process.pid, flush=True)
time.sleep(0.3)
os._exit(0)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=TESTS / "support", capture_output=True, timeout=120
    )
    give_up = time.monotonic() + 60
    with contextlib.suppress(psutil.NoSuchProcess):
        helper = psutil.Process(int(done.stdout))
        while helper.status() != psutil.STATUS_ZOMBIE:
            assert time.monotonic() < give_up
            time.sleep(0.05)


def test_a_worker_finds_its_own_cards():
    theirs = StandIn("gpu:7")
    sent = [pickle.dumps(each) for each in (Roster(), Roster(may_join=()), Roster(StandIn()))]
    with stand_in.installed(theirs):
        assert [pickle.loads(each) for each in sent] == [
            Roster(),
            Roster(may_join=(theirs,)),
            Roster(chosen=theirs),
        ]
    assert not any(pickle.loads(each).has_cards for each in sent)


def test_agreement_allows_rounding_but_not_float32():
    values = np.array([0.1, np.nan, np.inf, 0, 1e9 / 7])
    job.require_agreement(values * (1 + 1e-12), values)
    for wrong in (values.astype(np.float32), np.nan_to_num(values), values + 1e-8):
        with pytest.raises(job.Disagreement):
            job.require_agreement(wrong, values)
