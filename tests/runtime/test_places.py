"""One search gives one answer wherever it runs, and however it is interrupted."""

import functools
import json
import os
import signal
import subprocess
import sys

import distributed
import numpy as np
import pytest

import ccrn_jax as ccrn
import commands

NET, LOADS = ccrn.Network(2, 2), [0.2, 0.23, 0.33]
SEARCH = "optimize -M 2 -N 2 --lambda-p 0.2,0.23,0.33 --method grid --levels 3 --json"
# The command line, made to signal its process group after a few spans.
INTERRUPTED = """
import os, sys
from ccrn_jax import cli
from ccrn_jax.runtime import spans

merge, spans._SAVE_SECONDS = spans.merge, float(sys.argv[2])
def merge_or_die(*arguments, calls=[]):
    calls.append(0)
    if len(calls) == 6:
        os.killpg(0, int(sys.argv[1]))
    return merge(*arguments)
spans.merge = merge_or_die
sys.exit(cli.run(sys.argv[3:]))
"""


@functools.cache
def expected():
    best = ccrn.optimize(NET, LOADS, ccrn.Grid(3))
    assert best.evaluated == 3**12
    return answer(best)


def answer(result):
    if isinstance(result, ccrn.Optimum):
        result = vars(result) | {"policy": vars(result.policy)}
    arrays = result["mu_s"], result["policy"]["a"], result["policy"]["b"]
    return [np.asarray(x).tolist() for x in arrays], result["evaluated"], result["complete"]


@pytest.mark.slow
def test_four_devices(tmp_path):
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=4"
    run = functools.partial(commands.start, folder=tmp_path, XLA_FLAGS=flags)
    assert len(commands.finish(run("info --json"))["devices"]) == 4
    assert answer(commands.finish(run(SEARCH))) == expected()
    climbed = commands.finish(run(SEARCH.replace("grid --levels", "gradient --starts")))
    assert climbed["complete"]
    assert max(climbed["gap"]) < 1e-6


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        victims = [next(iter(client.run(os.getpid).values()))]

        def kill_one(done, total, mu_s):
            if victims and total / 100 < done < total:
                os.kill(victims.pop(), signal.SIGKILL)

        best = ccrn.optimize(NET, LOADS, ccrn.Grid(3, scheduler=client), progress=kill_one)
        assert not victims
        assert answer(best) == expected()
        by_address = ccrn.optimize(NET, LOADS, ccrn.Grid(3, scheduler=cluster.scheduler_address))
        np.testing.assert_array_equal(by_address.policy.b, best.policy.b)


@pytest.mark.parametrize(
    ("number", "save_every", "status", "start", "resume"),
    [
        (signal.SIGKILL, 0, -9, "", "--workers 2"),
        (signal.SIGTERM, 1000, 143, "", None),
        (signal.SIGINT, 1000, 130, "--workers 1", None),
    ],
)
def test_killed_and_resumed(tmp_path, number, save_every, status, start, resume):
    search, path = f"{SEARCH} --checkpoint search.json", tmp_path / "search.json"
    arguments = f"{number:d} {save_every} {search} {start}".split()
    options = {"capture_output": True, "text": True, "timeout": 240, "start_new_session": True}
    stopped = subprocess.run(
        [sys.executable, "-c", INTERRUPTED, *arguments], cwd=tmp_path, **options
    )
    assert stopped.returncode == status
    assert number == signal.SIGKILL or not json.loads(stopped.stdout)["complete"]
    assert "Traceback" not in stopped.stderr
    assert 0 < json.loads(path.read_text())["evaluated"] < 3**12

    if resume:
        result = commands.finish(commands.start(f"{search} {resume}", tmp_path))
    else:
        result = ccrn.optimize(NET, LOADS, ccrn.Grid(3, checkpoint=path))
    assert answer(result) == expected()
