"""Each instruction set and each path through the C++ kernel, and what happens without it."""

import concurrent.futures
import ctypes
import dataclasses

import jax
import numpy as np
import pytest

import dense
from ccrn_kernels import stationary
from ccrn_kernels.chains.table import Transposed
from ccrn_kernels.chains.two_mode_chain import TwoModeChain
from ccrn_kernels.formulas.equation import Equation
from ccrn_kernels.native import loader
from ccrn_kernels.primitive import backend
from samples import assert_close

pytestmark = pytest.mark.skipif(backend.cpu_backend()[0] != "native", reason="no SIMD kernel")


def problem(size, width, batch, lattice=False):
    """A chain with its batch of choices and weights."""
    rng = np.random.default_rng(size)
    steps = tuple(sorted({1, max(width - 1, 1), width}))
    up, down = rng.uniform(0.1, 1, (2, 2, len(steps), size))
    if lattice:  # no move wraps round a row
        up[:, ::2, width - 2 :: width - 1] = down[:, ::2, :: width - 1] = 0
    chain = TwoModeChain.of(
        (up / 6, steps), (down / 6, tuple(-k for k in steps)), 1, rng.random((2, 2, size))
    )
    return chain, tuple(rng.random((2, batch, size))), tuple(rng.uniform(0.2, 1, (2, batch)))


def plainly(chain, choices, weights):
    """The mean rewards, π and the diagonals."""
    mode = (np.array(chain.offsets) < 0).astype(int)
    yes = np.stack(choices, 1)[:, [*mode, 0, 1]]
    rows = yes * chain.table[..., 0].T + (1 - yes) * chain.table[..., 1].T
    diagonals = rows[:, :-2] * np.stack(weights, 1)[:, mode, None]
    matrices = sum(
        diagonals[:, k, :, None] * np.eye(len(chain.table), k=offset)
        for k, offset in enumerate(chain.offsets)
    )
    pi = np.array([dense.long_run(moves) for moves in matrices])
    return np.einsum("bs,brs->rb", pi, rows[:, -2:]), pi, diagonals


@pytest.mark.parametrize("width", [1, 2, 3, 4, 5, 6, 7, 8, 12, 33])
def test_every_width_and_odd_batch(instruction_set, width):
    cases = [(width + 1, 1, False), (3 * width + 2, 3, False), (2 * width + 9, 19, False)]
    if width > 2:
        cases += [(rows * (width - 1), 11, lattice) for rows in (2, 7) for lattice in (False, True)]
    for size, batch, lattice in cases:
        chain, choices, weights = problem(size, width, batch, lattice)
        expected, pi, diagonals = plainly(chain, choices, weights)
        active = np.arange(batch) % 5 != 4
        assert_close(chain.averages(choices, weights, active), expected * active, 1e-13)
        if width in (2, 12) and batch == 19:
            assert_close(stationary(diagonals, chain.offsets), pi, 1e-13)


@pytest.mark.parametrize(("width", "levels"), [(2, 9), (4, 3), (6, 4), (9, 8), (12, 5)])
def test_gradients_at_every_kind_of_width(instruction_set, x64, width, levels):
    """The last two are eliminated in another order."""
    size = levels * max(width - 1, 2)
    chain, choices, weights = problem(size, width, 67, lattice=width > 2)
    choices = tuple(np.where(np.arange(67)[:, None] % 2, x.round(), x) for x in choices)
    along = np.random.default_rng(0).normal(size=(2, 67, size + 1))

    def means(x):
        varied = [
            choice + x[:, None] * each[:, 1:] for choice, each in zip(choices, along, strict=True)
        ]
        return varied, [
            weight + x * each[:, 0] for weight, each in zip(weights, along, strict=True)
        ]

    def total(x):
        first, second = chain.averages(*means(x), np.True_)
        return first - 2 * second

    expected = plainly(chain, *means(np.full(67, 1e-30j)))[0].T @ [1, -2]
    actual, pull_back = jax.vjp(total, np.zeros(67))
    assert_close(actual, expected.real, 1e-13)
    assert_close(pull_back(np.ones(67))[0], expected.imag / 1e-30, 1e-11)


