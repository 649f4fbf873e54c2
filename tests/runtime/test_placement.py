"""Work goes where the user put it, and otherwise stays off a GPU unless it is large."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import ccrn_jax as ccrn
from ccrn_jax.analysis.simulation import runs as simulation
from ccrn_jax.runtime import devices
from ccrn_kernels.execution import placement
from ccrn_kernels.primitive import calls

NET, HALF = ccrn.Network(2, 2), ccrn.Policy(0.5, 0.5)
# Prints the devices that each call's compiled work ran on.
ON_FOUR_DEVICES = """
import json, jax, numpy as np, ccrn_jax as ccrn
from ccrn_jax.analysis.simulation import runs as simulation
from ccrn_jax.search.gradient import ascent
from ccrn_jax.search.grid import span_search
from ccrn_kernels.execution import caching

used, report = set(), {}
def watched(function):
    def call(*given):
        result = function(*given)
        used.update(device.id for device in jax.tree.leaves(result)[0].devices())
        return result
    return call
simulation._each_case = watched(simulation._each_case)
span_search.step, ascent.advance = watched(span_search.step), watched(ascent.advance)
compiled = caching.cached_jit
caching.cached_jit = lambda function: watched(compiled(function))

def note(name, result):
    report[name] = sorted(used), float(np.sum(getattr(result, "mu_s", result)))
    used.clear()

net, half, cpus = ccrn.Network(1, 1), ccrn.Policy(0.5, 0.5), jax.devices()
there = jax.device_put(np.float32(0.5), cpus[3])
with jax.default_device(cpus[2]):
    note("default device", ccrn.simulate(net, half, 0.1, slots=100))
note("placed policy", ccrn.stationary(net, ccrn.Policy(there, 0.5), 0.3))
note("placed value", ccrn.stationary(net, half, there))
with jax.set_mesh(jax.make_mesh((2, 1), ("x", "y"), devices=cpus[1:3])):
    note("grid in a mesh", ccrn.optimize(net, 0.2, ccrn.Grid(3)))
    note("gradient in a mesh", ccrn.optimize(net, 0.2, ccrn.Gradient()))
    note("stationary in a mesh", ccrn.stationary(net, half, 0.3))
    assert jax.sharding.get_mesh().size == 2
print(json.dumps(report))
"""
# Prints the value and the gradient of one sum: whole, and then divided among the devices.
DIVIDED = """
import json, jax, numpy as np, ccrn_jax as ccrn
from jax.flatten_util import ravel_pytree

jax.config.update("jax_enable_x64", True)
net, weights = ccrn.Network(1, 1), np.arange(8.0)
policy = ccrn.Policy(*np.random.default_rng(0).random((2, 8, 2, 2)))
mesh, axis = jax.make_mesh((4,), ("x",), (jax.sharding.AxisType.Auto,)), jax.P("x")

def whole(net, policy, weights):
    return ccrn.evaluate(net, policy, 0.2).mu_s * weights

def numbers(function):
    both = jax.value_and_grad(lambda *given: function(*given, weights).sum(), (0, 1))
    return ravel_pytree(jax.device_get(jax.jit(both)(net, policy)))[0].tolist()

divided = jax.shard_map(whole, mesh=mesh, in_specs=(jax.P(), axis, axis), out_specs=axis)
print(json.dumps([numbers(whole), numbers(divided)]))
"""


def on_four_devices(script):
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=4"
    options = {"env": os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}, "timeout": 240}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, **options)
    assert done.returncode == 0, done.stderr.decode()
    return json.loads(done.stdout)


@pytest.mark.slow_on_xla
def test_a_batch_may_be_divided_by_shard_map(backend):
    np.testing.assert_allclose(*on_four_devices(DIVIDED), rtol=1e-11, atol=1e-14)


def test_the_users_choice_of_devices_is_followed():
    report = on_four_devices(ON_FOUR_DEVICES)
    assert {name: used for name, (used, _) in report.items()} == {
        "default device": [2],
        "placed policy": [3],
        "placed value": [3],
        "grid in a mesh": [1, 2],
        "gradient in a mesh": [1, 2],
        "stationary in a mesh": [1],
    }
    best = ccrn.optimize(ccrn.Network(1, 1), 0.2, ccrn.Grid(3))
    assert report["grid in a mesh"][1] == best.mu_s


class Reached(Exception):
    pass


@pytest.fixture
def first_platform(monkeypatch):
    """Where a call would begin its work, on a machine that seems to have a GPU."""

    def stop(*_):
        raise Reached(placement.platform())

    def first(function, *arguments):
        with pytest.raises(Reached) as caught:
            function(*arguments)
        return caught.value.args[0]

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(simulation, "_each_case", stop)
    monkeypatch.setattr(devices, "mesh", stop)
    first.watch_the_kernel = lambda: monkeypatch.setattr(calls, "run", stop)
    return first


def test_only_large_batches_go_to_a_gpu(first_platform):
    first_platform.watch_the_kernel()
    wide, loads = ccrn.Network(30, 30), np.linspace(0, 0.3, 2000)
    for analysis in (ccrn.service_rates, ccrn.evaluate):
        assert first_platform(analysis, NET, HALF, loads) == "cpu"
        assert first_platform(analysis, ccrn.Network(300, 300), HALF, 0.2) == "cpu"
        assert first_platform(analysis, wide, HALF, loads) == "gpu"
    assert first_platform(ccrn.optimize, wide, loads) == "cpu"
    with jax.default_device("gpu"):
        assert first_platform(ccrn.evaluate, NET, HALF, 0.2) == "gpu"
        assert first_platform(ccrn.optimize, NET, 0.2) == "gpu"


def test_the_simulator_and_small_searches_stay_on_the_cpu(first_platform):
    assert first_platform(ccrn.simulate, NET, HALF, 0.1) == "cpu"
    assert first_platform(ccrn.optimize, NET, 0.2, ccrn.Grid(2)) == "cpu"
    assert first_platform(ccrn.optimize, NET, 0.2, ccrn.Gradient()) == "cpu"
    assert first_platform(ccrn.optimize, NET, 0.2, ccrn.Grid(4)) == "gpu"
    assert first_platform(ccrn.optimize, NET, 0.2, ccrn.Gradient(starts=10_000)) == "gpu"
