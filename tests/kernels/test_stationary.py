import concurrent.futures
from fractions import Fraction

import jax
import numpy as np
import pytest

import dense
from ccrn_kernels import stationary
from samples import assert_close


def matrix(diagonals, offsets):
    size = diagonals.shape[-1]
    moves = np.zeros((size, size), diagonals.dtype)
    for row, offset in zip(diagonals, offsets, strict=True):
        for state in range(max(0, -offset), min(size, size - offset)):
            moves[state, state + offset] += row[state]
    return moves


def exactly(moves):
    """Gauss-Jordan elimination of the balance equations in rational arithmetic."""
    Q = np.vectorize(Fraction, [object])(moves)
    system = np.column_stack([(Q - np.diag(Q.sum(1))).T, np.zeros(len(Q), int)])
    system[-1] = Fraction(1)
    for k in range(len(Q)):
        system[k] /= system[k, k]
        others = np.arange(len(Q)) != k
        system[others] -= np.outer(system[others, k], system[k])
    return system[:, -1].astype(float)


@pytest.mark.parametrize(
    ("batch", "size", "offsets"),
    [
        (3, 1, (1,)),
        (67, 7, (1, -1)),
        (33, 12, (3, -2, 1, -3, 1, 40)),
        (9, 41, (1, 10, 11, -1, -10, -11)),
        (1, 90, (-1, 2, 30, -29)),
    ],
)
def test_random_chains_with_any_classes(backend, batch, size, offsets):
    rng = np.random.default_rng(size)
    for sparsity in (0, 0.3, 0.7):
        shape = batch, len(offsets), size
        diagonals = rng.uniform(0.1, 1, shape) * (rng.random(shape) >= sparsity)
        expected = [dense.long_run(matrix(each, offsets)) for each in diagonals]
        assert_close(stationary(diagonals, offsets), expected, 1e-12)


def test_periodic_and_mixed_chains(backend):
    ring = [[1, 1, 0], [0, 0, 1], [0, 0, 0]]
    two_traps = [[0.1, 0, 0], [0, 0, 0], [0.3, 0, 0]]
    still = np.zeros((3, 3))
    expected = [[1 / 3] * 3, [0, 0.25, 0.75], [1, 0, 0]]
    assert_close(stationary([ring, two_traps, still], (1, -2, 2)), expected, 1e-15)


@pytest.mark.parametrize("weak", [1e-8, 1e-17, 1e-60])
def test_nearly_reducible_chains_keep_every_digit(backend, weak):
    offsets = (1, 2, -1, -2)
    diagonals = np.random.default_rng(0).uniform(0.1, 0.25, (4, 8))
    for row, offset in zip(diagonals, offsets, strict=True):
        states = np.arange(8)
        row[(states < 4) != (states + offset < 4)] *= weak
    expected = exactly(matrix(diagonals, offsets))
    np.testing.assert_allclose(stationary(diagonals, offsets), expected, rtol=1e-14)


@pytest.mark.parametrize(("up", "down"), [(0.9, 0.001), (0.001, 0.9), (9e150, 1e148)])
def test_steep_chains_do_not_overflow(backend, up, down):
    pi = stationary(np.array([[up], [down]]) * np.ones(2000), (1, -1))
    ratio = min(up / down, down / up)
    falling = pi if up < down else pi[::-1]
    np.testing.assert_allclose(falling[:20], (1 - ratio) * ratio ** np.arange(20), rtol=1e-11)


def test_transformations(backend, x64):
    offsets = (1, 3, -1, -2)
    diagonals = np.random.default_rng(1).uniform(0.1, 1, (2, 3, 4, 9))
    expected = [[dense.long_run(matrix(each, offsets)) for each in row] for row in diagonals]
    nested = jax.jit(jax.vmap(jax.vmap(lambda d: stationary(d, offsets)), 1, 1))
    assert_close(nested(diagonals), expected, 1e-14)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_derivatives(backend, x64, jacobian):
    offsets = (1, 3, -1, -2)
    irreducible, two_classes = np.random.default_rng(2).uniform(0.1, 1, (2, 4, 7))
    states = np.arange(7)
    group = np.array([0, 1, 1, 2, 2, 2, 2])
    for row, offset in zip(two_classes, offsets, strict=True):
        row[(group != group[(states + offset) % 7]) & (states > 0)] = 0
    differentiate = jax.jit(jacobian(lambda d: stationary(d, offsets)))
    for diagonals in (irreducible, two_classes):
        expected = dense.derivative(lambda d: dense.long_run(matrix(d, offsets)), diagonals)
        present = diagonals > 0  # a new move may change the classes, and has no derivative
        assert_close(differentiate(diagonals)[:, present], expected[:, present], 1e-12)


def test_concurrent_calls(backend):
    offsets = (1, 10, 11, -1, -10, -11)
    batches = np.random.default_rng(3).uniform(0.1, 1, (8, 9, 6, 41))
    alone = [stationary(batch, offsets) for batch in batches]
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        together = list(pool.map(lambda batch: stationary(batch, offsets), [*batches] * 5))
    np.testing.assert_array_equal(together, alone * 5)


def test_empty_batch(backend):
    assert stationary(np.zeros((0, 2, 5)), (1, -1)).shape == (0, 5)


@pytest.mark.parametrize(
    ("diagonals", "offsets", "message"),
    [
        ([[1, 1]], (0,), "non-zero integers"),
        ([[1, 1]], (1.5,), "non-zero integers"),
        ([[1, 1]], (1, -1), "a row for each offset"),
        ([[-1, 1]], (1,), "not negative; got -1"),
        ([[np.nan, 1]], (1,), "finite"),
    ],
)
def test_bad_input(diagonals, offsets, message):
    with pytest.raises(ValueError, match=message):
        stationary(diagonals, offsets)
