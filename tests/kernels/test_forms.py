"""Each form of the elimination by itself, where no exact fallback can hide a fault in it."""

import jax
import numpy as np
import pytest

from ccrn_kernels.operations import Pattern
from ccrn_kernels.xla import forms, panels, straight_line, tiles
from ccrn_kernels.xla.chains import Stored

pytestmark = pytest.mark.usefixtures("x64")
LATTICE = Pattern((1, 3, 4, -1, -3, -4), row=3)
CASES = [
    (straight_line.factorise, LATTICE, 9),
    (straight_line.factorise, Pattern((1,)), 1),
    (straight_line.factorise, Pattern((-1, 5, 2)), 8),
    (panels.factorise, LATTICE, 15),
    (panels.factorise, Pattern((1,)), 1),
    (panels.factorise, Pattern((-1, -9, 22, 2)), 38),
    (panels.factorise, Pattern((1, 5, -3, -14)), 20),
    (panels.factorise, Pattern((1, 35, -2, -34)), 83),
    (forms._state_by_state, Pattern((-1, -9, 22, 2)), 38),
]


@pytest.mark.parametrize(("form", "pattern", "states"), CASES)
def test_a_form_solves_the_dense_system(form, pattern, states):
    rng, chains = np.random.default_rng(states), 3
    diagonals = np.zeros((chains, len(pattern.offsets), states))
    leak, reward, values = rng.uniform(0.01, 0.1, (3, states, chains))
    matrix = leak.T[..., None] * np.eye(states)
    for s, k, t in pattern.moves(states):
        diagonals[:, k, s] = move = rng.uniform(0, 0.15, chains)
        matrix[:, s, t] -= move
        matrix[:, s, s] += move
    start = np.eye(states, 1) * np.ones(chains)

    @jax.jit
    def solve(diagonals):
        factors = form(Stored(pattern, diagonals, np.ones(chains)), lambda s: [leak[s], reward[s]])
        solved = factors.right(values), factors.left(values), factors.left(start, carried=True)
        return solved, tuple(factors.last), factors.log_z(), factors.restarts

    solved, (pivot, total), log_z, restarts = solve(diagonals)
    inverse = np.linalg.inv(matrix)
    expected = np.einsum("cst,tc->sc", inverse, values), np.einsum("cst,sc->tc", inverse, values)
    np.testing.assert_allclose(solved, [*expected, inverse[:, 0].T], rtol=1e-11, atol=1e-14)
    np.testing.assert_allclose(total / pivot, (inverse[:, 0] * reward.T).sum(1), rtol=1e-11)
    np.testing.assert_allclose(log_z + np.log(pivot), np.linalg.slogdet(matrix)[1], rtol=1e-11)
    # In any order of elimination, they bound the chance of any state to leak before it is at 0.
    leaks = np.linalg.solve(matrix[:, 1:, 1:], leak.T[:, 1:, None])[..., 0]
    assert (leaks.max(1, initial=0) <= restarts * (1 + 1e-12)).all()
    assert (restarts <= leaks.sum(1) * (1 + 1e-12)).all()


@pytest.mark.parametrize("size", [1, 4, 10, 11])
@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_tiles_update_each_wanted_chain_once(size, share):
    wanted, steps = np.random.default_rng(0).random(11) < share, np.arange(1.0, 12)

    def advance(_, old, step, shared):
        return old + step * shared

    update = jax.jit(lambda *given: tiles.update(advance, *given, size))
    actual = update(wanted, (steps, np.array([2.0])), np.ones(11))
    np.testing.assert_array_equal(actual, 1 + 2 * steps * wanted)
