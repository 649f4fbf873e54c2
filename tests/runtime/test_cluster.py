"""A cluster that has no workers, dies or is set up wrongly. Each listens on loopback only."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time

import distributed
import pytest

import ccrn_jax as ccrn
import commands
from ccrn_jax.runtime import cluster, spans

NET, LOADS = ccrn.Network(2, 2), [0.2, 0.23, 0.33]
SEARCH = "optimize -M 2 -N 2 --lambda-p 0.2,0.23,0.33 --method grid --levels 3 --json"
PRIVATE = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
NOT_INSTALLED = "import sys; sys.modules['ccrn_jax'] = None"
ANOTHER_VERSION = "import ccrn_jax.version as v; v.__version__ = '0.0.1'"
DYING = "import os, ccrn_jax.runtime.cluster as c; c._same_version = lambda *_: os._exit(1)"
FAILING = "import ccrn_jax.runtime.cluster as c; c._same_version = lambda *_: {}['its device']"


@pytest.fixture
def dask(tmp_path):
    """Starts a scheduler or a worker, after some code of the test's."""
    with contextlib.ExitStack() as processes:

        def start(role, first="pass"):
            program = f"{first}\nfrom distributed.cli.dask_{role} import main; main()"
            own = ["--port", "0"] if role == "scheduler" else ["--no-nanny", "--nthreads", "1"]
            process = subprocess.Popen(
                [sys.executable, "-c", program, *PRIVATE, *own, "--scheduler-file", "cluster.json"],
                cwd=tmp_path,
                env=os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"},
                stderr=subprocess.DEVNULL,
            )
            processes.enter_context(process)
            processes.callback(process.kill)
            return process

        yield start


@pytest.fixture
def begun(tmp_path):
    """A checkpoint with some work in it, and the best policies so far."""
    method = ccrn.Grid(3, checkpoint=tmp_path / "search.json", time_limit=1e-9)
    return ccrn.optimize(NET, LOADS, method)


@pytest.mark.parametrize(
    ("scheduler", "worker", "cause"),
    [
        (NOT_INSTALLED, None, "the scheduler at tcp://127.0.0.1:{port} needs ccrn-jax"),
        ("pass", NOT_INSTALLED, "a worker needs ccrn-jax"),
        ("pass", ANOTHER_VERSION, "a worker has ccrn-jax 0.0.1"),
        ("pass", DYING, "one task killed 1 worker"),
        ("pass", FAILING, "a task failed on the cluster: KeyError: 'its device'"),
    ],
    ids=["scheduler", "worker", "version", "killed", "failed"],
)
def test_a_failure_is_named_and_loses_nothing(run, dask, begun, tmp_path, scheduler, worker, cause):
    saved = (tmp_path / "search.json").read_text()
    dask("scheduler", scheduler)
    if worker:
        dask("worker", worker)
    outcome = run(f"{SEARCH} --scheduler cluster.json --checkpoint search.json")
    port = json.loads((tmp_path / "cluster.json").read_text())["address"].split(":")[-1]
    assert outcome.status == 1
    assert outcome.err.splitlines()[-1].startswith(f"error: {cause.format(port=port)}")
    so_far = json.loads(outcome.out)
    assert (so_far["mu_s"], so_far["complete"]) == (begun.mu_s.tolist(), False)
    assert (tmp_path / "search.json").read_text() == saved


def test_the_command_says_what_it_waits_for_and_what_it_lost(dask, begun, tmp_path):
    scheduler = dask("scheduler")
    search = commands.start(f"{SEARCH} --scheduler cluster.json --checkpoint search.json", tmp_path)
    try:
        assert "waiting for workers" in search.stderr.readline()
        scheduler.kill()
        output, errors = search.communicate(timeout=120)
    finally:
        search.kill()
    assert search.returncode == 1
    assert [line.split(" at ")[0] for line in errors.splitlines()] == [
        "note: stopped: these are the best policies so far",
        "error: lost the scheduler",
    ]
    assert json.loads(output)["evaluated"] == begun.evaluated


def test_no_workers_and_then_a_frozen_scheduler(dask, run, tmp_path, monkeypatch):
    scheduler = dask("scheduler")
    outcome = run(f"{SEARCH} --scheduler-file cluster.json --time-limit 0.1")
    assert (outcome.json()["evaluated"], outcome.json()["complete"]) == (0, False)
    assert "waiting for workers" in outcome.err
    assert "before any policy was tried" in outcome.err

    with distributed.Client(scheduler_file=tmp_path / "cluster.json") as client:
        scheduler.send_signal(signal.SIGSTOP)
        monkeypatch.setattr(cluster, "_FIRST_SECONDS", 0)
        assert not ccrn.optimize(
            NET, LOADS, ccrn.Grid(3, scheduler=client, time_limit=0.1)
        ).complete
        monkeypatch.setattr(cluster, "_SILENT_SECONDS", 0.5)
        with pytest.raises(OSError, match="lost the scheduler"):
            ccrn.optimize(NET, LOADS, ccrn.Grid(3, scheduler=client))
        scheduler.send_signal(signal.SIGCONT)
    with pytest.raises(ValueError, match="scheduler is a client that is closed"):
        ccrn.optimize(NET, LOADS, ccrn.Grid(3, scheduler=client))


def test_a_search_outlives_its_scheduler_in_its_checkpoint(tmp_path, monkeypatch):
    """The workers come late, and are threads here, so that they compile nothing anew."""
    monkeypatch.setattr(spans, "_SAVE_SECONDS", 1e9)
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp://"}
    path, seen = tmp_path / "search.json", []
    with distributed.LocalCluster(n_workers=0, processes=False, **options) as local:
        monkeypatch.setattr(cluster.warnings, "warn", lambda *_, **__: local.scale(1))

        def shut_down(done, total, mu_s):
            seen.append(done)
            if len(seen) == 3:
                local.close()
                time.sleep(0.2)

        method = ccrn.Grid(3, scheduler=local.scheduler_address, checkpoint=path)
        with pytest.raises(OSError, match="lost the scheduler"):
            ccrn.optimize(NET, LOADS, method, progress=shut_down)
    assert json.loads(path.read_text())["evaluated"] == seen[-1] < 3**12
    resumed, whole = (ccrn.optimize(NET, LOADS, ccrn.Grid(3, checkpoint=p)) for p in (path, None))
    assert resumed.mu_s.tolist() == whole.mu_s.tolist()


@pytest.mark.parametrize(
    ("content", "cause"), [(None, "no file"), ("", "no address"), ("[1]", "no address")]
)
def test_a_scheduler_file_that_is_none(tmp_path, monkeypatch, content, cause):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0)
    if content is not None:
        (tmp_path / "cluster.json").write_text(content)
    with pytest.raises(ValueError, match=f"^scheduler .*cluster.json .*{cause}"):
        ccrn.optimize(NET, LOADS, ccrn.Grid(3, scheduler=tmp_path / "cluster.json"))
