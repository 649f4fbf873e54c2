"""Results and policies of a user's system, to files and back."""

import base64
import csv
import dataclasses
import io
import json
import pickle
import zlib

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat, savemat

import ccrn_jax as ccrn
from ccrn_jax.analysis import cases
from ccrn_jax.report.policy_plots import plot_policy
from ccrn_jax.systems import MarkovHarvest, Multipacket
from played import Links, Paper
from samples import assert_close

LOADS = [0.1, 0.15]
SYSTEMS = [Links(), Multipacket(M=1, N=2), MarkovHarvest(M=2, N=1)]  # of one, two and three axes


@dataclasses.dataclass(frozen=True)
class Odd(Links):
    """Names and values that a file could mistake for something else."""

    M: int = 1
    m: int = 2
    rho: float = 0.25
    label: str = r"=1+$\frac<b>_$"
    cap: float = np.inf

    def sees(self, s):
        return {"@$x^$": s.is_poor}

    def slot(self, s, now):
        super().slot(s, now)
        now.count("<i>$\\nope$", now.busy)
        now.count("Sent", now.delivered)
        now.count("sent", -1)


RESULTS = {
    "rates": lambda system: ccrn.service_rates(system, ccrn.Policy(0, 0.5), 0.3),
    "evaluate": lambda system: ccrn.evaluate(system, ccrn.Policy(0, 0.5), LOADS, "coupled"),
    "queues": lambda system: ccrn.queues(system, ccrn.Policy(0, 0.5), LOADS),
    "simulate": lambda system: ccrn.simulate(system, ccrn.Policy(0, 0), 0.1, slots=3000),
    "optimize": lambda system: ccrn.optimize(system, 0.1, model="coupled", max_delay=9),
    "region": lambda system: ccrn.region(system, points=2),
}


@pytest.mark.parametrize("kind", RESULTS)
def test_a_result_opens_whole_with_no_code_of_the_users(kind, tmp_path, monkeypatch):
    result = RESULTS[kind](Odd())
    table, point = result.to_pandas(), ccrn.evaluate(Odd(), ccrn.Policy(0, 0.3), 0.1)
    ccrn.save(result, tmp_path / "saved.json")
    monkeypatch.setattr(Odd, "slot", None)
    loaded = ccrn.load(tmp_path / "saved.json")

    assert type(loaded) is type(result)
    for found, expected in zip(jax.tree.leaves(loaded), jax.tree.leaves(result), strict=True):
        np.testing.assert_array_equal(found, expected)
    pd.testing.assert_frame_equal(loaded.to_pandas(), table)
    assert (loaded.network.M, loaded.network.m, loaded.network.cap) == (1, 2, np.inf)
    assert table["system_rho"].iloc[0] == 0.25
    assert ccrn.evaluate(loaded.network, ccrn.Policy(0, 0.3), 0.1).mu_s == point.mu_s
    assert pickle.loads(pickle.dumps(loaded)).network == loaded.network
    own_names = {"system", "good", "poor", "risk", "M", "m", "label", "cap"}
    assert all(cases.column_of(name) != name for name in set(table) - own_names)


def test_a_users_names_stay_text(tmp_path):
    queues = ccrn.queues(Odd(), ccrn.Policy(0, 0.5), LOADS)
    assert "<i>" not in queues._repr_html_()
    ccrn.save(queues, tmp_path / "q.csv")
    row = next(csv.DictReader(io.StringIO((tmp_path / "q.csv").read_text())))
    assert row["label"] == f"'{Odd.label}"
    assert float(row["mean_sent"]) == pytest.approx(-1)
    ccrn.save(queues, tmp_path / "q.mat")
    assert all(name.isidentifier() for name in loadmat(tmp_path / "q.mat"))

    labels = [Odd.label, "_other"]
    swept = ccrn.sweep(Odd(), points=2, label=labels)
    figures = [
        ccrn.plot_sweep(queues, y="mean_<i>$\\nope$").figure,
        ccrn.plot_sweep(swept).figure,
        ccrn.plot_regions(swept).figure,
        plot_policy(ccrn.optimize(Odd(), 0.1)),
    ]
    for figure in figures:
        figure.savefig(io.BytesIO(), format="svg")
    assert len(figures[2].axes[0].get_legend().get_texts()) == 2


