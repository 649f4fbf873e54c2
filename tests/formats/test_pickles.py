"""Objects that the first release pickled load whole, and still work."""

import dataclasses
import math
import pickle

import jax
import numpy as np
import pytest

import ccrn_jax as ccrn
from samples import TESTS, assert_close


@pytest.fixture(scope="module")
def old():
    return pickle.loads((TESTS / "formats/1/objects.pickle").read_bytes())


def test_networks_policies_and_methods(old):
    assert old["network"] == ccrn.Network(1, 2, delta=0.4)
    assert hash(old["unbounded"]) == hash(ccrn.Network(math.inf, 2))
    assert old["policy"].a.tolist() == [[1, 0.5, 0], [0.25, 1, 0]]
    assert old["exact"] == ccrn.Exact()
    assert old["grid"] == ccrn.Grid(2, "battery", time_limit=60)
    assert old["gradient"] == ccrn.Gradient(seed=3, starts=2)
    assert old["linear_program"] == ccrn.LinearProgram(scan=5)
    assert str(old["error"]).startswith("M must be")


def test_results_equal_todays(old):
    net, policy = old["network"], old["policy"]
    new = {
        "rates": ccrn.service_rates(net, policy, [0.3, 0.5]),
        "point": ccrn.evaluate(net, policy, 0.2, "coupled"),
        "simulation": ccrn.simulate(net, policy, 0.2, slots=1000, runs=4),
        "region": dataclasses.replace(ccrn.region(net, points=3), bound=np.nan),
    }
    for name, result in new.items():
        jax.tree.map(lambda x, y: assert_close(np.float64(x), y, 1e-9), old[name], result)


def test_results_of_searches_are_whole(old):
    for best in (old["optimum"], old["climbed"], old["comparison"]["lp"].region):
        again = ccrn.evaluate(best.network, best.policy, best.lambda_p, best.model)
        assert_close(again.mu_s, best.mu_s, 1e-6)
        assert best.solved is None
        assert "mu_s" in repr(jax.tree.map(np.asarray, best))
    assert old["climbed"].history.shape[1:] == (2,)
    assert ccrn.plot_regions(old["region"]).lines
