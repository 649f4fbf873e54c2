"""A forked process has none of XLA's threads. It works without them, or fails at once."""

import os
import subprocess
import sys

import pytest

from ccrn_kernels.primitive.backend import cpu_backend

# The parent starts JAX itself, so the package has loaded none of its own code by then.
PROGRAM = """
import multiprocessing, sys
import jax, ccrn_jax as ccrn

def job(code):
    try:
        with jax.enable_x64():
            net = ccrn.Network(1, 1)
            return f"{float(eval(code, globals() | locals())):.6f}"
    except RuntimeError as error:
        return str(error)

def forked(codes):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(*pool.map_async(job, codes).get(100), sep="\\n", flush=True)

forked(sys.argv[1:2])
jax.devices()
forked(sys.argv[1:])
"""
COMPILED = [
    "ccrn.optimize(net, 0.0, ccrn.Grid(2)).mu_s",
    "ccrn.optimize(net, 0.0, 'gradient').mu_s",
    "ccrn.simulate(net, ccrn.Policy(1, 0), 0.1).mu_s",
    "jax.jit(lambda x: ccrn.evaluate(net, ccrn.Policy(1, 0), x).mu_s)(0.1)",
]
PLAIN = ["ccrn.optimize(net, 0.0).mu_s", "ccrn.evaluate(net, ccrn.Policy(0, 1), 0.0).mu_s"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_a_forked_pool():
    plain = PLAIN if cpu_backend()[0] == "native" else []
    command = [sys.executable, "-c", PROGRAM, *COMPILED, *plain]
    before, *after = subprocess.check_output(command, text=True, timeout=240).splitlines()
    assert before == "0.400000"  # with no load, μs = f_sd·δ
    assert ['get_context("spawn")' in line for line in after[: len(COMPILED)]] == [True] * 4
    assert after[len(COMPILED) :] == ["0.400000"] * len(plain)
