"""Every kind of result as a file, a DataFrame and text."""

import functools
import json
import math
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import ccrn_jax as ccrn
from samples import TESTS, assert_close, random_policy

NET, SENSING = ccrn.Network(1, 2), ccrn.Network(1, 1, f_rd=0.5, p_md=0.1)
POLICIES = random_policy(0, NET, (2, 1))
MAKERS = {
    "rates": lambda: ccrn.service_rates(NET, POLICIES, [0.2, 0.4, 0.6]),
    "point": lambda: ccrn.evaluate(SENSING, ccrn.Policy(1, 0), 0.1),
    "points": lambda: ccrn.evaluate(NET, POLICIES, [0, 0.2, 0.9], "coupled"),
    "queues": lambda: ccrn.queues(NET, ccrn.Policy(1, 0), [0.1, 0.5], 3),
    "simulation": lambda: ccrn.simulate(NET, POLICIES, 0.1, [0.1, 0.15], 2000, 4, 2**62 + 1),
    "optimum": lambda: ccrn.optimize(NET, 0.2, "branch", "coupled"),
    "bounded": lambda: ccrn.optimize(NET, [[0.1], [0.2]], ccrn.Grid(2), "coupled", max_delay=3.5),
    "region": lambda: ccrn.region(ccrn.Network(math.inf, 2), points=3),
    "sweep": lambda: ccrn.sweep(NET, 0.2, M=[1, math.inf], delta=[0.3, 0.6]),
    "sweep of one": lambda: ccrn.sweep(NET, points=2),
    "sweep of a policy": lambda: ccrn.sweep(
        NET, [0.1, 0.2], policy=ccrn.Policy(1, 0), p_fa=[0, 0.1]
    ),
    "comparison": lambda: ccrn.compare(NET, [0.1, 0.2], ["exact", "gradient"]),
}


@functools.cache
def made(name):
    return MAKERS[name]()


def assert_same(old, new):
    assert type(old) is type(new)
    if isinstance(old, dict | ccrn.Sweep):
        for key in old if isinstance(old, dict) else range(len(old)):
            assert_same(old[key], new[key])
        return
    for name, value in vars(old).items():
        if isinstance(value, ccrn.Region):
            assert_same(value, new.region)
        elif name != "policy":
            np.testing.assert_array_equal(getattr(new, name), value, name)
    if not isinstance(old, ccrn.Comparison):
        assert new.network == old.network
        rates = (ccrn.service_rates(old.network, each.policy, 0.5).mu_s for each in (old, new))
        assert_close(*rates, 0)


@pytest.mark.parametrize("name", MAKERS)
def test_survives_save_and_load_and_pickle(tmp_path, name):
    ccrn.save(made(name), tmp_path / "first.json")
    assert_same(made(name), again := ccrn.load(tmp_path / "first.json"))
    assert_same(made(name), pickle.loads(pickle.dumps(made(name))))
    ccrn.save(again, tmp_path / "second.json")
    first, second = (json.loads((tmp_path / f"{k}.json").read_text()) for k in ("first", "second"))
    assert first == second
    ccrn.save(again, tmp_path / "other.mat")


@pytest.mark.parametrize("name", ["points", "simulation", "region", "sweep of a policy"])
def test_a_dataframe_is_the_csv(tmp_path, name):
    ccrn.save(made(name), tmp_path / "result.csv")
    expected = pd.read_csv(tmp_path / "result.csv")
    pd.testing.assert_frame_equal(made(name).to_pandas(), expected, check_dtype=False)


def test_text_is_short():
    for result in (*map(made, ("points", "simulation", "sweep")), ccrn.region(NET)):
        lines = repr(result).splitlines()
        assert len(lines) < 20
        assert max(map(len, lines)) <= 80
        assert f"<td>{np.ravel(result.to_pandas().mu_s)[0]:.6f}" in result._repr_html_()
    assert repr(jax.tree.map(np.shape, made("point"))).startswith("OperatingPoint(stable=()")
    assert "Region" in repr(jax.tree.map(np.shape, made("region")))


def test_the_first_releases_json_opens():
    best, regions = (ccrn.load(TESTS / f"formats/1/{name}.json") for name in ("optimum", "region"))
    assert (type(best), best.network, best.method) == (
        ccrn.Optimum,
        ccrn.Network(2, 2),
        ccrn.Exact(),
    )
    assert_close(ccrn.evaluate(best.network, best.policy, best.lambda_p).mu_s, best.mu_s, 1e-13)
    assert [region.network.M for region in regions] == [2, math.inf]
    assert len(ccrn.plot_regions(regions).lines) == 2


def test_refusals(tmp_path):
    (cut := tmp_path / "cut.json").write_text('{"format": 1, "kind": "region", "curves": [{}]}')
    for call, message in (
        (lambda: ccrn.load(cut), "is not a whole saved result: it lacks 'network'"),
        (lambda: ccrn.load(TESTS / "formats/1/optimum.csv"), "save as .json, or use read_policy"),
        (lambda: ccrn.save(3, tmp_path / "x.json"), "result must be what an analysis"),
        (lambda: ccrn.save(ccrn.Rates(0.3, 0.1), cut), "does not know its network"),
        (lambda: ccrn.sweep(NET, 0.1, speed=[1]), "speed cannot be swept"),
        (lambda: ccrn.sweep(NET, 0.1, M=[]), "M must hold at least one value"),
        (lambda: ccrn.optimize(NET, 0.1, "best"), "method must be one of exact"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_progress(capsys):
    seen = []
    ccrn.sweep(NET, 0.2, M=[1, 2], progress=lambda done, total, best: seen.append(done / total))
    assert (seen[0], seen[-1]) == (0.5, 1)
    ccrn.region(NET, points=2, progress=True)
    assert "100%" in capsys.readouterr().err
