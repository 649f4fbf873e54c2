"""The modes that a user sets to check their own JAX code change no answer."""

import contextlib

import jax
import numpy as np
import optax
import pytest

import ccrn_jax as ccrn
import ccrn_kernels
from samples import assert_close

NET = ccrn.Network(1, 1)
SENSING = ccrn.Network(1, 1, p_fa=0.1, p_md=0.1)
HALF = ccrn.Policy(0.5, 0.5)
LOADS = np.array([0.1, 0.9])  # the second is unstable, so its results hold NaN
MODES = {
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_debug_nans": True,
    "jax_debug_infs": True,
}


@contextlib.contextmanager
def set_for_every_thread(modes):
    before = {name: jax.config.values[name] for name in modes}
    for name, value in modes.items():
        jax.config.update(name, value)
    try:
        yield
        assert {name: jax.config.values[name] for name in modes} == modes
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def slope(function, at):
    with jax.enable_x64():
        return jax.tree.leaves(jax.grad(function)(at))


def best(method, model):
    return ccrn.optimize(NET, LOADS, method, model).mu_s


def slope_along_the_network(model):
    return slope(lambda net: ccrn.evaluate(net, HALF, 0.1, model).mu_s, NET)


def slope_of_a_compiled_batch(model):
    """Its rules for a batch, a derivative and a lowering all run after the call has returned."""

    def mu_s(load):
        return ccrn.evaluate(NET, HALF, load, model).mu_s

    return slope(lambda loads: jax.vmap(jax.jit(mu_s))(loads).sum(), np.array([0.1, 0.2]))


OF_EACH_MODEL = {
    "evaluate": lambda model: ccrn.evaluate(SENSING, HALF, LOADS, model).rho,
    "Grid": lambda model: best(ccrn.Grid(2), model),
    "Gradient": lambda model: best(ccrn.Gradient(steps=5), model),
    "optax": lambda model: best(ccrn.Gradient(steps=5, optimizer=optax.adam(0.1)), model),
    "Branch": lambda model: best(ccrn.Branch(), model),
    "grad": slope_of_a_compiled_batch,
    "grad along the network": slope_along_the_network,
}
OTHERS = {
    "Exact": lambda: best(ccrn.Exact(), "decoupled"),
    "LinearProgram": lambda: best(ccrn.LinearProgram(), "decoupled"),
    "queues": lambda: ccrn.queues(NET, HALF, LOADS).battery,
    "simulate": lambda: ccrn.simulate(NET, HALF, 0.1, slots=1000).mu_s,
    "grad of queues": lambda: slope(lambda load: ccrn.queues(NET, HALF, load, 2).battery, 0.1),
    "grad of stationary": lambda: slope(lambda rho: ccrn.stationary(NET, HALF, rho)[0, 0], 0.1),
    "grad of the matrix": lambda: slope(lambda x: ccrn.transition_matrix(NET, HALF, x)[0, 0], 0.1),
    "grad of the kernel": lambda: slope(
        lambda diagonals: ccrn_kernels.stationary(diagonals, (1, -1))[0], np.ones((2, 3))
    ),
}


def cases(calls, quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in calls]


def assert_unchanged(call, modes):
    with set_for_every_thread(modes):
        found = call()
    assert np.nanmax(np.abs(np.hstack([np.ravel(each) for each in jax.tree.leaves(found)]))) > 0
    jax.tree.map(lambda x, y: assert_close(x, y, 1e-14), found, call())


@pytest.mark.slow_on_xla
@pytest.mark.parametrize("model", ["decoupled", pytest.param("coupled", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", cases(OF_EACH_MODEL, {"evaluate", "Grid", "Gradient", "grad"}))
def test_calls_of_each_model(backend, name, model):
    assert_unchanged(lambda: OF_EACH_MODEL[name](model), MODES)


@pytest.mark.slow_on_xla
@pytest.mark.parametrize("name", cases(OTHERS, {"Exact", "queues", "grad of the kernel"}))
def test_other_calls(backend, name):
    assert_unchanged(OTHERS[name], MODES)


def test_a_search_still_compiles_where_the_user_has_turned_jit_off():
    assert_unchanged(lambda: best(ccrn.Grid(2), "decoupled"), {"jax_disable_jit": True})