def test_a_network_beside_a_system_in_one_plot():
    regions = [ccrn.region(net, points=2) for net in (ccrn.Network(1, 1), Paper(1, 1))]
    assert [line.get_label() for line in ccrn.plot_regions(regions).lines] == ["Network", "Paper"]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda table: table["moves"][3].__setitem__(0, 99), "not sound"),
        (lambda table: table["moves"][4].__setitem__(0, 0.123), "not sound"),
        (lambda table: table["seen"][0].__setitem__(0, 10**8), "not sound"),
        (lambda table: table["held"].__setitem__(0, 1), "does not match"),
        (lambda table: table.pop("start"), "it lacks 'start'"),
    ],
)
def test_a_table_that_was_changed_is_refused(change, words, tmp_path):
    path = tmp_path / "saved.json"
    ccrn.save(RESULTS["rates"](Links()), path)
    document = json.loads(path.read_text())
    table = json.loads(zlib.decompress(base64.b64decode(document["table_of_moves"])))
    change(table)
    document["table_of_moves"] = base64.b64encode(
        zlib.compress(json.dumps(table).encode())
    ).decode()
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match=f"not a whole saved result: .*{words}"):
        ccrn.load(path)


@pytest.mark.parametrize("system", SYSTEMS, ids=repr)
def test_policies_come_back_from_every_format(system, tmp_path):
    best = ccrn.optimize(system, LOADS)
    for suffix in (".json", ".csv", ".mat"):
        path = (tmp_path / "best").with_suffix(suffix)
        ccrn.save(best, path)
        found = ccrn.read_policy(path, system, LOADS)
        np.testing.assert_array_equal([found.a, found.b], [best.policy.a, best.policy.b])
        assert_close(ccrn.read_policy(path, lambda_p=0.15).b.ravel(), best.policy.b[1].ravel(), 0)

    a, b = best.policy.a[0], best.policy.b[0]
    np.savez(tmp_path / "own.npz", a=a, b=b)
    savemat(tmp_path / "own.mat", {"A": a, "B": b})
    (tmp_path / "own.json").write_text(json.dumps({"a": a.tolist(), "b": b.tolist()}))
    places = dict(zip(system.states[0], np.indices(a.shape).reshape(a.ndim, -1), strict=True))
    table = pd.DataFrame({"b": b.ravel(), "a": a.ravel()} | places)[::-1]
    table.to_csv(tmp_path / "own.csv", sep=";", decimal=",", encoding="utf-16")
    table.to_excel(tmp_path / "own.xlsx")
    for path in tmp_path.glob("own.*"):
        found = ccrn.read_policy(path, system)
        assert_close([found.a, found.b], [a, b], 1e-15)


@pytest.mark.parametrize("suffix", [".json", ".csv", ".mat"])
def test_the_parameters_pick_a_policy_or_give_a_note(suffix, tmp_path):
    path = (tmp_path / "swept").with_suffix(suffix)
    swept = ccrn.sweep(Multipacket(N=1), 0.15, M=[1, 2])
    ccrn.save(swept, path)
    assert_close(ccrn.read_policy(path, Multipacket(M=2, N=1)).a, swept[1].policy.a, 0)
    with pytest.warns(UserWarning, match="saved for f_sd = 0.8, not 0.7; delta = 0.5, not 0.4"):
        ccrn.read_policy(path, Multipacket(M=2, N=1, f_sd=0.7, delta=0.4))
    with pytest.raises(ValueError, match="is no policy for this system"):
        ccrn.read_policy(path, Multipacket(M=3, N=1))


@pytest.mark.parametrize("suffix", [".json", ".csv", ".mat"])
def test_a_policy_passes_between_a_network_and_a_system(suffix, tmp_path):
    path = (tmp_path / "best").with_suffix(suffix)
    for saved_for, read_for in [
        (ccrn.Network(2, 1), Paper(2, 1)),
        (Paper(2, 1), ccrn.Network(2, 1)),
    ]:
        best = ccrn.optimize(saved_for, 0.2)
        ccrn.save(best, path)
        assert_close(ccrn.read_policy(path, read_for).a, best.policy.a, 0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("is_poor,a,b\n0,,1\n", "it has no b for is_poor = 1"),
        ("is_poor,a,b\n0,,1\n0,,1\n", "row 3: its entry is repeated from row 2"),
        ("is_poor,a,b\n0,,1\n1,,1\n2,,1\n", "is_poor reaches 2 there, and here only 1"),
        ("is_poor,a,b\n0.5,,1\n", "row 2: is_poor must be a whole number"),
        ("is_poor,a,b\n0,,2\n", "row 2: b must be a number from 0 to 1"),
        ("x,a,b\n0,,1\n", "has no column is_poor"),
        ("is_poor,a,b\n", "holds no policy"),
        ("0,1,1\n", "no header row with the columns is_poor, a, b"),
        ('{"a": [[0, 1], [1, 1]], "b": 0}', r"shape \(2, 2\), and the system needs \(2,\)"),
    ],
)
def test_a_bad_policy_file(text, words, tmp_path):
    (tmp_path / "policy.txt").write_text(text)
    with pytest.raises(ValueError, match=words):
        ccrn.read_policy(tmp_path / "policy.txt", Links())
