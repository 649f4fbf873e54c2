"""What still works under a JAX that lacks one of its internals, and what the rest then says."""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ccrn_jax as ccrn
from ccrn_kernels.execution.arrays import is_tracer
from ccrn_kernels.primitive.internals import unpack_cache_entry
from ccrn_kernels.primitive.stand_in import TESTED_JAX_VERSIONS
from samples import assert_close

# Deletes the internals that its arguments name, and prints each call's result or error.
WITHOUT_INTERNALS = """
import json, pkgutil, sys
import jax, numpy as np

for name in sys.argv[1:]:
    owner, _, attribute = name.rpartition(".")
    delattr(pkgutil.resolve_name(owner), attribute)

import ccrn_jax as ccrn
from ccrn_kernels import stationary

jax.config.update("jax_enable_x64", True)
net, moves = ccrn.Network(1, 1), np.array([[0.1, 0.1, 0.1], [0.2, 0.2, 0.2]])

def first(moves):
    return stationary(moves, (1, -1))[0]

def outcome(call):
    try:
        return float(call())
    except RuntimeError as error:
        return str(error)

calls = {
    "numpy": lambda: first(moves),
    "numpy under jit": lambda: jax.jit(lambda: float(first(moves)))(),
    "compiled analysis": lambda: ccrn.stationary(net, ccrn.Policy(0.5, 0.5), 0.3)[1, 0],
    "jit": lambda: jax.jit(first)(moves),
    "grad": lambda: jax.grad(first)(moves)[0, 0],
    "vmap": lambda: jax.vmap(first)(moves[None])[0],
}
print(json.dumps({name: outcome(call) for name, call in calls.items()}))
"""
slow = pytest.mark.slow


@pytest.mark.slow_on_xla
@pytest.mark.parametrize(
    "internals",
    [
        "jax.interpreters.batching.fancy_primitive_batchers jax.core.eval_context jax.core.Tracer",
        pytest.param("jax.interpreters.ad.primitive_transposes", marks=slow),
        pytest.param("jax.interpreters.mlir.lower_fun", marks=slow),
        pytest.param("jax.extend.core.Primitive", marks=slow),
    ],
)
def test_values_survive_the_loss_of_an_internal(backend, internals):
    command = [sys.executable, "-c", WITHOUT_INTERNALS, *internals.split()]
    found = json.loads(subprocess.check_output(command, timeout=240))
    for call in ("numpy", "numpy under jit", "jit"):
        assert_close(found[call], 4 / 7, 1e-15)
    pi = ccrn.stationary(ccrn.Network(1, 1), ccrn.Policy(0.5, 0.5), 0.3)
    assert_close(found["compiled analysis"], pi[1, 0], 1e-15)
    missing = internals.split()[0].rpartition(".")[2]
    for call in ("grad", "vmap"):
        assert f"tested with JAX {', '.join(TESTED_JAX_VERSIONS)}" in found[call]
        assert missing in found[call]


def test_a_tracer_is_told_from_an_array_as_jax_tells_it():
    verdicts = []

    def judge(value):
        verdicts.append((is_tracer(value), isinstance(value, jax.core.Tracer)))
        return value

    for value in (1.0, np.ones(2), jnp.ones(2), jax.random.key(0), [1.0]):
        judge(value)
    jax.jit(judge)(1.0)
    jax.grad(judge)(1.0)
    jax.jvp(judge, [1.0], [1.0])
    jax.vmap(judge)(np.ones(2))
    assert verdicts == [(False, False)] * 5 + [(True, True)] * 4


def test_a_cache_entry_is_unpacked_or_else_left_as_it_is(monkeypatch):
    from jax._src import compilation_cache

    packed = compilation_cache.compress_executable(b"program")
    assert unpack_cache_entry(packed) == b"program"
    monkeypatch.delattr(compilation_cache, "decompress_executable")
    assert unpack_cache_entry(packed) == packed
