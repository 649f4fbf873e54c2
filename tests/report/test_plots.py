import math

import pytest

import ccrn_jax as ccrn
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
