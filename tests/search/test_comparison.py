"""What `compare` returns: still a dictionary, with a summary, a table and a figure."""

import functools
import pickle
import time

import jax
import numpy as np
import pandas as pd
import pytest

import ccrn_jax as ccrn
from ccrn_jax.search.stopwatch import Stopwatch
from samples import assert_close

NET = ccrn.Network(3, 2)
LOADS = [0.2, 0.05, 0.1]
METHODS = {"two": ccrn.Branch(2), "heuristic": ccrn.Grid(5, "identical"), "three": ccrn.Branch(3)}


@functools.cache
def compared():
    return ccrn.compare(NET, LOADS, METHODS, "coupled")


def test_the_summary_agrees_with_separate_searches():
    alone = [ccrn.optimize(NET, LOADS, method, "coupled") for method in METHODS.values()]
    best = np.max([each.mu_s for each in alone], axis=0)
    summary = pd.DataFrame(compared().summary())
    assert list(summary.name) == list(METHODS)
    assert list(summary.settings) == ["2 levels", "5 levels, identical", "3 levels"]
    assert list(summary.policies) == [each.evaluated for each in alone]
    assert_close(summary.behind, [max(best - each.mu_s) for each in alone], 1e-12)
    assert_close(summary.gap, [max(each.gap) for each in alone], 1e-9)
    assert summary.gap[1] > summary.behind[1] > 1e-3
    assert summary.complete.all()
    assert "below the informed bound" in " ".join(repr(compared()).split())


def test_it_is_a_dictionary_that_can_be_saved_and_changed(tmp_path):
    parts = compared()
    assert isinstance(parts, dict)
    assert parts.to_pandas().groupby("name").size().to_dict() == dict.fromkeys(METHODS, 3)
    assert jax.tree.map(lambda part: part.region.complete, parts) == dict.fromkeys(METHODS, True)
    ccrn.save(dict(parts), tmp_path / "c.json")
    for again in ccrn.load(tmp_path / "c.json"), pickle.loads(pickle.dumps(parts)):
        assert again.summary() == parts.summary()
        again["remark"] = "mine"
        assert "'remark': 'mine'" in repr(again)
    assert ccrn.compare(NET, LOADS, []).summary() == []


def test_a_time_limit_reaches_each_method_that_has_no_shorter():
    methods = {"exact": "exact", "by name": "branch", "own": ccrn.Branch(time_limit=50)}
    parts = ccrn.compare(NET, 0.3, methods, time_limit=100)
    limits = [getattr(part.region.method, "time_limit", None) for part in parts.values()]
    assert limits == [None, 100, 50]


def test_a_late_compilation_of_the_method_before_is_not_taken_off_the_time():
    stopwatch = Stopwatch()
    stopwatch.on_jax_event("/jax/core/compile/x", time.time() - 60, time.time())
    stopwatch.record(1, 1, np.zeros(1))
    assert stopwatch.compile_seconds == 0 <= stopwatch.seconds[0]


def test_a_method_looks_alike_in_every_figure():
    def colours(*names):
        parts = ccrn.compare(ccrn.Network(1, 1), LOADS, list(names))
        regions = [part.region for part in parts.values()]
        each = (
            ccrn.plot_comparison(parts).axes[1],
            ccrn.plot_sweep(parts),
            ccrn.plot_regions(regions),
        )
        (same,) = {tuple(line.get_color() for line in ax.lines[: len(names)]) for ax in each}
        return same

    assert colours("exact", "branch") == colours("branch", "exact")[::-1]


def test_the_figure_shows_the_summarys_numbers_and_marks_zero():
    figure = ccrn.plot_comparison(compared())
    _, by_load, over_time = figure.axes
    assert by_load.get_ylabel() == "behind the best found"
    assert len({line.get_color() for line in by_load.lines[:3]}) == 3
    assert list(by_load.lines[1].get_xdata()) == sorted(LOADS)
    assert over_time.lines[1].get_ydata()[-1] == compared().summary()[1]["behind"]
    zero = by_load.get_yticklabels()[0]
    assert (zero.get_text(), zero.get_position()[1]) == ("0", min(by_load.lines[2].get_ydata()))


def test_what_cannot_be_drawn():
    with pytest.raises(ValueError, match="must be what `compare` returned"):
        ccrn.plot_comparison(compared()["two"])
    with pytest.raises(ValueError, match="same loads"):
        ccrn.plot_comparison(compared() | ccrn.compare(NET, 0.1, ["exact"]))
    with pytest.raises(ValueError, match="at one load; got 3"):
        ccrn.plot_policy(compared()["two"].region)


def test_latex_keeps_a_name_as_text(tmp_path):
    ccrn.save({r"[a] 5% \x_1 & δ": compared()["heuristic"]}, tmp_path / "c.tex")
    comment, *lines = (tmp_path / "c.tex").read_text().split("\\hline\n")
    assert comment.startswith("% ")
    name, _, policies, _, gap, _, _ = lines[1].split(" & ")
    assert name == r"{[}a] 5\% \textbackslash{}x\_1 \& $\delta$"
    assert policies == "$25$"
    mantissa, power = gap.strip("$}").split(r"\times10^{")
    assert f"{float(mantissa) * 10 ** int(power):.1e}" == f"{compared().summary()[1]['gap']:.1e}"
