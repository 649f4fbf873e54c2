import math

import numpy as np
import pytest
from matplotlib.text import Text

import ccrn_jax as ccrn
from ccrn_jax.report import styles
from samples import assert_close


def test_regions_are_labelled_by_what_differs_and_end_in_their_drop():
    regions = [ccrn.region(ccrn.Network(M, 3), points=5) for M in (1, math.inf)]
    ax = ccrn.plot_regions(regions)
    assert [line.get_label() for line in ax.lines] == ["$M = 1$", r"$M = \infty$"]
    for line, region in zip(ax.lines, regions, strict=True):
        drop = [[region.lambda_p_max, region.mu_s[-1]], [region.lambda_p_max, 0]]
        assert_close(line.get_xydata()[-2:], drop, 1e-8)


def test_the_drop_is_at_the_limit_and_not_at_a_load():
    net = ccrn.Network(3, 3)
    past, short = (ccrn.region(net, loads) for loads in ([0.5, 0.1, 0.3], [0.1, 0.3]))
    lines = ccrn.plot_regions([past, short], labels=["past", "short"]).lines
    assert_close(lines[0].get_xdata(), [0.1, 0.3, past.lambda_p_max, past.lambda_p_max], 1e-8)
    assert_close(lines[1].get_ydata(), short.mu_s, 0)
    with pytest.raises(ValueError, match="labels must number 1"):
        ccrn.plot_regions(past, labels=["one", "two"])


def curves(ax):
    return {line.get_label(): line for line in ax.lines if line.get_gid() == "curve"}


def test_a_sweep_puts_its_longest_list_on_x():
    swept = ccrn.sweep(ccrn.Network(3, 3), 0.2, delta=[0.8, 0.2, 0.5], M=[1, 3])
    lines = curves(ax := ccrn.plot_sweep(swept))
    assert list(lines) == ["$M = 1$", "$M = 3$"]
    assert "delta" in ax.get_xlabel()
    expected = [[d, ccrn.optimize(ccrn.Network(1, 3, delta=d), 0.2).mu_s] for d in (0.2, 0.5, 0.8)]
    assert_close(lines["$M = 1$"].get_xydata(), expected, 1e-12)
    assert len(curves(ccrn.plot_sweep(swept, x="M", y="rho"))) == 3
    with pytest.raises(ValueError, match="y must be one of"):
        ccrn.plot_sweep(swept, y="speed")


def test_infinity_has_a_tick_and_an_unstable_point_a_cross():
    swept = ccrn.sweep(ccrn.Network(3, 3), 0.37, N=[1, 3, 9, math.inf])
    ax = ccrn.plot_sweep(swept)
    assert ax.get_xticklabels()[-1].get_text() == r"$\infty$"
    points = np.concatenate([line.get_xydata() for line in ax.lines])
    assert [ax.get_xticks()[-1], swept[-1].mu_s] in points.tolist()
    assert (ax.lines[-1].get_label(), ax.lines[-2].get_xdata().tolist()) == ("unstable", [1])


def test_the_ieee_style(tmp_path):
    swept = ccrn.sweep(ccrn.Network(1, 1), [0.1, 0.2], policy=ccrn.Policy(1, 0), M=range(1, 13))
    with ccrn.plot_style("ieee"):
        ax = ccrn.plot_sweep(swept, x="lambda_p")
        ax.figure.savefig(tmp_path / "figure.pdf")
    assert ax.figure.get_figwidth() == 3.5
    assert min(text.get_fontsize() for text in ax.figure.findobj(Text) if text.get_text()) >= 8
    assert ax.figure.get_tightbbox().width <= 3.5
    content = (tmp_path / "figure.pdf").read_bytes()
    assert b"/FontFile2" in content
    assert b"/Type3" not in content
    assert len({(line.get_marker(), line.get_linestyle()) for line in curves(ax).values()}) == 12


@pytest.mark.parametrize("size", [3, np.array(3.0), "33", (3,), (3, 3, 3), (3, 51), (3, math.nan)])
def test_a_size_that_is_not_a_width_and_a_height_is_refused(size):
    with pytest.raises(ValueError, match="a width and a height"), ccrn.plot_style(size=size):
        pass


def test_a_title_wraps_outside_its_mathematics():
    figure, title = styles.new_axes()[0].figure, r"at \$5, " + ", ".join(["$a = b + c$"] * 12)
    styles.set_title(figure, title)
    assert len(lines := figure.get_suptitle().splitlines()) > 1
    assert " ".join(lines) == title
    assert all(line.rstrip(",").endswith("c$") for line in lines)
