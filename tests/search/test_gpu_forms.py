"""What a GPU would run: its answers on the CPU, and what it writes on a described card."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import ccrn_jax as ccrn
from ccrn_kernels.xla import tiles
from samples import TESTS, assert_close, random_policy, reference

on_gpu_forms = pytest.mark.parametrize("backend", ["xla-gpu"])
BYTES_WRITTEN = """
import card
from parts import gpu
print(card.missing() or gpu.service_rates(3).counts.written / gpu.BATCHES[3])
"""


@on_gpu_forms
def test_reference_operating_points_in_packed_tiles(backend, monkeypatch):
    monkeypatch.setattr(tiles, "_GPU_TILE_VALUES", 1)
    for case in reference("operating-points"):
        if (net := case["net"]).shape == (4, 4):
            others = random_policy(0, net, (20,), pure=0.3)
            batch = jax.tree.map(lambda x, y: np.insert(x, 7, y, 0), others, case["policy"])
            point = ccrn.evaluate(net, batch, case["lambda_p"])
            assert_close([point.rho[7], point.mu_s[7]], [case["rho"], case["mu_s"]], 1e-9)
            rates = ccrn.service_rates(net, batch, np.nan_to_num(point.rho))
            assert_close((point.rho * rates.mu_p)[point.stable] - case["lambda_p"], 0, 1e-13)


@on_gpu_forms
def test_reference_derivatives_in_deep_wells(backend, x64):
    for case in reference("hard"):
        if case["net"].N == 60:
            slope = jax.jit(jax.grad(lambda *given: ccrn.service_rates(*given).mu_s, 2))
            assert_close(slope(case["net"], case["policy"], case["rho"]), case["dmu_s_drho"], 1e-8)
            return
    pytest.fail("the case is missing")


@on_gpu_forms
def test_a_reference_grid_at_one_load(backend):
    case = reference("grids")[0]
    for load, expected in zip(case["lambda_p"], case["mu_s"], strict=True):
        best = ccrn.optimize(case["net"], load, ccrn.Grid(case["levels"], case["family"]))
        assert_close(best.mu_s, expected, 1e-9)
        assert best.solved + best.ruled_out == case["policies"]


def test_a_small_solve_writes_next_to_nothing_on_a_card():
    tuned = ("JAX_DISABLE_MOST_OPTIMIZATIONS", "JAX_COMPILATION_CACHE_DIR", "XLA_FLAGS")
    environment = {name: value for name, value in os.environ.items() if name not in tuned}
    options = {"cwd": TESTS.parent / "bench", "env": environment, "capture_output": True}
    done = subprocess.run([sys.executable, "-c", BYTES_WRITTEN], text=True, timeout=240, **options)
    assert done.returncode == 0, done.stderr
    if not done.stdout[0].isdigit():
        pytest.skip(done.stdout)
    assert 16 <= float(done.stdout) <= 500  # it has to write the two rates