def test_another_order_keeps_the_start_of_a_reducible_chain(instruction_set):
    chain, choices, weights = problem(64, 9, 64, lattice=True)
    table = chain.table.copy()
    table[[5, 27, 58], :-2, 0] = 0  # these states trap a chain that takes both choices there
    choices = tuple(np.where(np.arange(64) % 3 == 1, x, x.round()) for x in choices)
    chain = dataclasses.replace(chain, table=table)
    expected = plainly(chain, choices, weights)[0]
    assert_close(chain.averages(choices, weights, np.True_), expected, 1e-12)


@pytest.mark.parametrize(("width", "levels"), [(2, 41), (5, 3), (5, 20), (9, 8), (12, 5)])
@pytest.mark.parametrize("batch", [1, 67])
def test_transposed_choices(instruction_set, width, levels, batch):
    """With 0s and 1s among them, and traps that send some chains the exact way."""
    row = max(width - 1, 2)
    chain, choices, weights = problem(levels * row, width, batch, lattice=width > 2)
    table = chain.table.copy()
    table[[3, -2], :-2, 0] *= 1e-250
    chain = dataclasses.replace(chain, table=table)
    choices = tuple(np.where(np.arange(batch)[:, None] % 2, x, x > 0.1) for x in choices)
    by_column = [x.reshape(batch, levels, row).swapaxes(1, 2).reshape(x.shape) for x in choices]
    transposed = Transposed(tuple(by_column), row)
    np.testing.assert_array_equal(transposed.in_order(), choices)

    equation = Equation(cap=1.0, base=0.1, target=weights[0] / 3, start=0.0, end=0.99)
    for solve, argument in (chain.averages, weights), (chain.smallest_root, equation):
        actual, expected = (solve(each, argument, np.True_) for each in (transposed, choices))
        np.testing.assert_array_equal(jax.tree.leaves(actual), jax.tree.leaves(expected))


def test_a_build_for_another_processor_says_so(monkeypatch, caplog):
    monkeypatch.delenv("CCRN_SIMD", raising=False)
    loader._warn_if_narrow("avx2", widest="avx2")
    assert not caplog.text
    loader._warn_if_narrow("baseline", widest="avx2")
    assert "uses baseline where avx2 would be faster" in caplog.text


def test_concurrent_calls_on_many_threads(instruction_set):
    problems = [problem(40, width, 2001) for width in (2, 5, 9, 12)]

    def solve(each):
        return each[0].averages(*each[1:], np.True_)

    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        together = list(pool.map(solve, problems * 4))
    np.testing.assert_array_equal(together, [*map(solve, problems)] * 4)


@pytest.mark.parametrize("version", [(0, 0), (0, 999), (99, 3)])
def test_a_kernel_for_an_older_or_a_newer_jaxlib_is_left_out(monkeypatch, caplog, version):
    kernel, register = loader.library(), loader.register

    def inside(address, words):
        return ctypes.c_void_p.from_address(address + 8 * words).value

    @ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)
    def of_that_version(frame):
        """The real handler, with another version in its answer to XLA's question."""
        kernel.ccrn_call(ctypes.c_void_p(frame))
        metadata = inside(inside(frame, 1), 3)
        (ctypes.c_int * 2).from_address(metadata + 24)[:] = version

    monkeypatch.setattr(loader, "register", lambda *_: register("ccrn_other", of_that_version))
    monkeypatch.setattr(loader, "_library_or_reason", loader._library_or_reason.__wrapped__)
    monkeypatch.delenv("CCRN_BACKEND", raising=False)
    name, reason = backend.cpu_backend()
    assert name == "xla"
    assert "built for another version" in reason
    assert reason in caplog.text
    monkeypatch.setenv("CCRN_BACKEND", "native")
    with pytest.raises(ValueError, match="CCRN_BACKEND=native, but"):
        backend.cpu_backend()


def test_unknown_settings_are_refused(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="CCRN_BACKEND"):
        patch.setenv("CCRN_BACKEND", "fast")
        backend.cpu_backend()
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="CCRN_SIMD"):
        patch.setenv("CCRN_SIMD", "mmx")
        loader.instruction_set()
