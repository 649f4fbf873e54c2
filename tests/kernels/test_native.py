"""Each instruction set and each path through the C++ kernel, and what happens without it."""

import concurrent.futures

import numpy as np
import pytest

import dense
from ccrn_kernels import backend, native, stationary
from ccrn_kernels.controlled import ControlledChain
from samples import assert_close

pytestmark = pytest.mark.skipif(backend.cpu_backend()[0] != "native", reason="no SIMD kernel")


@pytest.fixture(params=["avx512", "avx2", "baseline"])
def instruction_set(request, monkeypatch):
    monkeypatch.setenv("CCRN_SIMD", request.param)
    try:
        assert native.instruction_set()[0] == request.param
        yield
    except ValueError:
        pytest.skip(f"this processor has no {request.param}")
    finally:
        monkeypatch.undo()
        native.instruction_set()


def problem(size, width, batch, lattice=False):
    """A chain with its batch of choices and weights."""
    rng = np.random.default_rng(size)
    steps = tuple(sorted({1, max(width - 1, 1), width}))
    up, down = rng.uniform(0.1, 1, (2, 2, len(steps), size))
    if lattice:  # no move wraps round a row
        up[:, ::2, width - 2 :: width - 1] = down[:, ::2, :: width - 1] = 0
    chain = ControlledChain.of(up / 6, down / 6, steps, rng.random((2, 2, size)))
    return chain, tuple(rng.random((2, batch, size))), tuple(rng.uniform(0.2, 1, (2, batch)))


@pytest.mark.parametrize("width", [1, 2, 3, 4, 5, 6, 7, 8, 12, 33])
def test_every_width_and_odd_batch(instruction_set, width):
    cases = [(width + 1, 1, False), (3 * width + 2, 3, False), (2 * width + 9, 19, False)]
    if width > 2:
        cases += [(rows * (width - 1), 11, lattice) for rows in (2, 7) for lattice in (False, True)]
    for size, batch, lattice in cases:
        chain, choices, weights = problem(size, width, batch, lattice)
        mode = (np.array(chain.offsets) < 0).astype(int)
        yes = np.stack(choices, 1)[:, [*mode, 0, 1]]
        rows = yes * chain.table[..., 0].T + (1 - yes) * chain.table[..., 1].T
        diagonals = rows[:, :-2] * np.stack(weights, 1)[:, mode, None]
        matrices = sum(
            diagonals[:, k, :, None] * np.eye(size, k=offset)
            for k, offset in enumerate(chain.offsets)
        )
        pi = np.array([dense.long_run(moves) for moves in matrices])
        active = np.arange(batch) % 5 != 4
        expected = np.einsum("bs,brs->rb", pi, rows[:, -2:]) * active
        assert_close(chain.averages(choices, weights, active), expected, 1e-13)
        if width in (2, 12) and batch == 19:
            assert_close(stationary(diagonals, chain.offsets), pi, 1e-13)


def test_concurrent_calls_on_many_threads(instruction_set):
    problems = [problem(40, width, 2001) for width in (2, 5, 9, 12)]

    def solve(each):
        return each[0].averages(*each[1:], np.True_)

    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        together = list(pool.map(solve, problems * 4))
    np.testing.assert_array_equal(together, [*map(solve, problems)] * 4)


def test_a_kernel_built_for_a_newer_jaxlib_is_not_registered(monkeypatch):
    monkeypatch.setattr(native, "_running_ffi_version", lambda: 0)
    monkeypatch.setattr(native, "library", native.library.__wrapped__)
    monkeypatch.delenv("CCRN_BACKEND", raising=False)
    name, reason = backend.cpu_backend()
    assert name == "xla"
    assert "newer jaxlib" in reason
    monkeypatch.setenv("CCRN_BACKEND", "native")
    with pytest.raises(ValueError, match="CCRN_BACKEND=native, but"):
        backend.cpu_backend()


def test_unknown_settings_are_refused(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="CCRN_BACKEND"):
        patch.setenv("CCRN_BACKEND", "fast")
        backend.cpu_backend()
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="CCRN_SIMD"):
        patch.setenv("CCRN_SIMD", "mmx")
        native.instruction_set()
