"""A batch that is sharded over `jax.make_mesh`'s default axes gives what it gives unsharded.

JAX counts its devices when it starts, so each test runs this file as a program with four of them.
"""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax import P

import ccrn_jax as ccrn
import ccrn_kernels


def question(f_pd, a, b, load):
    return ccrn.Network(1, 1, f_pd=f_pd), ccrn.Policy(a, b), load


# Each is a function of f_pd, a, b and the load or ρ.
ANALYSES = {
    "decoupled": lambda *given: ccrn.evaluate(*question(*given)).mu_s,
    "coupled": lambda *given: ccrn.evaluate(*question(*given), "coupled").primary_delay,
    "stationary": lambda *given: ccrn.stationary(*question(*given)) ** 2,
    "queues": lambda *given: ccrn.queues(*question(*given), 2).relay_queue,
    "kernel": lambda f_pd, a, b, _: ccrn_kernels.stationary(f_pd * a + b, (1, -1)) ** 2,
}


def grad(function):
    return jax.value_and_grad(lambda *given: function(*given).sum(), (0, 1, 2, 3))


def vmap(function):
    return jax.vmap(function, (None, 0, 0, 0))


def over_networks(function):
    half = np.full((2, 2), 0.5)
    of_network = jax.vmap(lambda f_pd: function(f_pd, half, half, 0.1))
    return lambda f_pd, a, b, load: of_network(f_pd + load.sum(1))


TRANSFORMATIONS = {
    "grad": grad,
    "jit": jax.jit,
    "jit of grad": lambda function: jax.jit(grad(function)),
    "jvp": lambda function: lambda *given: jax.jvp(function, given, given),
    "grad of vmap": lambda function: grad(vmap(function)),
    "vmap of grad": lambda function: jax.jit(vmap(grad(function))),
    "grad over networks": lambda function: grad(over_networks(function)),
}
# How f_pd, a, b and the load are sharded. The batch has two axes.
LAYOUTS = {
    "first axis": (P(), P("x"), P("x"), P("x")),
    "both axes": (P(), P("x", "y"), P("x"), P("x", "y")),
    "at odds": (P(), P("x", None, "y"), P(None, "x"), P()),
}


def check(analysis, transformation, layout):
    rng = np.random.default_rng(0)
    given = np.array(0.4), *rng.random((2, 4, 2, 2, 2)), rng.uniform(0.05, 0.2, (4, 2))
    function = TRANSFORMATIONS[transformation](ANALYSES[analysis])
    expected = jax.device_get(function(*given))
    with jax.set_mesh(jax.make_mesh((2, 2), ("x", "y"))):
        found = function(*map(jax.device_put, given, LAYOUTS[layout]))
    if transformation == "jit":
        assert found.sharding.spec[:2] == (*LAYOUTS[layout][1], None)[:2]
    for actual, wanted in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        np.testing.assert_allclose(actual, wanted, rtol=1e-11, atol=1e-13, equal_nan=False)


def check_on_four_devices(cases):
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=4"
    settings = {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    command = [sys.executable, __file__, *map(",".join, cases)]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.splitlines() == command[2:]


@pytest.mark.slow_on_xla
def test_the_gradient_of_a_sharded_batch(backend):
    check_on_four_devices([("decoupled", "grad", "both axes"), ("coupled", "jit", "first axis")])


@pytest.mark.slow
def test_every_transformation(backend):
    check_on_four_devices([("coupled", name, "both axes") for name in TRANSFORMATIONS])


@pytest.mark.slow
def test_every_analysis_where_the_arguments_are_sharded_differently(backend):
    check_on_four_devices(
        [(name, "jit of grad", "at odds") for name in ANALYSES if name != "kernel"]
        + [("kernel", "grad", "both axes")]
    )


if __name__ == "__main__":
    for case in sys.argv[1:]:
        print(case, flush=True)
        check(*case.split(","))
