"""The work keeps to the cores that the process was given."""

import json
import os
import subprocess
import sys

import pytest

from ccrn_kernels.execution import cores
from ccrn_kernels.primitive import backend


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A function that sets up 16 cores and these files of control groups."""

    def set_up(memberships, files):
        (tmp_path / "cgroup").write_text(memberships)
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    monkeypatch.setattr(cores, "_MEMBERSHIPS", tmp_path / "cgroup")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(cores, "_of_quota", cores._of_quota.__wrapped__)
    monkeypatch.setattr(cores, "_asked_for", cores._asked_for.__wrapped__)
    monkeypatch.setattr(cores, "_in_mask", lambda: 16)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    return set_up


V1 = "5:memory:/other\n4:cpu,cpuacct:/docker/a\n0::/\n"
PERIOD = {"cpu,cpuacct/cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("memberships", "files", "expected"),
    [
        ("0::/\n", {}, 16),
        ("0::/\n", {"cpu.max": "max 100000"}, 16),
        ("0::/\n", {"cpu.max": "400000 100000"}, 4),
        ("0::/\n", {"cpu.max": "150000 100000"}, 2),
        ("0::/\n", {"cpu.max": "1000 100000"}, 1),
        ("0::/\n", {"cpu.max": "6400000 100000"}, 16),
        ("0::/a/b:c\n", {"a/cpu.max": "300000 100000", "a/b:c/cpu.max": "800000 100000"}, 3),
        ("0::/a/b\n", {"a/b/cpu.max": "100000 50000", "a/c/cpu.max": "1 100000"}, 2),
        (V1, PERIOD | {"cpu,cpuacct/cpu.cfs_quota_us": "500000"}, 5),
        (V1, PERIOD | {"cpu,cpuacct/cpu.cfs_quota_us": "-1"}, 16),
    ],
)
def test_a_quota(machine, memberships, files, expected):
    machine(memberships, files)
    assert cores.cores() == expected
    assert cores.may_oversubscribe() == (expected == 16)


@pytest.mark.parametrize(
    ("text", "expected"),
    [("3", 3), (" 4,2 ", 4), ("64", 8), ("", 8), ("0", 8), ("-2", 8), ("many", 8), ("1.5", 8)],
)
def test_omp_num_threads_beside_a_quota(machine, monkeypatch, text, expected):
    machine("0::/\n", {"cpu.max": "800000 100000"})
    monkeypatch.setenv("OMP_NUM_THREADS", text)
    assert cores.cores() == expected


def test_with_no_control_groups(machine):
    assert cores.limits() == {"affinity": 16}


# Prints how many threads did a tenth or more of some work, on NumPy arrays and then under jit.
BUSY_THREADS = """
import jax, numpy as np, psutil
jax.config.update("jax_enable_x64", True)
jax.devices()  # so XLA's pool has a thread on each core
import ccrn_jax as ccrn

def busy(work):
    def seconds():
        return {each.id: each.user_time for each in psutil.Process().threads()}
    work()
    before = seconds()
    work()
    spent = [now - before.get(thread, 0) for thread, now in seconds().items()]
    return sum(each > sum(spent) / 10 for each in spent)

net = ccrn.Network(20, 20)
policy = ccrn.Policy(*np.random.default_rng(0).random((2, 2000, *net.shape)))
compiled = jax.jit(lambda policy: ccrn.evaluate(net, policy, 0.25).mu_s)
print(busy(lambda: ccrn.evaluate(net, policy, 0.25)), busy(lambda: np.array(compiled(policy))))
"""


@pytest.mark.slow
@pytest.mark.skipif(not backend.uses_native() or cores.cores() < 2, reason="no threads to limit")
@pytest.mark.parametrize("limit", ["1", "2"])
def test_so_many_threads_do_the_work(limit):
    environment = os.environ | {"OMP_NUM_THREADS": limit, "JAX_PLATFORMS": "cpu"}
    printed = subprocess.check_output([sys.executable, "-c", BUSY_THREADS], env=environment)
    assert printed.decode().split() == [limit, limit]


def test_the_command_shows_the_count_and_xla_is_told():
    code = (
        "import os; from ccrn_jax.cli import machine; machine.show(as_json=True); "
        "print(os.environ.get('PJRT_NPROC', 1))"
    )
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment)
    facts, xla_threads = map(json.loads, printed.splitlines())
    assert facts["cores"] == facts["core_limits"]["OMP_NUM_THREADS"] == xla_threads == 1


# Dask writes OMP_NUM_THREADS=1 into the environment of the process that starts its workers.
AFTER_CLUSTERS = """
import os, distributed
from ccrn_jax.runtime import local_workers
from ccrn_kernels.execution.cores import cores

if __name__ == "__main__":
    with local_workers.client(1) as client:
        print(*client.run(cores).values(), os.environ.get("OMP_NUM_THREADS"))
    with distributed.LocalCluster(1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        print(cores())
    with local_workers.client(1) as client:
        print(*client.run(cores).values())
"""


@pytest.mark.slow
@pytest.mark.skipif(cores.cores() < 2, reason="no core to lose")
def test_starting_a_cluster_costs_no_cores_here_or_in_later_workers(tmp_path):
    script = tmp_path / "script.py"  # each worker imports it again as it starts
    script.write_text(AFTER_CLUSTERS)
    environment = {name: value for name, value in os.environ.items() if name != "OMP_NUM_THREADS"}
    printed = subprocess.check_output([sys.executable, script], env=environment, text=True)
    every = str(min(cores._in_mask(), cores._of_quota()))
    assert printed.split() == [every, "None", every, every]


def test_a_child_does_not_keep_its_parents_limit_for_xla(machine, monkeypatch):
    def xla_threads(omp_num_threads):
        os.environ["OMP_NUM_THREADS"] = omp_num_threads
        cores._limit_xla()
        return os.environ.get("PJRT_NPROC")

    monkeypatch.setattr(os, "environ", {})
    assert [xla_threads(each) for each in ("2", "4", "")] == ["2", "4", None]
    os.environ["PJRT_NPROC"] = "7"  # the user's own
    assert xla_threads("2") == "7"
