"""A result does not change, and is not saved wrong, because its caller refilled an array."""

import copy
import pickle

import jax
import numpy as np
import pytest

import ccrn_jax as ccrn
import dense
from ccrn_jax.analysis import batches, snapshots
from samples import assert_close

NET = ccrn.Network(1, 2)
CALLS = {
    "service_rates": ccrn.service_rates,
    "evaluate": ccrn.evaluate,
    "coupled": lambda *question: ccrn.evaluate(*question, "coupled"),
    "queues": ccrn.queues,
    "simulate": lambda net, policy, loads: ccrn.simulate(net, policy, loads, loads, 4000, 4),
    "sweep": lambda net, policy, loads: ccrn.sweep(net, loads, policy=policy, delta=[0.4, 0.6]),
    "optimize": lambda net, _, loads: ccrn.optimize(net, loads),
    "region": lambda net, _, loads: ccrn.region(net, loads),
    "compare": lambda net, _, loads: ccrn.compare(net, loads, ["exact"])["exact"],
}


def read_only(array):
    view = array.view()
    view.flags.writeable = False
    return view


VIEWS = {
    "itself": lambda array: array,
    "reversed": lambda array: array[::-1],
    "read-only": read_only,
    "broadcast": lambda array: np.broadcast_to(array[:1], array.shape),
}
EXPORTS = {
    "json": lambda result, folder: ccrn.save(result, folder / "result.json"),
    "csv": lambda result, folder: ccrn.save(result, folder / "result.csv"),
    "mat": lambda result, folder: ccrn.save(result, folder / "result.mat"),
    "pickle": lambda result, _: pickle.dumps(result),
    "copy": lambda result, _: copy.copy(result),
    "to_pandas": lambda result, _: result.to_pandas(),
    "plot": lambda result, _: ccrn.plot_sweep(result),
    "policy": lambda result, _: result.policy,
}


def as_json(result, folder):
    ccrn.save(result, folder / "result.json")
    return (folder / "result.json").read_text()


@pytest.mark.filterwarnings("ignore:.*slots are too few")
@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("call", CALLS)
def test_a_result_outlives_its_arguments(call, view, tmp_path):
    a, b = np.random.default_rng(0).random((2, 2, *NET.shape))
    loads = np.array([0.05, 0.1])
    f_pd = np.array(0.3)
    policy = ccrn.Policy(VIEWS[view](a), VIEWS[view](b))
    result = CALLS[call](ccrn.Network(1, 2, f_pd), policy, VIEWS[view](loads))
    before = as_json(result, tmp_path)
    for array in (a, b, loads, f_pd):
        array[...] = 0.25
    assert (policy.a == 0.25).all()  # a policy does follow its arrays
    assert as_json(result, tmp_path) == before
    assert as_json(pickle.loads(pickle.dumps(result)), tmp_path) == before


@pytest.mark.parametrize("call", ["service_rates", "queues", "sweep", "optimize", "region"])
def test_a_network_that_jax_rebuilt_from_arrays_is_copied(call, tmp_path):
    net = jax.tree.map(np.array, NET)
    result = CALLS[call](net, ccrn.Policy(1, 0), 0.1)
    before = as_json(result, tmp_path)
    net.f_pd[...] = 0.9
    assert as_json(result, tmp_path) == before


def test_a_sweeps_function_may_reuse_its_arrays():
    a = np.empty(NET.shape)
    loads = np.array([0.2])

    def policy(net):
        a[...] = net.delta
        loads[...] = 0.0
        return ccrn.Policy(a, 0)

    for point in ccrn.sweep(NET, loads, policy=policy, delta=[0.2, 0.5, 0.9]):
        delta = point.network.delta
        assert_close(point.mu_s, [dense.operating_point(point.network, delta, 0, 0.2)[2]], 1e-12)
        assert (point.policy.a == delta).all()


def test_progress_may_refill_the_loads_and_what_it_is_given():
    expected = [best.mu_s for best in ccrn.sweep(NET, [0.1, 0.2], M=[1, 2])]
    loads = np.array([0.1, 0.2])

    def refill(done, total, best):
        loads[...] = 0.0
        best[...] = -1.0

    assert ccrn.optimize(NET, loads, progress=refill).lambda_p.tolist() == [0.1, 0.2]
    loads[...] = 0.1, 0.2
    swept = ccrn.sweep(NET, loads, M=[1, 2], progress=refill)
    assert_close([best.mu_s for best in swept], expected, 0)


