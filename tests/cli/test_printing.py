"""What people are shown, and the small traps on the way to it."""

from pathlib import Path

import numpy as np
import pytest

import ccrn_jax as ccrn
from ccrn_jax.search import api

LINKS = "--f-pd 0.4 --f-ps 0.7 --f-sd 0.9 --delta 0.6"


def test_regions_are_short_and_files_are_whole(run):
    outcome = run(f"region -M 2 -N 1 {LINKS} --model both --points 25 -o r.csv --plot r.png")
    lines = outcome.out.splitlines()
    assert len(lines) <= 30
    assert " - " not in outcome.out
    assert "9999 " not in outcome.out
    assert "<0.400000" in outcome.out
    assert lines[-1] == "Wrote r.csv and r.png."
    assert len(Path("r.csv").read_text().splitlines()) == 51
    assert run("region -M 1 -N 1 --lambda-p 0:0.01:0.29").out.count(" yes ") == 30
    assert len(run("region -M 1:8 -N 1").out.splitlines()) <= 25


def test_a_result_says_what_matters():
    net = ccrn.Network(10, 10)
    stopped = repr(ccrn.optimize(net, 0.1, ccrn.Branch(time_limit=0.01), "coupled"))
    assert all(words in stopped for words in ("complete = no", "bound", "only the best so far"))

    net = ccrn.Network(1, 1)
    too_slow = ccrn.optimize(net, 0.25, model="coupled", max_delay=2)
    for shown in repr(too_slow), too_slow._repr_html_():
        assert "delay_met" in shown
        assert "stable" not in shown

    played = ccrn.simulate(net, ccrn.Policy(1, 0), 0.1, 0.05, slots=4000, runs=8)
    assert f"{played.secondary_delay:.6f} +- {played.secondary_delay_error:.1e}" in repr(played)


def test_a_range_in_pythons_order_and_a_repeated_value_get_notes(run):
    assert "write 0:0.05:0.3" in run("optimize -M 1 -N 1 --lambda-p 0:0.3:0.05").err
    assert run("optimize -M 1 -N 1 --lambda-p 0:0.05:0.1").err == ""
    assert "M has a value twice" in run("optimize -M 1,2,1 -N 1 --lambda-p 0.1").err


def test_several_secondary_loads(run):
    command = "simulate -M 1 -N 1 -a 1 -b 0 --lambda-p 0.1 --slots 4000 --runs 8 --json"
    curves = run(f"{command} --lambda-s 0.05,0.1 --plot s.png").json()["curves"]
    assert [curve["lambda_s"] for curve in curves] == [0.05, 0.1]
    assert curves[1]["mu_s"] == run(f"{command} --lambda-s 0.1").json()["mu_s"]


@pytest.mark.parametrize("file", ["best.json", "best.csv", "best.mat"])
def test_a_saved_network(run, file):
    saved = run(f"optimize -M 2 -N 1 {LINKS} --lambda-p 0.2 -o {file} --json").json()
    command = f"evaluate --lambda-p 0.2 --policy {file} --json"
    changes = "f_pd = 0.4, not 0.3; f_ps = 0.7, not 0.4; f_sd = 0.9, not 0.8; delta = 0.6, not 0.5."
    assert changes in run(command).err

    again = run(f"{command} --network {file}")
    assert again.err == ""
    assert again.json()["mu_s"] == pytest.approx(saved["mu_s"], abs=1e-12)
    changed = run(f"{command} --network {file} --f-sd 0.5").json()["network"]
    assert changed == saved["network"] | {"f_sd": 0.5}
    assert "would overwrite --network" in run(f"region --network {file} -o {file}").err

    run(f"region -M 1,inf -N 1 --delta 0.2,0.7 --points 2 -o {file}")
    swept = run(f"optimize --network {file} --delta 0.1 --lambda-p 0.1 --json").json()["network"]
    assert (swept["M"], swept["delta"]) == ([1, "inf"], 0.1)


def test_a_saved_system_and_what_is_no_saved_network(run):
    saved = run("optimize --system multipacket -M 1 -N 1 --lambda-p 0.1 -o s.json --json").json()
    command = "evaluate --lambda-p 0.1 --policy s.json --json --network"
    assert run(f"{command} s.json").json()["mu_s"] == pytest.approx(saved["mu_s"], abs=1e-12)
    assert "cannot be changed or swept" in run(f"{command} s.json -M 2").err
    Path("policy.csv").write_text("i,j,a,b\n0,0,0,1\n")
    assert "--network policy.csv is no saved result" in run(f"{command} policy.csv").err
    assert run(f"{command} missing.json").status == 2


def test_a_regions_last_delay_does_not_flatten_the_curve():
    region = ccrn.region(ccrn.Network(1, 1), model="coupled", points=10)
    assert region.primary_delay[-1] > 1e8
    (line,) = ccrn.plot_sweep(region, y="primary_delay").lines
    np.testing.assert_array_equal(line.get_ydata(), [*region.primary_delay[:-1], np.nan])


@pytest.mark.parametrize(
    "flags",
    [
        "-M 10 -N 10 --model coupled --method exact",
        "-M 10 -N 10 --model coupled --method grid",
        "-M 10 -N inf --method branch",
        "-M 60 -N 60 --method lp",
    ],
)
def test_a_refusal_advises_only_methods_that_would_run(run, flags):
    refusal = run(f"optimize {flags} --lambda-p 0.1").err
    advised = refusal.rpartition("use ")[2].replace(" or ", ", ").strip().split(", ")
    words = flags.split()
    net = ccrn.Network(float(words[1]), float(words[3]))
    for method in advised:
        api.choose(net, 1, method, "coupled" if "coupled" in flags else "decoupled", None)
    assert "gradient" in advised
