"""Chains built to break a restart at a finite rate, and a derivative by a second solve."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import precise
from ccrn_kernels import stationary
from samples import REFERENCES, assert_close, seeds, with_gpu_forms

REFERENCE = json.loads((REFERENCES / "chains.json").read_text())
SIZE, OFFSETS = 24, (1, 2, -1, -2)
pytestmark = pytest.mark.usefixtures("x64")


def forward(function):
    return lambda x: jax.jvp(function, [x], [1.0])[1]


@functools.cache
def compiled(offsets, *modes):
    """A derivative of the mean reward along a direction, for each chain of a batch."""

    def one(diagonals, direction, reward):
        def mean(x):
            return stationary(diagonals + x * direction, offsets) @ reward

        return functools.reduce(lambda function, mode: mode(function), modes, mean)(0.0)

    return jax.jit(jax.vmap(one))


@functools.cache
def reference_batch():
    """The reference chains in one band, so that they compile once. Added states fall back in."""
    offsets = tuple(sorted({k for case in REFERENCE for k in case["offsets"]}))
    size = max(len(case["reward"]) for case in REFERENCE)
    diagonals, directions = np.zeros((2, len(REFERENCE), len(offsets), size))
    rewards = np.zeros((len(REFERENCE), size))
    for k, case in enumerate(REFERENCE):
        own, rows = len(case["reward"]), [offsets.index(offset) for offset in case["offsets"]]
        diagonals[k, rows, :own], directions[k, rows, :own] = case["diagonals"], case["direction"]
        diagonals[k, offsets.index(-1), own:], rewards[k, :own] = diagonals[k].max(), case["reward"]
    return offsets, (diagonals, directions, rewards)


def check_reference(*modes):
    offsets, arrays = reference_batch()
    for case, actual in zip(REFERENCE, compiled(offsets, *modes)(*arrays), strict=True):
        # There a gradient is below the least normal number, which XLA takes for 0.
        if case["kind"] != "huge rates" or jax.grad not in modes:
            assert_close(actual, case[("first", "second")[len(modes) - 1]], 1e-8)


@with_gpu_forms
@pytest.mark.parametrize("case", REFERENCE, ids=lambda case: case["kind"])
def test_reference_means(backend, case):
    assert_close(
        stationary(case["diagonals"], case["offsets"]) @ case["reward"], case["mean"], 1e-11
    )


@with_gpu_forms
@pytest.mark.parametrize("mode", [forward, jax.grad])
def test_reference_first_derivatives(backend, mode):
    check_reference(mode)


@pytest.mark.parametrize(
    "modes",
    [
        (forward, forward),
        (jax.grad, forward),
        pytest.param((jax.grad, jax.grad), marks=pytest.mark.slow),
    ],
)
def test_reference_second_derivatives(modes):
    """Both back ends take these from the same JAX code."""
    check_reference(*modes)


def landscape(seed, barrier, traps):
    """Wells between barriers that cost up to 10^barrier a step, and states with no way back."""
    rng = np.random.default_rng(seed)
    diagonals = rng.uniform(0.1, 1, (len(OFFSETS), SIZE))
    stretch = np.cumsum(rng.random(SIZE) < 0.2) + rng.integers(2)
    height = np.cumsum(np.where(stretch % 2, 1.0, -1.0)) * barrier
    ends = np.clip(np.arange(SIZE) + np.array(OFFSETS)[:, None], 0, SIZE - 1)
    diagonals *= 10.0 ** -np.maximum(height[ends] - height, 0)
    for low in rng.integers(1, SIZE - 2, traps):  # two states that no move leaves
        diagonals[np.isin(np.arange(SIZE), [low, low + 1]) & ~np.isin(ends, [low, low + 1])] = 0
    unit = 10.0 ** rng.choice([0, 0, -150, 200])
    return unit * diagonals, unit * diagonals * rng.normal(size=diagonals.shape), rng.random(SIZE)


@pytest.mark.slow_on_xla
@with_gpu_forms
@given(
    seed=seeds, barrier=st.sampled_from([0, 0.5, 2, 10, 40]), traps=st.sampled_from([0, 0, 1, 3])
)
def test_wells_and_mixtures_against_many_digits(backend, seed, barrier, traps):
    diagonals, direction, reward = arrays = landscape(seed, barrier, traps)
    start, along = precise.exact(diagonals), precise.exact(direction)
    pi, *changes = precise.derivatives(lambda x: precise.banded(start + x * along, OFFSETS))
    assert_close(stationary(diagonals, OFFSETS), pi, 1e-13)
    batch = [x[None] for x in arrays]
    assert_close(compiled(OFFSETS, jax.grad)(*batch), changes[0] @ reward, 1e-9)
    if backend == "xla":
        assert_close(compiled(OFFSETS, jax.grad, forward)(*batch), changes[1] @ reward, 1e-8)


def test_a_closed_class_with_an_escape_below_the_range_of_a_float(backend):
    """Each hop of the only way out succeeds once in 1e150, so its rate rounds to 0."""
    diagonals = np.zeros((len(OFFSETS), SIZE))
    up, up_two, _, down_two = diagonals
    up[[0, 1]] = down_two[[4, 6, 7, 5]] = 1.0
    up_two[[2, 4]] = up[6] = 1e-150
    expected = precise.banded(precise.exact(diagonals), OFFSETS).astype(float)
    assert expected[3] == 1
    assert_close(stationary(diagonals, OFFSETS), expected, 1e-15)


@pytest.mark.parametrize("barrier", [0, 2])
def test_a_move_that_is_absent_has_its_derivative_from_above(backend, barrier):
    """The one closed class is at the top, and the new moves lead out of it."""
    diagonals, _, reward = landscape(5, barrier, 0)
    leaving = (np.arange(SIZE) >= 20) & (np.arange(SIZE) + np.array(OFFSETS)[:, None] < 20)
    diagonals, direction = diagonals / diagonals.max() * ~leaving, leaving * 1.0
    start = precise.exact(diagonals)
    change = precise.derivatives(lambda x: precise.banded(start + x * direction, OFFSETS))[1]
    actual = compiled(OFFSETS, jax.grad)(diagonals[None], direction[None], reward[None])
    np.testing.assert_allclose(actual, change @ reward, rtol=1e-9)


def test_repeated_offsets_at_the_top_of_the_range(backend):
    pi = stationary(np.array([[1.5], [1.0], [1.5]]) * np.full(3, 1e308), (1, -1, 1))
    pi *= 13  # it is the caller's to change
    assert_close(pi, [1, 3, 9], 1e-14)


def test_the_program_does_not_grow_with_the_offsets():
    def length(offsets):
        solve = functools.partial(stationary, offsets=offsets)
        lines = jax.jit(solve).lower(jnp.ones((len(offsets), 150))).as_text().splitlines()
        # Newer JAX passes a large constant as an argument, which takes no line.
        return sum("stablehlo.constant" not in line for line in lines)

    ascending = [k for k in range(-149, 150) if k]
    assert length(ascending) == length(sorted(ascending, key=abs)) == length((1, -1))