def test_the_cases_of_a_sweep_share_one_copy_however_large():
    a = np.full((12_000, *NET.shape), 0.5)
    first, second = ccrn.sweep(NET, 0.1, policy=ccrn.Policy(a, 0), delta=[0.4, 0.6])
    a[...] = 1.0
    assert (first.policy.a == 0.5).all()
    assert np.shares_memory(first.policy.a, second.policy.a)


def test_a_broadcast_policy_is_copied_at_its_own_size():
    a = np.array(0.5)
    rates = ccrn.service_rates(NET, ccrn.Policy(np.broadcast_to(a, (20_000, *NET.shape)), 0), 0.5)
    a[...] = 1.0
    assert (rates.policy.a == 0.5).all()
    assert rates.policy.a.strides == (0, 0, 0)


def test_only_an_array_that_is_dear_to_copy_is_borrowed():
    a = np.full((12_000, *NET.shape), 0.5)
    rho = np.full(12_000, 0.5)
    question = ccrn.service_rates(NET, ccrn.Policy(a, 0), rho)._question
    assert np.shares_memory(question.policy.a, a)
    assert not np.shares_memory(question.given["rho"], rho)

    wide = ccrn.Network(40, 40)
    a = np.full((40, *wide.shape), 0.5)
    question = ccrn.service_rates(wide, ccrn.Policy(a, 0), 0.5)._question
    assert not np.shares_memory(question.policy.a, a)


@pytest.fixture
def large_batch(monkeypatch):
    """An array of policies and one of loads, with the limit on copies lowered to below both."""
    monkeypatch.setattr(snapshots, "_FEW_VALUES", 100)
    rng = np.random.default_rng(0)
    return rng.uniform(0.1, 0.9, (200, *NET.shape)), rng.uniform(0.05, 0.2, 200)


@pytest.mark.parametrize("export", EXPORTS)
def test_no_export_takes_a_large_batch_that_has_changed(large_batch, export, tmp_path):
    a, _ = large_batch
    rates = ccrn.service_rates(NET, ccrn.Policy(a, 0), 0.5)
    a[-1, 0, 0] += 1e-6
    with pytest.raises(ValueError, match="policy or of rho have changed since this Rates"):
        EXPORTS[export](rates, tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("value", [0.21, np.nan])
@pytest.mark.parametrize("changed", ["a", "loads"])
@pytest.mark.parametrize("call", ["service_rates", "evaluate", "coupled"])
def test_one_changed_value_of_a_large_batch_is_found(large_batch, call, changed, value):
    a, loads = large_batch
    result = CALLS[call](NET, ccrn.Policy(read_only(a), 0), read_only(loads))
    {"a": a, "loads": loads}[changed].flat[180] = value
    with pytest.raises(ValueError, match="have changed since"):
        pickle.dumps(result)


@pytest.mark.parametrize("call", ["service_rates", "evaluate", "coupled"])
def test_a_large_batch_that_was_checked_is_the_results_own(large_batch, call):
    a, loads = large_batch
    asked = a.copy()
    loads[0] = 0.9  # unstable, so that there are NaNs to compare
    result = CALLS[call](NET, ccrn.Policy(a, 0), loads)
    unpickled = pickle.loads(pickle.dumps(result))
    a[...] = 0.0
    loads[...] = 0.0
    for each in (result, unpickled):
        np.testing.assert_array_equal(each.policy.a, asked)
        assert "0.900000" in repr(each)


def test_printing_a_large_batch_solves_nothing_and_shows_no_changed_load(large_batch, monkeypatch):
    a, loads = large_batch
    of_many_loads = ccrn.evaluate(NET, ccrn.Policy(1, 0), loads)
    of_one_load = ccrn.evaluate(NET, ccrn.Policy(a, 0), 0.125)
    loads[...] = 0.987654
    monkeypatch.setattr(batches, "run", lambda *_: pytest.fail("printing solved the batch"))
    assert "0.987654" not in repr(of_many_loads)
    assert f"{of_many_loads.mu_s[0]:.6f}" in repr(of_many_loads)
    assert "0.125000" in repr(of_one_load)
