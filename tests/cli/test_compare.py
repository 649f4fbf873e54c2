"""`ccrn compare`: one table that answers the question, and one figure."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import ccrn_jax as ccrn
from samples import assert_close


def summary(printed):
    """The rows of the first table, by method."""
    header, *rows = (re.split(r"\s\s+", x.strip()) for x in printed.split("\n\n")[1].splitlines())
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


def test_the_default_methods(run):
    command = "compare -M 2 -N 2 --lambda-p 0.2,0.23,0.33 --levels 3"
    curves = {curve["name"]: curve for curve in run(f"{command} --json").json()["curves"]}
    assert list(curves) == ["exact", "full grid", "identical grid", "gradient", "branch"]
    assert curves["full grid"]["evaluated"] == 3**12
    assert curves["identical grid"]["evaluated"] == 101**2
    for curve in curves.values():
        assert_close(np.add(curve["mu_s"], curve["gap"]), curves["exact"]["mu_s"], 1e-15)

    printed = run(f"{command} --plot compare.png").out
    rows = summary(printed)
    assert [row["settings"] for row in rows.values()] == [
        *("-", "3 levels", "101 levels", "4 starts", "3 levels")
    ]
    assert rows["branch"]["guarantee"] == "best of grid"
    for name, row in rows.items():
        assert float(row["gap"]) == pytest.approx(max(curves[name]["gap"]), rel=0.06, abs=1e-12)
    assert "below the exact optimum" in " ".join(printed.split())
    assert printed.endswith("Wrote compare.png.\n")
    assert Path("compare.png").exists()


def test_methods_are_chosen_and_one_that_runs_out_of_time_keeps_its_row(run):
    outcome = run(
        "compare -M 8 -N 8 --model coupled --method grid,branch --time-limit 0.5 -o c.json"
    )
    rows = summary(outcome.out)
    assert list(rows) == ["grid", "branch"]
    assert rows["grid"]["guarantee"] == "unfinished"
    assert len(outcome.out.splitlines()) <= 30
    assert max(map(len, outcome.out.splitlines())) <= 80
    legend = ccrn.plot_comparison(ccrn.load("c.json")).legends[0]
    assert legend.texts[0].get_text() == "grid, 2 levels (unfinished)"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--method grid,newton", "--method must be one of exact, grid, identical"),
        ("--method gradient --levels 3", "--levels needs grid or branch"),
        ("--time-limit 0", "--time-limit must be a finite number above 0"),
        ("--method exact --model coupled", "serves only the decoupled model; use grid, gradient"),
        ("--method grid --levels 10000", "A grid would run with fewer levels, or the identical"),
    ],
)
def test_refusals(run, flags, words):
    outcome = run(f"compare -M 1 -N 1 {flags}")
    assert outcome.status == 2
    assert words in outcome.err


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="no LaTeX")
def test_the_tables_compile(run):
    run("compare -M 1 -N 1 --points 3 --method exact,branch -o c.tex")
    run("simulate -M 1,inf -N 1 -a 1 -b 0 --lambda-p 0.1,0.5 --slots 100 -o s.tex")
    names = {r"[a] 50% $x_1$ & #\ {~^} <δ|Λ>": "exact", "*\nb": "branch"}
    ccrn.save(ccrn.compare(ccrn.Network(1, 1), 0.1, names), "n.tex")
    inputs = "\n\n".join(rf"\input{{{name}}}" for name in "csn")
    Path("all.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{inputs}\end{{document}}"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "all.tex"], check=True, stdin=subprocess.DEVNULL)
