import csv
import errno
import json
import math
import os
import pty
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib import image
from scipy import io

import ccrn_jax as ccrn
from ccrn_jax import progress
from ccrn_jax.report import policy_plots
from samples import assert_close


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_the_main_job(run):
    grid = "--method grid --family identical --levels 101"
    outcome = run(f"region -M 3 -N 3 {grid} --plot region.png -o region.csv")
    assert outcome.status == 0
    assert "evaluated = 10,201, complete = yes" in outcome.out
    assert "only the paper's decoupled model is stable" in outcome.err
    saved = [float(row["mu_s"]) for row in rows("region.csv")]
    assert_close(saved, ccrn.region(ccrn.Network(3, 3)).mu_s, 1e-6)
    assert image.imread("region.png").std() > 0.05


def test_new_columns_follow_the_released_ones(run):
    run("optimize -M 1 -N 1 --lambda-p 0.2 --method grid -o best.csv")
    header = " ".join(rows("best.csv")[0])
    assert header.startswith("M N f_pd f_ps f_sd delta model method ")
    assert header.endswith("complete i j a b solved ruled_out bound p_fa p_md listen_cost")


def test_every_format_holds_the_same_numbers(run):
    command = "region -M 1,Inf -N 2 --delta 0.1,0.5 --lambda_p 0:0.2:0.6 --f_pd 0.25"
    document = run(f"{command} --json -o sweep.json --plot sweep.pdf").json()
    assert document == json.loads(Path("sweep.json").read_text())
    assert document["network"]["M"] == [1, "inf"]
    assert (document["format"], document["method"]) == (1, {"name": "exact"})
    run(f"{command} -o sweep.csv"), run(f"{command} -o sweep.MAT")
    table, matlab = rows("sweep.csv"), io.loadmat("sweep.MAT", squeeze_me=True)

    nets = [ccrn.Network(M, 2, f_pd=0.25, delta=d) for M in (1, math.inf) for d in (0.1, 0.5)]
    regions = [ccrn.region(net, [0, 0.2, 0.4, 0.6]) for net in nets]
    assert_close([float(row["M"]) for row in table], np.repeat([1, math.inf], 8), 0)
    for name in ("lambda_p", "stable", "rho", "mu_p", "mu_s"):
        expected = np.ravel([getattr(region, name) for region in regions]).astype(float)
        assert_close(expected, np.ravel([curve[name] for curve in document["curves"]]), 0)
        assert_close(expected, [float(row[name]) for row in table], 0)
        assert_close(expected, matlab[name], 0)
    assert Path("sweep.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("suffix", ["json", "csv", "mat"])
@pytest.mark.parametrize(
    "problem", ["-M 3 -N 2 --lambda-p 0.2", "-M 2,inf -N 0,2,inf --lambda-p .2,.23"]
)
def test_a_saved_optimum_evaluates_to_itself(run, problem, suffix):
    best = run(f"optimize {problem} -o best.{suffix} --json").json()
    again = run(f"evaluate {problem} --policy best.{suffix} --json").json()
    for first, second in zip(best.get("curves", [best]), again.get("curves", [again]), strict=True):
        assert first["policy"] == second["policy"]
        assert_close(first["mu_s"], second["mu_s"], 1e-13)


def test_unstable_is_an_answer(run):
    point = run("evaluate -M 3 -N 3 --lambda-p 0.5 -a 1 -b 0 --json").json()
    assert [point[name] for name in ("stable", "mu_s", "rho", "mu_p")] == [False, 0, None, None]
    outcome = run("optimize -M 3 -N 3 --lambda-p 0.5 --plot policy.svg")
    assert (outcome.status, outcome.err) == (0, "")
    assert outcome.out.splitlines()[4].split() == ["0.500000", "no", "-", "-", "0.000000", "0"]


def test_the_optimum_is_printed_and_drawn(run):
    outcome = run("optimize -M 3 -N 3 --lambda-p 0.28 --plot policy.png")
    assert f"{ccrn.optimize(ccrn.Network(3, 3), 0.28).mu_s:.6f}" in outcome.out
    assert "a = 1 wherever it is free" in outcome.out
    assert image.imread("policy.png").shape[1] > 2000


def test_both_models_with_simulated_points(run):
    both = "--model decoupled,coupled --simulate --slots 20000"
    outcome = run(f"region -M 2 -N 2 --lambda-p 0.1,0.2,0.25 {both} --json --plot both.png")
    paper, real = outcome.json()["curves"]
    assert (paper["method"]["name"], real["method"]["name"]) == ("exact", "gradient")

    def errors_away(curve):
        return np.subtract(curve["mu_s"], curve["simulated_mu_s"]) / curve["simulated_mu_s_error"]

    assert np.abs(errors_away(real)).max() < 4 < errors_away(paper).min()


def test_simulate(run):
    command = "simulate -M 2 -N 2 --lambda-p 0.4 -a 1 -b 0 --slots 2e4 --seed 3"
    expected = ccrn.simulate(ccrn.Network(2, 2), ccrn.Policy(1, 0), 0.4, slots=20_000, seed=3)
    result = run(f"{command} --json").json()
    assert (result["mu_p"], result["mu_p_error"]) == (expected.mu_p, expected.mu_p_error)
    outcome = run(command)
    assert f"{expected.mu_p:.6f} +- " in outcome.out
    assert "the primary queue kept growing" in outcome.err


@pytest.mark.slow
def test_the_papers_figures(run):
    outcome = run("figures out --format svg")
    assert outcome.status == 0
    assert outcome.out.splitlines()[1] == "out/fig4.svg: Harvesting rate, M = N = 3"
    assert len(outcome.out.splitlines()) == 10
    labels = (3, 4, 8, 9, 11, 12, 13, 14, 15, 17)
    names = {f"fig{label}.{suffix}" for label in labels for suffix in ("svg", "csv")}
    assert {path.name for path in Path("out").iterdir()} == names
    assert {row["family"] for row in rows("out/fig3.csv")} == {"full", "identical"}
    assert max(float(row["gap"]) for row in rows("out/fig3.csv")) < 1e-3


def test_info(run, backend):
    facts = run("info --json").json()
    assert facts["backend"] == backend
    assert (facts["vector_width"] in (2, 4, 8)) == (backend == "native")
    assert backend in run("info").out


def test_a_failed_write_loses_neither_the_result_nor_the_old_file(run, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    Path("best.csv").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    outcome = run("optimize -M 3 -N 3 --lambda-p 0.25 -o best.csv")
    assert (outcome.status, Path("best.csv").read_text()) == (1, "old")
    assert "0.252520" in outcome.out
    assert "No space left on device: 'best.csv'" in outcome.err


def test_a_sweep_of_sensing_is_saved_and_read_back(run):
    for suffix in ("json", "csv", "mat"):
        outcome = run(f"optimize -M 1 -N 1 --lambda-p 0.15 --p-md 0,0.2 --f-rd 0.5 -o s.{suffix}")
        assert "f_rd = 0.5" in outcome.out
        assert "listen_cost" not in outcome.out
        for p_md in (0, 0.2):
            net = ccrn.Network(1, 1, f_rd=0.5, p_md=p_md)
            saved = ccrn.read_policy(f"s.{suffix}", net)
            assert ccrn.evaluate(net, saved, 0.15).mu_s == pytest.approx(
                ccrn.optimize(net, 0.15).mu_s
            )
    assert "--p-fa needs finite M and N" in run("region -M inf -N 3 --p-fa 0.1").err


@pytest.mark.parametrize(
    "command",
    [
        "region -M 1:1:3 -N 2 --lambda-p 0.2",
        "optimize -M 1,2,inf -N 2 --delta 0.3,0.6 --lambda-p 0.2 --style ieee --title $\\\\mu_s$",
        "evaluate -M 2 -N 2 -a 1 -b 0 --lambda-p 0.1:0.1:0.4 --model coupled --y primary_delay",
        "simulate -M 1 -N 1 -a 1 -b 0 --lambda-p 0.1 --delta 0.3,0.6 --slots 2000 --size 4x3",
    ],
)
def test_a_sweep_is_drawn_and_fits_the_terminal(run, command):
    outcome = run(f"{command} --plot f.png")
    assert outcome.status == 0
    assert max(map(len, outcome.out.splitlines())) <= 80
    pixels = image.imread("f.png")
    assert (np.ptp(pixels[..., :3], axis=2) > 0.3).sum() > 500  # of a coloured line


def test_no_empty_plot_is_written(run):
    for loads in ("0.6", "0.6,0.7"):
        outcome = run(f"region -M 1,2 -N 1 --lambda-p {loads} --plot f.png")
        assert "--plot would be empty: no point is stable" in outcome.err
        assert "stable" in outcome.out
        assert not Path("f.png").exists()


def test_a_file_gives_the_sizes_and_a_large_seed_keeps_its_bits(run):
    run("optimize --M=1 --N 2 --lambda-p 0.2 -o best.csv")
    seed = 2**62 + 1
    found = run(
        f"simulate --policy best.csv --lambda-p .1 --slots 999 --seed {seed} -o s.mat --json"
    )
    assert [found.json()["network"][name] for name in "MN"] == [1, 2]
    assert io.loadmat("s.mat")["seed"].item() == found.json()["seed"] == seed


def test_help_has_words_and_an_example(run):
    for command in ("region", "optimize", "evaluate", "queues", "compare", "simulate"):
        shown = run(f"{command} --help").out
        assert f"Example: ccrn {command}" in shown
        assert "<bool>" not in shown
        assert "--M" not in shown


def test_queues(run):
    command = "queues -M 1 -N 2 --lambda-p 0.2 -a 1 -b 0 --tail 0,5"
    expected = ccrn.queues(ccrn.Network(1, 2), ccrn.Policy(1, 0), 0.2)
    assert f"{expected.distribution[1, 2]:.6f}" in run(f"{command} -o q.csv").out
    assert [float(row["distribution"]) for row in rows("q.csv")] == [*expected.distribution.flat]
    found = run(f"{command} --json -o q.mat").json()
    assert found["primary_above_5"] == expected.primary_tail[5]
    assert found["distribution"] == io.loadmat("q.mat")["distribution"].tolist()


def test_the_policy_picture_has_the_distribution_of_its_model():
    net = ccrn.Network(1, 2)
    best = ccrn.optimize(net, 0.25, ccrn.Grid(2, "identical"), "coupled")
    drawn = policy_plots.plot_policy(best).axes[2].images[0].get_array()
    assert_close(drawn, ccrn.queues(net, best.policy, 0.25).distribution, 1e-15)


def test_a_short_simulation_gives_no_verdict(run):
    outcome = run("simulate -M 2 -N 2 --lambda-p 0.298 -a 1 -b 0 --slots 5000")
    assert "not known: too few slots" in outcome.out
    assert "needs at least" in outcome.err


def test_a_terminal_gets_a_bar_with_rate_and_time_left(run, monkeypatch):
    reader, writer = pty.openpty()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    with os.fdopen(writer, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        with progress.bar("policies") as update:
            update(1, 10**400), update(10**6, 10**400)
        print("END", file=terminal, flush=True)
        shown = ""
        while "END" not in shown:  # a terminal hands its output over in pieces
            shown += os.read(reader, 1 << 16).decode(errors="replace")
    os.close(reader)
    assert "policies/s" in shown
    assert "years left" in shown


def test_help_does_not_start_jax(tmp_path):
    code = "import sys, ccrn_jax.cli as c; c.run(['region', '-h']); sys.exit('jax' in sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0
    assert "--lambda-p" in done.stdout
