"""A GPU keeps subnormal numbers, which XLA flushes to 0 on a CPU. No answer may depend on that."""

import json
import os
import platform
import subprocess
import sys

import numpy as np
import pytest

import ccrn_jax as ccrn

# Runs each program as it is, and again with a first step that switches the processor's flush off.
# With one core, XLA runs the whole program on that step's thread.
BOTH_WAYS = """
import ctypes, json, os, sys
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy as np, ccrn_jax as ccrn, ccrn_kernels

jax.config.update("jax_enable_x64", True)

def switch(keep_subnormals):
    if keep_subnormals:
        ctypes.CDLL("libm.so.6").fesetenv(ctypes.c_void_p(-1))  # FE_DFL_ENV
    return np.int64(0)

def both_ways(function, *arguments):
    @jax.jit
    def program(keep_subnormals, *arguments):
        zero = jax.pure_callback(switch, jax.ShapeDtypeStruct((), np.int64), keep_subnormals)
        return function(*((x.view(np.int64) + zero).view(float) for x in arguments))
    return [program(keep, *arguments).tolist() for keep in (False, True)]

rng = np.random.default_rng(0)
values = [0, 1, 1, 0.5, 0.3, 0.8, 1e-310, 5e-324, 3e-308, 1e-307, 1e-160]
a, b = rng.choice(values, (2, 500, 2, 3))
a[0], b[0] = 1e-310, 1
load = rng.choice([0.3, 0.1, 0.2, 0, 1e-310, 1e-160], 500)
load[0] = 0.3
net = ccrn.Network(1, 2)
rates = lambda a, b, rho: ccrn.service_rates(net, ccrn.Policy(a, b), rho).mu_s
point = lambda model, net=net: lambda a, b, x: ccrn.evaluate(net, ccrn.Policy(a, b), x, model).mu_s
programs = {
    "halving": (lambda x: x * 0.5, np.full(3, 1e-310)),
    "rates": (rates, a, b, load),
    "bands": (lambda x: ccrn_kernels.stationary(x, (1, -1, 2)), rng.choice(values, (1500, 3, 4))),
    "gradient": (jax.grad(lambda *given: rates(*given).sum(), 2), a, b, load),
    "decoupled": (point("decoupled"), a, b, load),
    "coupled": (point("coupled"), a, b, load),
    "sensing": (point("coupled", ccrn.Network(1, 2, p_md=0.1, listen_cost=0.5)), a, b, load),
}
print(json.dumps({name: both_ways(*programs[name]) for name in ["halving", *sys.argv[1:]]}))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it calls that library")
@pytest.mark.parametrize(
    "names",
    [
        ["rates", "bands"],
        pytest.param(["gradient", "decoupled", "coupled", "sensing"], marks=pytest.mark.slow),
    ],
    ids=["values", "the rest"],
)
def test_a_gpus_programs_give_the_same_with_the_flush_off(names):
    command = [sys.executable, "-c", BOTH_WAYS, *names]
    environment = os.environ | {"CCRN_BACKEND": "xla-gpu"}
    done = subprocess.run(command, env=environment, capture_output=True, timeout=600)
    assert done.returncode == 0, done.stderr.decode()
    found = json.loads(done.stdout)
    assert found["halving"] == [[0] * 3, [1e-310 * 0.5] * 3]  # so the switch works
    for name in names:
        flushed, kept = found[name]
        np.testing.assert_allclose(kept, flushed, rtol=1e-9, atol=1e-13, equal_nan=False)
    if "rates" in names:
        assert found["rates"][1][0] == pytest.approx(0.364, abs=1e-15)


def test_numpy_keeps_subnormals_too():
    """A lone packet's delay is worked out in NumPy, where 1/δ would overflow."""
    faint, none = (ccrn.Network(1, 2, delta=delta) for delta in (1e-310, 0))
    for a in (0, 1e-310, 0.5):
        policy = ccrn.Policy(a, 0.5)
        delays = [ccrn.evaluate(net, policy, 0, "coupled").primary_delay for net in (faint, none)]
        assert delays[0] == pytest.approx(delays[1])
