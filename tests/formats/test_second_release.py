"""What the second release stored opens whole, and still works.

The folder holds a result of each kind in each format, a pickle of those same results and of every
other public object, and a checkpoint of a search with sensing.
"""

import json
import math
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import ccrn_jax as ccrn
import dense
from samples import TESTS, assert_close

FOLDER = TESTS / "formats/1-second-release"
NET = ccrn.Network(1, 2, delta=0.4)
SENSING = ccrn.Network(1, 2, f_rd=0.6, p_fa=0.05, p_md=0.1, listen_cost=0.2)
A = [[1, 0.5, 0], [0.25, 1, 0]]
B = [[1, 0.5, 0.25], [1, 0, 0.75]]
FAMILIES = ["full", "identical", "battery", "relay", "threshold"]
KINDS = {
    "rates": ccrn.Rates,
    "point": ccrn.OperatingPoint,
    "coupled-points": ccrn.OperatingPoint,
    "queues": ccrn.Queues,
    "simulation": ccrn.Simulation,
    "short-simulation": ccrn.Simulation,
    "optimum": ccrn.Optimum,
    "branch": ccrn.Optimum,
    "bounded-grid": ccrn.Optimum,
    "gradient": ccrn.Optimum,
    "region": ccrn.Region,
    "sweep": ccrn.Sweep,
    "policy-sweep": ccrn.Sweep,
    "comparison": dict,
}


@pytest.fixture(scope="module")
def old():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


@pytest.fixture(params=["pickle", "json"])
def opened(request, old):
    """A function from a result's name to the result, out of the pickle or out of its JSON."""
    if request.param == "pickle":
        return old["results"].get
    return lambda name: ccrn.load(FOLDER / f"{name}.json")


def assert_holds(document, stored):
    """Everything in the stored JSON is in the document, which may have gained names."""
    if isinstance(stored, dict):
        for name in stored.keys() - {"version"}:
            assert_holds(document[name], stored[name])
    elif isinstance(stored, list):
        for part, stored_part in zip(document, stored, strict=True):
            assert_holds(part, stored_part)
    else:
        assert document == stored


def test_networks_policies_methods_and_errors(old):
    assert old["network"] == NET
    assert old["sensing"] == SENSING
    assert hash(old["unbounded"]) == hash(ccrn.Network(math.inf, math.inf))
    assert old["policy"].a.tolist() == A
    assert old["policy"].b.tolist() == B
    assert old["exact"] == ccrn.Exact()
    assert old["branch"] == ccrn.Branch(3, time_limit=60)
    assert old["linear_program"] == ccrn.LinearProgram(5, energy_limited=True)
    grid = {"time_limit": 60, "within": 0.01, "checkpoint": "search.json", "chunk_size": 64}
    assert old["grids"] == [ccrn.Grid(2, family, workers=2, **grid) for family in FAMILIES]
    climb = {"tolerance": 1e-6, "time_limit": 60, "hops": 2, "learning_rate": 0.2}
    assert old["gradients"] == [ccrn.Gradient(family, 3, 20, 2, **climb) for family in FAMILIES[:4]]
    assert isinstance(old["error"], ValueError)
    assert str(old["error"]).startswith("M must be")
    assert isinstance(old["cluster_error"], OSError)
    assert repr(old["bare_rates"]) == "Rates(mu_p=0.3, mu_s=0.1)"


@pytest.mark.parametrize("name", KINDS)
def test_a_result_is_saved_again_as_it_was(opened, name, tmp_path):
    result = opened(name)
    assert type(result) is KINDS[name] or (KINDS[name] is dict and isinstance(result, dict))
    for suffix in ("json", "csv", "mat"):
        ccrn.save(result, tmp_path / f"{name}.{suffix}")

    def stored_and_new(suffix, read):
        return [read(folder / f"{name}.{suffix}") for folder in (FOLDER, tmp_path)]

    stored, new = stored_and_new("json", lambda path: json.loads(path.read_text()))
    assert_holds(new, stored)
    stored, new = stored_and_new("csv", pd.read_csv)
    pd.testing.assert_frame_equal(new.iloc[:, : stored.shape[1]], stored, check_exact=True)
    stored, new = stored_and_new("mat", lambda path: loadmat(path, squeeze_me=True))
    for variable in stored.keys() - {"__header__", "version"}:
        np.testing.assert_equal(
            np.asarray(new[variable]).tolist(), np.asarray(stored[variable]).tolist(), variable
        )


@pytest.mark.parametrize("name", KINDS)
def test_a_result_is_tabulated(opened, name):
    result = opened(name)
    parts = list(result.values()) if isinstance(result, dict) else [result]
    table = pd.concat([part.to_pandas() for part in parts])
    stored = pd.read_csv(FOLDER / f"{name}.csv")
    if "i" in stored:  # it has a row for each state
        stored = stored.query("i == 0 and j == 0")
    column = "primary_queue" if name == "queues" else "mu_s"
    assert_close(table[column], stored[column], 1e-15)
    assert f"{stored[column].iloc[0]:.6f}" in repr(parts[0])


def test_the_numbers_belong_to_their_questions(opened):
    rates = opened("rates")
    expected = [dense.sensing_rates(SENSING, A, B, rho) for rho in (0.3, 0.5)]
    assert_close(np.transpose([rates.mu_p, rates.mu_s]), expected, 1e-14)
    points = opened("coupled-points")
    assert points.network == SENSING
    assert points.stable.tolist() == [True, False]
    found = points.rho[0], points.mu_s[0], points.primary_delay[0]
    assert_close(found, dense.coupled(SENSING, A, B, 0.1, levels=40), 1e-11)

    searches = [opened(name) for name in ("optimum", "branch", "gradient", "region")]
    for best in (*searches, *opened("sweep"), opened("comparison")["lp"].region):
        again = ccrn.evaluate(best.network, best.policy, best.lambda_p, best.model)
        assert_close(again.mu_s, best.mu_s, 1e-12)
    assert opened("branch").method == ccrn.Branch(3, time_limit=60)
    assert opened("bounded-grid").delay_met.tolist() == [True, False]
    assert opened("short-simulation").too_short
    assert ccrn.plot_sweep(opened("sweep")).lines


@pytest.mark.parametrize("suffix", ["json", "csv", "mat"])
@pytest.mark.parametrize("name", ["optimum", "branch"])
def test_a_policy_is_read_from_each_format(old, name, suffix):
    policy = ccrn.read_policy(FOLDER / f"{name}.{suffix}")
    np.testing.assert_array_equal(policy.a, old["results"][name].policy.a)
    np.testing.assert_array_equal(policy.b, old["results"][name].policy.b)


def test_a_checkpoint_with_sensing_resumes(tmp_path):
    path = shutil.copy(FOLDER / "checkpoint.json", tmp_path / "search.json")
    loads = [0.1, 0.2]
    reported = []
    method = ccrn.Grid(4, checkpoint=path)
    resumed = ccrn.optimize(SENSING, loads, method, progress=lambda done, *_: reported.append(done))
    whole = ccrn.optimize(SENSING, loads, ccrn.Grid(4))
    assert reported[0] > 8000  # where it had stopped
    assert resumed.evaluated == whole.evaluated == 4**8
    np.testing.assert_array_equal(resumed.policy.a, whole.policy.a)
    np.testing.assert_array_equal(resumed.policy.b, whole.policy.b)
