"""Work goes where the user put it, and otherwise starts on the CPU."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import ccrn_jax as ccrn
from ccrn_kernels.sharing import team

HALF = ccrn.Policy(0.5, 0.5)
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


def test_with_a_card_present_short_work_compiles_nothing_for_it(monkeypatch, run):
    """JAX would put any program there that is compiled with no default device."""
    defaults = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            defaults.append(jax.default_device.value)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(team, "CardProcess", None)
    jax.monitoring.register_event_duration_secs_listener(listen)
    net = "-M 1 -N 4 --lambda-p 0,0.2"
    try:
        for command in (
            f"simulate {net} -a 1 -b 0 --slots 1000",
            f"queues {net} -a 1 -b 0",
            f"evaluate {net} -a 1 -b 0 --p-md 0.1 --model coupled",
            "region -M 1 -N 4 --points 3 --listen-cost 0.1",
            "region -M 1 -N 4 --points 3 --method lp",
            f"optimize {net} --method grid --family identical",
            f"optimize {net} --model coupled",
            f"optimize {net} --model coupled --method branch",
        ):
            outcome = run(command)
            assert outcome.status == 0, outcome.err
            assert outcome.err.endswith("share of the work: cpu 100%, gpu:0 0%\n")
        ccrn.transition_matrix(ccrn.Network(1, 4), HALF, 0.3)
        ccrn.stationary(ccrn.Network(1, 4), HALF, np.linspace(0, 1, 10_000))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert defaults
    assert set(defaults) == {"cpu"}
